"""A lookback says when the traffic last looked like this: it is the nearest block of at least a given age."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.tier import Tier
from netdensest.history.knockout import Subsample, knock_out, tier_candidates
from netdensest.history.query import draw_evenly, random_fraction
from netdensest.records import MAX_SIMILAR_DISTANCE, Lookback
from netdensest.settings import Settings
from netdensest.settings.units import DAY, HOUR, MINUTE, SECOND, rfc3339
from netdensest.windows.blocks import Block

AGES = {"1m": (MINUTE, 0), "1h": (HOUR, 1), "1d": (DAY, 2), "7d": (7 * DAY, 2)}
"""By name, each minimum age in nanoseconds and the first tier that is searched for it."""

# Up to so many entries in all candidates together, measuring all is quicker than a tournament.
MAX_SOURCES_WITHOUT_TOURNAMENT = 2_000_000
QUERY_COUNT = 2**40  # to which counts that are no whole numbers are scaled, to draw from them
LOOKBACK_DECIMALS = 4  # of a distance; summaries are not accurate to more
ALWAYS_SIMILAR_DISTANCE = 0.25  # traffic with three quarters in common is alike, however constant the link is
MAX_UNRELATED_BLOCKS = 16  # that are measured to see how far unrelated traffic is
MIN_UNRELATED_BLOCKS = 3  # fewer say nothing of that
UNRELATED_QUANTILE = 0.9  # of their distances
SUMMARY_DISTANCE_ERROR = 0.02  # of a distance between two summaries


def look_back(
    archive: BlockArchive, query: BlockSummary, time: int, ages: Sequence[str] = tuple(AGES)
) -> list[Lookback]:
    """Return the nearest block for each of the `ages` before `time`, from the first tier that has one so old."""
    found = []
    for name in ages:
        age, first = AGES[name]
        for tier in archive.tiers[first:]:
            live = tier.live()
            if len(rows := live[tier.heads["start"][live] <= time - age][::-1].copy()):
                row, distance = nearest_block(tier, rows, query, archive.settings, time)
                start, end = int(tier.heads["start"][row]), int(tier.heads["end"][row])
                seconds, age_seconds = (end - start) / SECOND, (time - start) / SECOND
                similar = is_similar(distance, partial(_distances_to_others, tier, row))
                found.append(Lookback(name, rfc3339(start), seconds, age_seconds, distance, similar))
                break
    return found


def is_similar(
    distance: float, distances_to_others: Callable[[], np.ndarray], quantile: float = UNRELATED_QUANTILE
) -> bool:
    """Whether a block at this distance is nearer than unrelated traffic on this link would be.

    `distances_to_others` measures that block against blocks of other times. Their `quantile` shows how far
    unrelated traffic is.
    """
    if not ALWAYS_SIMILAR_DISTANCE < distance <= MAX_SIMILAR_DISTANCE:
        return distance <= ALWAYS_SIMILAR_DISTANCE
    others = np.sort(distances_to_others())
    return len(others) < MIN_UNRELATED_BLOCKS or bool(
        distance <= others[int(quantile * len(others))] + SUMMARY_DISTANCE_ERROR
    )


def _distances_to_others(tier: Tier, row: int) -> np.ndarray:
    """Return a block's distances to a few others, which are spread evenly over the tier's time."""
    live = tier.live()
    others = live[live != row]
    return tier.distances(others[:: len(others) // MAX_UNRELATED_BLOCKS + 1].copy(), tier.summary(row))


def nearest_block(
    tier: Tier, rows: np.ndarray, query: BlockSummary, settings: Settings, time: int
) -> tuple[int, float]:
    """Return the row that is nearest to the query, and its distance. Of equals, the earlier in `rows` wins.

    Many large blocks are first narrowed down by a tournament.
    """
    if tier.entry_count(rows) > MAX_SOURCES_WITHOUT_TOURNAMENT:
        rows = tournament_finalists(tier, rows, query, settings, settings.finalists, time)
    distances = tier.distances(rows, query).round(LOOKBACK_DECIMALS)
    return int(rows[distances.argmin()]), float(distances.min())


def tournament_finalists(
    tier: Tier, rows: np.ndarray, query: BlockSummary, settings: Settings, count: int, time: int
) -> np.ndarray:
    """Return so many of the rows, in their order. `time` seeds the draws.

    They are the winners of a plain knockout, whichever method windows use, unless that is `exact`. A block may be
    the only one of its kind, so every round uses all the samples.
    """
    if settings.method == "exact" or len(rows) <= count:
        return rows
    scale = 1 if query.counts.dtype.kind in "iu" else QUERY_COUNT / query.counts.sum()
    cumulative = np.cumsum(query.counts) * scale
    start = random_fraction(settings.seed, time)
    keys = draw_evenly(query.keys.astype(np.uint64), cumulative.astype(np.int64), settings.samples, start)
    candidates = tier_candidates(tier, rows)
    finalists, _ = knock_out(candidates, rows.copy(), Subsample(keys), settings.samples, count, settings.test)
    return rows[np.isin(rows, finalists)]


class LookbackTracker:
    """Adds blocks to the archive, and keeps the latest lookback for each age.

    An age is searched again whenever its tier completes a block.
    """

    def __init__(self, archive: BlockArchive) -> None:
        self._archive = archive
        self._found: dict[str, tuple[int, list[Lookback]]] = {}  # by age: when it expires, and the result

    @property
    def latest(self) -> list[Lookback]:
        return [lookback for name in AGES for lookback in self._found.get(name, (0, []))[1]]

    def add(self, block: Block, *, is_open: bool = False) -> bool:
        """Add a block and return whether it is of a scale that the archive keeps.

        After a gap in the traffic, a finer block serves as the query until a coarse one is complete.
        """
        kept = self._archive.add(block, is_open=is_open)
        for number, summary in kept:
            for name, (_, tier) in AGES.items():
                until, width = self._found.get(name, (0, []))[0], self._archive.tiers[tier].width
                is_due = tier == number and not is_open
                is_current = 0 <= until - block.start <= 2 * width
                if is_due or (tier >= number and not is_current):
                    found = look_back(self._archive, summary, block.start, [name])
                    self._found[name] = block.end + width, found
        return bool(kept)
