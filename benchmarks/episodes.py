"""Attacks mixed into calm traffic: are they found, and known again? Beside two simple detectors."""

import copy
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from pathlib import Path

import click
import numpy as np

from benchmarks.measure import counted, print_table
from netdensest.capture.batch import Batch
from netdensest.capture.files import Captures
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone, spoofed
from netdensest.episodes.novelty import THRESHOLD
from netdensest.episodes.signatures import Known
from netdensest.history.query import Query
from netdensest.pipeline import Analysis, Intake
from netdensest.records import EpisodeEnd, EpisodeStart, WindowRecord
from netdensest.settings import Settings
from netdensest.windows.counts import SourceCounts
from netdensest.windows.tally import count_sources
from netdensest.windows.windower import Window

ATTACK, CALM = 71, 200  # windows: 12 s and 34 s
SHARES = (0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8)


class Link:
    """Calm traffic from a function of the window's number, analysed as it is played."""

    def __init__(
        self, calm: Callable[[int], SourceCounts], seed: int = 0, settings: Settings | None = None
    ) -> None:
        self.analysis, self.position = Analysis(settings or Settings(seed=seed)), 0
        self.windows: list[WindowRecord] = []
        self.starts: list[EpisodeStart] = []
        self.ends: list[EpisodeEnd] = []
        self.entropies: list[float] = []
        self._calm, self._rng = calm, np.random.default_rng(seed)

    def play(self, windows: int, attack: SourceCounts | None = None, share: float = 0) -> list[EpisodeStart]:
        """Returns the episodes that began. With a share and no attack, the addresses are freshly spoofed."""
        before = len(self.starts)
        for _ in range(windows):
            sources = self._mix(self._calm(self.position), attack, share)
            tick, self.position = FIRST_TICK + self.position, self.position + 1
            self.entropies.append(-sources.shares @ np.log2(sources.shares))
            for record in self.analysis.process(
                Window(tick, tick * WIDTH, WIDTH, sources, sources.packets), Query(sources)
            ):
                kinds: dict[type, list] = {
                    WindowRecord: self.windows,
                    EpisodeStart: self.starts,
                    EpisodeEnd: self.ends,
                }
                kinds[type(record)].append(record)
        return self.starts[before:]

    def restarted(self, gap: int = 0) -> "Link":
        """A copy that goes on from a snapshot, so many windows later."""
        link = Link(self._calm, settings=self.analysis.settings)
        link.analysis.restore(copy.deepcopy(self.analysis.snapshot()))
        link.analysis.tracker.catalogue = copy.deepcopy(self.analysis.tracker.catalogue)
        link.position = self.position + gap
        link.windows = list(self.windows)
        link.entropies = list(self.entropies)
        link._rng = self._rng.spawn(1)[0]
        return link

    def _mix(self, calm: SourceCounts, attack: SourceCounts | None, share: float) -> SourceCounts:
        if not (extra := round(calm.packets * share / (1 - share))):
            return calm
        if attack is None:
            return SourceCounts.sum([calm, counted(spoofed(extra, self._rng))])
        draws = attack.as_batch()[self._rng.choice(len(attack), extra, p=attack.shares)]
        return SourceCounts.sum([calm, SourceCounts.of([Batch(draws.time, draws.high, draws.low)])])


def backbone(packets: int, seed: int) -> Callable[[int], SourceCounts]:
    model = Backbone(packets, seed)
    return lambda index: counted(model.packets(index))


def alarms(values: Iterable[float], calm: int, *, two_sided: bool) -> bool:
    """A simple detector with netdensest's main rule: three windows in a row, four spreads from the median."""
    series = np.array(list(values))
    median = np.median(series[:calm])
    spread = (np.quantile(series[:calm], 0.9) - median) / 1.2816
    beyond = (np.abs(series - median) if two_sided else series - median)[calm:] > THRESHOLD * spread
    return bool((beyond[2:] & beyond[1:-1] & beyond[:-2]).any())


def peers_alarm(link: Link, calm: int) -> list[bool]:
    return [
        alarms((w.packets for w in link.windows), calm, two_sided=False),
        alarms(link.entropies, calm, two_sided=True),
    ]


def smallest_shares(links: list[Link], attack: SourceCounts | None) -> list[str]:
    """For netdensest, the rate and the entropy: the least share from which on every link alarms."""
    smallest, alive = ["none"] * 3, [True] * 3
    for share in reversed(SHARES):
        trials = [link.restarted() for link in links]
        found = [
            [bool(t.play(ATTACK, attack, share)), *peers_alarm(t, len(link.windows))]
            for t, link in zip(trials, links, strict=True)
        ]
        alive = [was and all(column) for was, column in zip(alive, zip(*found, strict=True), strict=True)]
        smallest = [f"{share:.0%}" if ok else old for ok, old in zip(alive, smallest, strict=True)]
    return smallest


def recognition(calm: Link, name: str, attack: SourceCounts | None, other: SourceCounts) -> tuple[float, ...]:
    link = calm.restarted()
    if attack is not None:
        link.analysis.tracker.catalogue.patterns = [Known(attack, name, None, None)]
    onset = FIRST_TICK + link.position
    first = link.play(ATTACK, attack, 0.2) + link.play(CALM)
    shares = [sum(p.share for p in window.patterns) for window in link.windows[-ATTACK - CALM :]]
    link.analysis.tracker.catalogue.patterns = []
    different = link.play(ATTACK, other, 0.2) + link.play(CALM)
    again = [link.restarted(), link.restarted(gap=20_000)]
    link.play(link.analysis.settings.history)
    returns = [(later.play(CALM) + later.play(12, attack, 0.2))[:1] for later in (*again, link)]
    return (
        len(first) == 1,
        first[0].window - onset + 1,
        *(bool(r and r[0].resembles and r[0].resembles.episode == first[0].episode) for r in returns),
        any(start.resembles for start in different),
        max(abs(share - 0.2) for share in shares[:ATTACK]),
        max(shares[ATTACK:]),
    )


def recognition_rows(links: list[Link], attacks: dict[str, SourceCounts]) -> Iterator[list[str]]:
    names = list(attacks)
    for place, name in enumerate([*names, "freshly spoofed"]):
        results = np.array(
            [recognition(link, name, attacks.get(name), attacks[names[place - 1]]) for link in links]
        )
        tallies = [f"{column.sum():.0f}/{len(links)}" for column in results.T]
        errors = [f"{results[:, i].max():.3f}" if name in attacks else "" for i in (6, 7)]
        yield [name, tallies[0], f"{results[:, 1].max():.0f}", *tallies[2:6], *errors]


@click.command(help=__doc__)
@click.argument("attack_files", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--traffic", multiple=True, type=click.Path(exists=True, path_type=Path), help="Real calm traffic."
)
@click.option("--packets", default=20_000, show_default=True, help="A window of synthetic traffic.")
@click.option("--seeds", default=3, show_default=True)
def main(attack_files: tuple[Path, ...], traffic: tuple[Path, ...], packets: int, seeds: int) -> None:
    if len(attack_files) < 2:
        raise click.UsageError("give at least two attack captures")
    attacks = {
        path.stem: count_sources(Captures([path]).batches(Intake(Settings()).decode))[0]
        for path in attack_files
    }
    backgrounds = {
        "synthetic backbone": [
            Link(backbone(packets, seed), seed, Settings(history=512, seed=seed)) for seed in range(seeds)
        ]
    }
    for path in traffic:
        intake = Intake(Settings())
        real = [window.sources for window in intake.windows(Captures([path]).batches(intake.decode))]
        backgrounds[path.stem] = [Link(real.__getitem__, seed) for seed in range(seeds)]
    for links in backgrounds.values():
        for seed, link in enumerate(links):
            link.play(CALM + 30 * (seed % 3))
    print_table(
        [
            "attack at 20%",
            "one episode",
            "windows to start",
            "known after a restart",
            "an hour later",
            "after the history turned over",
            "another attack mistaken for it",
            "error of its share",
            "share when absent",
        ],
        recognition_rows(backgrounds["synthetic backbone"], attacks),
    )
    print("\nSmallest share found with every seed:\n")
    print_table(
        ["background", "attack", "netdensest", "packet rate", "entropy"],
        (
            [kind, name, *smallest_shares(links, attacks.get(name))]
            for (kind, links), name in product(backgrounds.items(), attacks)
        ),
    )
    print("\nFalse alarms:\n")
    print_table(["calm traffic", "netdensest", "packet rate", "entropy"], false_alarms(packets))


def false_alarms(packets: int) -> Iterator[list[object]]:
    model, hour = Backbone(packets), Link(backbone(packets, 0))
    surge = Link(lambda i: counted(model.packets(i).repeat(5 if CALM <= i < CALM + ATTACK else 1)))
    for name, link, windows in (
        ("five times the volume", surge, 2 * CALM),
        ("an hour", hour, 3600 * 10**9 // WIDTH),
    ):
        yield [name, *("yes" if alarm else "no" for alarm in [link.play(windows), *peers_alarm(link, CALM)])]


if __name__ == "__main__":
    main()
