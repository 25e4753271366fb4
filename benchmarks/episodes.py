"""How good are the verdicts on the captures in FOLDERS, and on synthetic traffic?

Each figure of --attacks stands beside that of a threshold on packets a second that is set for as many
false alarms as netdensest has major episodes. NAME.events.tsv, with the columns kind, began and ended in
Unix seconds, labels the events of NAME.pcap.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import click
import numpy as np

from benchmarks import vantage_points
from benchmarks.floods import GROUPS, Bench
from benchmarks.measure import print_table
from benchmarks.releases import Found, Release, against_flag, versions
from benchmarks.scenes import Traffic, next_tick
from benchmarks.shapes import LEARNED, SHAPES
from netdensest.episodes.constants import END_AFTER_QUIET_SECONDS

SHARES = 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9
LATE = 5  # seconds after an event in which an episode still counts for it
SHORTEST, LONGEST = 30, 1500  # seconds of an attack


class Threshold:
    """Alarms on each second with too many packets."""

    def __init__(self, calm: Traffic, false_alarms: int) -> None:
        levels = np.unique(np.unique(calm.time // 1, return_counts=True)[1])[::-1].tolist()
        for self.level, lower in zip(levels, [*levels[1:], 0], strict=True):
            if len(self._alarms(calm, lower)) > false_alarms:
                break

    def learn(self, traffic: Traffic) -> list[Found]:
        return self._alarms(traffic, self.level)

    go_on = learn

    @staticmethod
    def _alarms(traffic: Traffic, level: int) -> list[Found]:
        seconds, packets = np.unique(traffic.time // 1, return_counts=True)
        above = seconds[packets > level]
        runs = (
            np.split(above, np.flatnonzero(np.diff(above) > END_AFTER_QUIET_SECONDS) + 1)
            if len(above)
            else []
        )
        return [Found(run[0], run[0] + 1, run[0] + 1, run[-1] + 1) for run in runs]


Detector = Release | Threshold


def events_of(path: Path) -> list[tuple[str, float, float]]:
    labels = path.with_name(path.name.partition(".")[0] + ".events.tsv")
    rows = map(str.split, labels.read_text().splitlines()[1:]) if labels.exists() else []
    return [(kind, float(began), float(ended)) for kind, began, ended in rows]


def as_it_is(found: list[Found], traffic: Traffic, events: list[tuple[str, float, float]]) -> str:
    def starts_in(began: float, ended: float) -> bool:
        return any(began <= episode.started <= ended + LATE for episode in found)

    def is_major(began: float, ended: float) -> bool:
        return any(e.major and e.began <= ended and (e.ended or np.inf) >= began for e in found)

    major, hours = sum(bool(episode.major) for episode in found), traffic.seconds / 3600
    parts = [f"{major} major, {len(found) - major} minor ({len(found) / hours:.1f} an hour)"]
    for kind in sorted({kind for kind, _, _ in events}):
        spans = [span for of, *span in events if of == kind]
        started, majors = (sum(test(*span) for span in spans) for test in (starts_in, is_major))
        parts.append(f"{kind}: {started} of {len(spans)} start one, {majors} major")
    return "; ".join(parts)


class Trial:
    """Attacks on a background, after its first half or its first six hours."""

    def __init__(self, background: Traffic, seed: int) -> None:
        self.onset, self._seed = next_tick(background.start + min(background.seconds / 2, 6 * 3600)), seed
        self.before, self._after = background.between(0, self.onset), background.between(self.onset, np.inf)

    def seconds(self, packets: int) -> float:
        """Of an attack during so many packets of the background."""
        sparse = self._after.time[min(packets, len(self._after.time) - 1)] - self.onset
        return min(max(SHORTEST, sparse), LONGEST, self._after.seconds / 2.2)

    def smallest(self, detector: Detector, senders: np.ndarray) -> str:
        """The least share from which on there is a major episode, and its delay."""
        seconds = self.seconds(200)
        result, calm = "none", self._after.between(0, self.onset + seconds)
        for share in reversed(SHARES):
            found = detector.go_on(calm + calm.attack(senders, share, self.onset, seconds, self._seed))
            if not (times := [episode.major for episode in found if episode.major]):
                break
            result = f"{share:.0%} in {max(min(times) - self.onset, 0) + 0.17:.1f} s"
        return result

    def naming(self, detector: Detector, senders: np.ndarray) -> str:
        """At 50%, from so few of the senders that each sends about eight packets."""
        seconds = self.seconds(1200)
        calm = self._after.between(0, self.onset + 2.2 * seconds)
        packets = len(calm.between(0, self.onset + seconds).time)
        few = np.random.default_rng(self._seed).permutation(np.unique(senders))[: packets // 8]
        attack = calm.attack(senders[np.isin(senders, few)], 0.5, self.onset, seconds, self._seed)
        found = [episode for episode in detector.go_on(calm + attack) if episode.major and episode.blocked]
        if not found:
            return "nobody"
        blocked, top = found[0].blocked, found[0].top
        return (
            f"{np.sum(~np.isin(blocked, few))} of {len(blocked):,}, with {np.isin(attack.source, blocked).mean():.0%} "
            f"of the packets; top: {np.sum(~np.isin(top, few))} of {len(top)}"
        )


def background_rows(
    name: str,
    traffic: Traffic,
    path: Path | None,
    releases: list[Release],
    attacks: dict[str, np.ndarray],
    seed: int,
) -> Iterator[list[str]]:
    events, found = events_of(path) if path else [], [release.learn(traffic) for release in releases]
    threshold = Threshold(traffic, sum(bool(episode.major) for episode in found[0]))
    yield [name, "as it is", *(as_it_is(f, traffic, events) for f in [*found, threshold.learn(traffic)])]
    if events or traffic.seconds < 6 * END_AFTER_QUIET_SECONDS - 1:
        return
    trial, detectors = Trial(traffic, seed), list[Detector]([*releases, threshold])
    for detector in detectors:
        detector.learn(trial.before)
    questions: dict[str, Callable[[Detector, np.ndarray], str]] = {
        "smallest": trial.smallest,
        "bystanders": trial.naming,
    }
    for question, ask in questions.items():
        for attack, senders in attacks.items():
            yield ["", f"{question}: {attack}", *(ask(detector, senders) for detector in detectors)]


def shape_rows(
    releases: list[Release], attacks: dict[str, np.ndarray], packets: int, seed: int
) -> Iterator[list[str]]:
    traffic = Traffic.backbone(packets, LEARNED + 160, seed)
    onset, senders = next_tick(traffic.start + LEARNED), list(attacks.values())
    detectors = list[Detector]([*releases, Threshold(traffic, 0)])
    for detector in detectors:
        detector.learn(traffic.between(0, onset))
    for name, shape in SHAPES.items():
        scene = shape(
            traffic.between(onset, np.inf), senders[seed % len(senders)], senders[seed % len(senders) - 1]
        )
        yield [name, *("; ".join(_told(e, onset) for e in d.go_on(scene)[:4]) or "none" for d in detectors)]


def _told(episode: Found, onset: float) -> str:
    end = f"to {episode.ended - onset:.1f}" if episode.ended else "on"
    verdict = " ".join(
        filter(None, ["major" if episode.major else "minor", episode.kind, "known" * episode.is_known])
    )
    return f"{verdict} {(episode.major or episode.started) - onset + 0.17:.1f} {end}"


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--attacks", type=click.Path(exists=True, path_type=Path), help="A folder of attacks.")
@against_flag
@click.option("--packets", default=4000, show_default=True, help="A window of synthetic traffic; 0 for none.")
@click.option("--seed", default=0, show_default=True)
@click.option("--floods", is_flag=True, help="Print the table of floods.")
@click.option(
    "--group", "groups", multiple=True, type=click.Choice(GROUPS), help="Only these parts of that table."
)
@click.option("--vantages", is_flag=True, help="Print the table of vantage points, which is the default.")
@click.option("--fastnetmon", is_flag=True, help="Run FastNetMon too, which takes up to 15 minutes.")
def main(
    folders: tuple[Path, ...],
    attacks: Path | None,
    against: str | None,
    packets: int,
    seed: int,
    floods: bool,
    groups: tuple[str, ...],
    vantages: bool,
    fastnetmon: bool,
) -> None:
    if vantages or not (attacks or floods):
        print_vantages(against, seed, with_fastnetmon=fastnetmon)
    if floods:
        print_floods(folders, against, seed, groups or GROUPS, with_fastnetmon=fastnetmon)
    if attacks:
        print_sources(folders, attacks, against, packets, seed)


def print_vantages(against: str | None, seed: int, *, with_fastnetmon: bool) -> None:
    with ExitStack() as resources:
        scratch = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        homes = resources.enter_context(versions(against))
        print("Each cell has the floods that were reported rightly, and the harmless events that paged.\n")
        columns = ["vantage point", "netdensest", *filter(None, [against]), "FastNetMon"]
        print_table(columns, vantage_points.rows(homes, scratch, seed, with_fastnetmon=with_fastnetmon))


def print_floods(
    folders: Sequence[Path],
    against: str | None,
    seed: int,
    groups: Sequence[str],
    *,
    with_fastnetmon: bool,
) -> None:
    with ExitStack() as resources:
        scratch = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        homes = resources.enter_context(versions(against))
        captures = [path.resolve() for folder in folders for path in sorted(folder.glob("*")) or [folder]]
        bench = Bench(homes, captures, scratch, seed, with_fastnetmon)
        columns = ["traffic", "netdensest", *filter(None, [against]), "the simple detector", "FastNetMon"]
        print_table(columns, (row for group in groups for row in getattr(bench, group)()))


def print_sources(
    folders: Sequence[Path], attacks: Path, against: str | None, packets: int, seed: int
) -> None:
    senders = {
        path.name.partition(".")[0]: Traffic.read(path).source for path in sorted(attacks.glob("*.pcap*"))
    }
    if not senders:
        raise click.UsageError(f"{attacks} holds no capture")
    with ExitStack() as resources:
        scratch = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        homes = resources.enter_context(versions(against))
        releases = [resources.enter_context(closing(Release(home, scratch))) for home in homes]
        columns = list(filter(None, ["netdensest", against, "packets a second"]))

        def rows() -> Iterator[list[str]]:
            if packets:
                synthetic = Traffic.backbone(packets, 2 * LEARNED + 20, seed)
                yield from background_rows("synthetic backbone", synthetic, None, releases, senders, seed)
            for path in (p for folder in folders for p in sorted(folder.glob("*.pcap*")) or [folder]):
                name = path.name.partition(".")[0]
                yield from background_rows(name, Traffic.read(path), path, releases, senders, seed)

        print_table(["background", "question", *columns], rows())
        if packets:
            print(
                "\nOn the synthetic backbone, each episode with the seconds at which it was decided and ended:\n"
            )
            print_table(["scene", *columns], shape_rows(releases, senders, packets, seed))


if __name__ == "__main__":
    main()
