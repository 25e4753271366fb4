"""Judges `explain` on traffic with planted events: synthetic weeks, or a real day of flow records with two added."""

import tempfile
from collections.abc import Iterator
from ipaddress import ip_network
from pathlib import Path

import click
import numpy as np

from benchmarks.generators import weeks
from benchmarks.generators.expand import EPOCH, TCP, read_flows
from benchmarks.generators.vantage import outsiders, write_csv
from benchmarks.measure import NETDENSEST, print_table, run
from netdensest.cli.questions import open_memory
from netdensest.query.explain import Explanation, explain_range
from netdensest.query.memory import Memory
from netdensest.settings.units import DAY, HOUR, MINUTE, SECOND, parse_time

TOLERANCE = 10 * MINUTE
ORDINARY_HOURS = 30
PLANTED_FACTOR = 3  # times the real day's mean rate


def nanoseconds(span: tuple[int, int]) -> tuple[int, int]:
    return (EPOCH + span[0]) * SECOND, (EPOCH + span[1]) * SECOND


def faults(answer: Explanation, planted: weeks.Planted) -> list[str]:
    """Return what is wrong with the explanation of a planted event."""
    if not answer.differences:
        return ["nothing stands out"]
    first, found = answer.differences[0], []
    for name in "source", "target":
        wanted, given = getattr(planted, name), getattr(first, name)
        if wanted and (
            not given
            or not ip_network(wanted).overlaps(ip_network(given))
            or ("/" in given) != ("/" in wanted)
        ):
            found.append(f"{name} {given}")
    if planted.service not in (None, first.service) or (first.bits_per_second < 0) != planted.is_loss:
        found.append(f"{first.service} at {first.bits_per_second:.0f} bit/s")
    times = np.array([[parse_time(each.since), parse_time(each.until)] for each in first.occurrences])
    true = np.array(list(map(nanoseconds, planted.times)))
    if not planted.is_loss and (times.shape != true.shape or np.abs(times - true).max() > TOLERANCE):
        found.append(f"{len(times)} occurrences, of {len(true)}")
    return found + [f"rhythm {first.rhythm}"] * (first.rhythm != planted.rhythm)


def real_day(table: str, seed: int) -> tuple[np.ndarray, list[weeks.Planted]]:
    """Add a copy from one host, twice, and a wave of updates from one network."""
    rng, flows = np.random.default_rng(seed), read_flows(table)
    rate = PLANTED_FACTOR * 8 * flows["bytes"].sum() / np.ptp(flows["start"])
    hosts, (mirror, store) = np.unique(flows["src"]), outsiders(rng, 2) // 256 * 256
    host, starts = (
        rng.choice(hosts),
        rng.permutation(np.arange(1, 11, 2))[:3] * 3600 + rng.integers(0, 3600, 3),
    )
    copies, wave = (
        [(int(t), int(t) + 1200) for t in sorted(starts[:2])],
        [(int(starts[2]), int(starts[2]) + 900)],
    )
    added = (
        weeks.plant(rng, copies, 1, store + 9, host, TCP, 445, rate),
        weeks.plant(rng, wave, 40, hosts, mirror + np.arange(1, 30), TCP, 443, rate),
    )
    return np.concatenate([flows, *(each.astype(flows.dtype) for each in added)]), [
        weeks.Planted("a copy", weeks.prefix(host), weeks.prefix(store + 9), "tcp/445", copies),
        weeks.Planted("a wave of updates", weeks.prefix(mirror, 24), None, "tcp/443", wave),
    ]


def judged(memory: Memory, planted: list[weeks.Planted], seed: int) -> Iterator[str]:
    wrong = [
        f"{each.name}: {', '.join(found)}"
        for each in planted
        for span in {each.times[0], each.times[-1]}
        if (found := faults(explain_range(memory, *nanoseconds(span)), each))
    ]
    yield "; ".join(wrong) or "all right"
    busy, view = [nanoseconds(span) for each in planted for span in each.times], memory.view
    starts = (
        np.random.default_rng(seed)
        .integers(view.first + HOUR, view.now - 2 * HOUR, 3 * ORDINARY_HOURS)
        .tolist()
    )
    starts = [t for t in starts if all(t + HOUR < since or until < t for since, until in busy)][
        :ORDINARY_HOURS
    ]
    answers = [explain_range(memory, start, start + HOUR) for start in starts]
    yield ", ".join(map(str, np.bincount([len(each.differences) for each in answers])))
    offsets = [
        [(parse_time(like.since) - start + DAY // 2) % DAY - DAY // 2 for like in answer.most_like]
        for start, answer in zip(starts, answers, strict=True)
    ]
    yield f"{sum(bool(each) and max(map(abs, each)) <= TOLERANCE for each in offsets)} of {len(starts)}"


@click.command(help=__doc__)
@click.option("--seed", "seeds", multiple=True, default=[1, 2, 3, 4, 5], show_default=True)
@click.option(
    "--real", metavar="TABLE", help="Plant in these flow records, as `generators.expand` reads them."
)
@click.option("--window", default="60s", show_default=True)
@click.option("--keep", type=Path, help="Keep the state folders here, and use those that are there.")
def main(seeds: tuple[int, ...], real: str | None, window: str, keep: Path | None) -> None:
    def rows(folder: Path) -> Iterator[tuple[str, ...]]:
        for seed in seeds:
            flows, planted = real_day(real, seed) if real else weeks.weeks(seed)
            if not (state := folder / f"{'real' if real else 'weeks'}-{window}-{seed}").exists():
                write_csv(flows[np.argsort(flows["start"])], log := state.with_suffix(".csv"))
                run(*NETDENSEST, "replay", log, "--window", window, "--state-dir", state)
                log.unlink()
            memory = open_memory({"config_file": None, "state_dir": str(state)}, None)
            yield str(seed), *judged(memory, planted, seed)

    columns = "seed", "planted events", "other hours with 0, 1, 2… differences", "most like the same hours"
    with tempfile.TemporaryDirectory() as folder:
        print_table(list(columns), rows(keep or Path(folder)))


if __name__ == "__main__":
    main()
