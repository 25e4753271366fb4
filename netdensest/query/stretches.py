"""Finds the stretches of the memory that are nearest to some traffic. `search`, `explain` and the page all ask here.

The blocks are compared in tournaments of a few hundred. Around each of the best finalists, a stretch as long as
the query is placed where its blocks are nearest. Its distance is that of its blocks together, which is what `compare`
gives for the pair. Alike traffic on either side belongs to the same stretch, and so does that beside the query.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from netdensest.history.archive.lookback import (
    LOOKBACK_DECIMALS,
    MAX_UNRELATED_BLOCKS,
    SUMMARY_DISTANCE_ERROR,
    is_similar,
    tournament_finalists,
)
from netdensest.history.archive.summary import NO_NAMES, BlockSummary
from netdensest.history.archive.tier import BlockHead, StoredBlock, Tier
from netdensest.history.archive.view import BLOCKS_AT_ONCE
from netdensest.kernels.hashing import combined
from netdensest.query.breakdown import breakdown
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.period import Period
from netdensest.query.ranges import evenly, other_days
from netdensest.query.traffic import Aspect, TrafficRef, summary_of
from netdensest.settings.units import DAY, HOUR

FINALISTS_PER_MATCH = 4  # from each tournament, and placed in all, for each stretch that is asked for
MAX_ESTIMATE_BLOCKS = 8  # of a stretch, that stand for it until it is chosen
MAX_PLACEMENT_BLOCKS = 48  # around a finalist, that are measured to place its stretch
MAX_OTHER_DAYS = 31  # at whose same hours a stretch is tried without a tournament
MAX_RUN = 12 * HOUR  # on either side, for which alike traffic counts as the same stretch
MAX_STEADY_RUN_SHARE = 1 / 8  # of the memory's time; the same limit where all of it is about as alike
# A stretch is about as near as another if its distance is higher by at most this part of what they have in common.
NEAR_TOLERANCE = 0.1
# A stretch counts as separate from the traffic beside the query if its distance is lower by at least this.
MIN_SEPARATE_GAIN = 0.1
SIMILAR_QUANTILE = 0.5  # of a stretch's distances to others; a query that is farther from it is not similar
UNRELATED_QUANTILE = 0.75  # of the query's distances to others, which stands for unrelated traffic
UNRELATED_DISTANCE = 0.9995  # a stretch this far away would be printed as 1.000, and is no match


class Stretch(NamedTuple):
    """Consecutive blocks, and their distance to the query. Times are nanoseconds."""

    since: int
    until: int
    distance: float
    is_similar: bool  # it is nearer than unrelated traffic on this link would be
    run: tuple[int, int]  # it and the alike traffic beside it
    blocks: np.ndarray


class _Candidate(NamedTuple):
    """Blocks that may become a stretch. Candidates are tried in the order of their rank, the lowest first."""

    rank: float
    distance: float  # an estimate
    blocks: np.ndarray


class _Run(NamedTuple):
    """A time in which no further stretch is sought, unless it is clearly nearer than this distance."""

    since: int
    until: int
    distance: float


class StretchSearch:
    """One search of a memory."""

    def __init__(self, memory: Memory, query: TrafficRef, aspect: Aspect) -> None:
        self._memory, self._query, self._aspect, self._summary = memory, query, aspect, query.summary
        heads = memory.view.heads
        # These are the blocks that can be searched.
        self.blocks = np.flatnonzero(heads["has_conversations"] | aspect.is_by_sources)
        self._starts, self._ends = heads["start"], heads["end"]
        self._all_middles = self._starts // 2 + self._ends // 2
        self._middles = self._all_middles[self.blocks]
        self._length = query.until - query.since if query.is_whole_link else 0
        self._steady_run = min(MAX_RUN, int(MAX_STEADY_RUN_SHARE * (memory.view.now - memory.view.first)))

    def nearest(self, count: int, apart: int = 0, *, prefers_same_hours: bool = False) -> list[Stretch]:
        """Return the nearest stretches, which are at least `apart` from each other, the nearest first.

        With `prefers_same_hours`, the query's hours on other days are chosen before others that are about as near.
        """
        if not len(self.blocks):
            return []
        runs, found = self._own_runs() if self._query.until else [], list[Stretch]()
        candidates = list(self._same_hours(prefers_same_hours))
        # The traffic beside the query has tournaments of its own, so that it cannot take all the places.
        starts, ends = self._starts[self.blocks], self._ends[self.blocks]
        # This counts the runs that each block overlaps.
        overlaps = sum((starts < run.until) & (ends > run.since) for run in runs) + np.zeros(len(starts), int)
        is_own = (starts < runs[0].until) & (ends > runs[0].since) if runs else overlaps > 0
        candidates += self._placed(self.blocks[overlaps == 0], count)
        candidates += self._placed(self.blocks[(overlaps > 0) & ~is_own], 1)
        for _, estimate, blocks in sorted(candidates, key=lambda each: each.rank):
            since, until = self._span(blocks)
            if len(found) == count or estimate >= UNRELATED_DISTANCE:
                break
            alike = [run for run in runs if estimate > run.distance - MIN_SEPARATE_GAIN]
            # On a steady link, traffic that is no nearer than usual differs from a run only by its time.
            apart_if_usual = self._steady_run * (estimate > self._unrelated - SUMMARY_DISTANCE_ERROR)
            if any(
                since - apart_if_usual < run.until and run.since < until + apart_if_usual for run in alike
            ):
                continue
            first, last = self._reach(since, -1, estimate), self._reach(until, 1, estimate)
            is_new = not any(first < run.until and run.since < last for run in alike)
            margin = max(apart, 1 + self._length // 2)
            runs.append(_Run(min(first, since - margin), max(last, until + margin), 0))
            if is_new and (mixture := self._mixture(blocks)):
                distance = round(self._summary.distance(mixture), LOOKBACK_DECIMALS)
                similar = is_similar(distance, partial(self._distances_to_others, blocks), SIMILAR_QUANTILE)
                found.append(Stretch(since, until, distance, similar, (first, last), blocks))
        return sorted(found, key=lambda stretch: stretch.distance)

    def nearest_block(self, stretch: Stretch) -> tuple[int, int]:
        """Return the time of a stretch's nearest block. Of equals, that is the one nearest to its middle."""
        blocks, tier = self._tier(evenly(stretch.blocks, MAX_PLACEMENT_BLOCKS))
        distances = tier.distances(tier.live(), self._summary).round(LOOKBACK_DECIMALS)
        offsets = np.abs(2 * self._starts[blocks] - stretch.since - stretch.until)
        return self._span(blocks[np.lexsort((offsets, distances))[:1]] if len(blocks) else stretch.blocks)

    def _own_runs(self) -> list[_Run]:
        """Return the query's own time with half its length on either side, and the alike traffic before and after."""
        since, until, length = self._query.since, min(self._query.until, self._memory.view.now), self._length
        before, after = self._estimate(self._beside(since, -1, 0)), self._estimate(self._beside(until, 1, 0))
        return [
            _Run(since - length // 2, until + length // 2, 0),
            _Run(self._reach(since, -1, before), since, before),
            _Run(until, self._reach(until, 1, after), after),
        ]

    def _reach(self, edge: int, step: int, distance: float) -> int:
        """Return how far from an edge, backwards or forwards, traffic stays more like the query than unrelated."""
        reached, offset = edge, 0
        if distance > self._unrelated - SUMMARY_DISTANCE_ERROR:
            return edge
        while offset <= MAX_RUN and len(blocks := self._beside(edge, step, offset)):
            since, until = self._span(blocks)
            farthest = until if step > 0 else since
            if (
                abs(farthest - edge) > MAX_RUN + self._length
                or self._estimate(blocks) > (distance + self._unrelated) / 2
            ):
                break
            reached, offset = farthest, max(abs(farthest - edge), 2 * offset)
        return reached

    def _beside(self, edge: int, step: int, offset: int) -> np.ndarray:
        """Return the stretch that begins so far after an edge, or that ends so far before it."""
        time = edge + step * offset
        at = int(self._middles.searchsorted(time))
        far = int(self._middles.searchsorted(time + step * self._length))
        return self.blocks[at : max(far, at + 1)] if step > 0 else self.blocks[max(min(far, at - 1), 0) : at]

    def _same_hours(self, is_preferred: bool) -> Iterator[_Candidate]:
        query, view = self._query, self._memory.view
        days = other_days(query.since, view.first, view.now) if 0 < self._length <= DAY else []
        for since in days[:MAX_OTHER_DAYS]:
            if len(blocks := self.blocks[slice(*self._middles.searchsorted([since, since + self._length]))]):
                distance = self._estimate(blocks)
                yield _Candidate(distance - is_preferred * NEAR_TOLERANCE * (1 - distance), distance, blocks)

    def _placed(self, free: np.ndarray, count: int) -> Iterator[_Candidate]:
        """Yield a stretch around each of the best finalists among the `free` blocks."""
        parts = [free[at : at + BLOCKS_AT_ONCE] for at in range(0, len(free), BLOCKS_AT_ONCE)]
        wanted, length = FINALISTS_PER_MATCH * count, self._length
        finalists = [
            each
            for part in self._memory.map(lambda part: self._finalists(part, wanted), parts)
            for each in part
        ]
        middles, taken = self._all_middles[free], list[int]()
        # The finalists of one long run must not take all the places.
        spacing = max(length, min((self._ends[-1] - self._starts[0]) // (FINALISTS_PER_MATCH * wanted), HOUR))
        ranked = [(distance, int(self._all_middles[b]), b) for distance, b in sorted(finalists)]
        for min_spacing in spacing, length:
            for distance, middle, block in ranked:
                if len(taken) >= wanted * (1 + (min_spacing == length)):
                    break
                if any(abs(middle - other) <= min_spacing for other in taken):
                    continue
                taken.append(middle)
                if not length:
                    yield _Candidate(distance, distance, np.array([block]))
                    continue
                near = free[slice(*middles.searchsorted([middle - length, middle + length]))]
                blocks = self._best_placement(np.union1d(evenly(near, MAX_PLACEMENT_BLOCKS), [block]), middle)
                yield _Candidate(estimate := self._estimate(blocks), estimate, blocks)

    def _best_placement(self, near: np.ndarray, middle: int) -> np.ndarray:
        """Return the stretch around a time in which these blocks are nearest on average."""
        near, tier = self._tier(near)
        middles = self._all_middles[near]
        sums = np.append(0, np.cumsum(tier.distances(tier.live(), self._summary)))
        firsts = np.flatnonzero(
            (middles <= middle) & (middle < self._starts[near] + self._length) | (middles == middle)
        )
        ends = np.maximum(middles.searchsorted(self._starts[near[firsts]] + self._length), firsts + 1)
        # A stretch that is cut short, at the end of the memory or by the query, counts as unrelated for the rest.
        sizes = ends - firsts
        means = (sums[ends] - sums[firsts] + (sizes.max() - sizes) * self._unrelated) / sizes.max()
        return self._beside(int(self._starts[near[firsts[means.argmin()]]]), 1, 0)

    def _finalists(self, blocks: np.ndarray, finalists: int) -> list[tuple[float, int]]:
        """Return the distance and the index of each finalist of a tournament among these blocks."""
        blocks, tier = self._tier(blocks)
        rows = tournament_finalists(tier, tier.live(), self._summary, self._memory.settings, finalists, 0)
        distances = tier.distances(rows, self._summary).round(LOOKBACK_DECIMALS)
        return list(zip(distances.tolist(), blocks[rows].tolist(), strict=True))

    def _tier(self, blocks: np.ndarray) -> tuple[np.ndarray, Tier]:
        """Return those of the blocks that can still be read, and a tier with a row for each."""
        if self._aspect.is_by_sources:
            loaded = dict(self._memory.view.blocks(blocks))
        else:
            loaded = {
                index: each for part in self._memory.scan(blocks, self._summaries) for index, each in part
            }
        return np.array(list(loaded), int), Tier.of(list(loaded.values()))

    def _summaries(self, rows: ConversationChunk) -> list[tuple[int, StoredBlock]]:
        keys = combined(*(column for each in self._aspect.by for column in each.keys(self._memory, rows)))
        hashes, packets = (
            np.split(each, rows.stored.first_rows[1:]) for each in (keys.astype(np.uint32), rows["packets"])
        )
        head = np.zeros((), BlockHead)
        return [
            (index, StoredBlock.of(head, BlockSummary.from_unsorted(own, counts, NO_NAMES).reduced()))
            for index, own, counts in zip(rows.blocks.tolist(), hashes, packets, strict=False)
        ]

    def _mixture(self, blocks: np.ndarray) -> BlockSummary | None:
        if self._aspect.is_by_sources or not len(blocks):
            return self._memory.mixture(blocks)
        found = breakdown(self._memory, Period(self._memory.view, *self._span(blocks), blocks), *self._aspect)
        return summary_of(found.sums, found.totals(), self._aspect.order)

    def _estimate(self, blocks: np.ndarray) -> float:
        mixture = self._mixture(evenly(blocks, MAX_ESTIMATE_BLOCKS))
        return round(self._summary.distance(mixture), LOOKBACK_DECIMALS) if mixture else 1.0

    def _span(self, blocks: np.ndarray) -> tuple[int, int]:
        return int(self._starts[blocks].min()), int(self._ends[blocks].max())

    @cached_property
    def _others(self) -> list[tuple[np.ndarray, BlockSummary]]:
        """A few stretches from all of the memory, which stand for the link's traffic."""
        times = np.linspace(self._middles[0], self._middles[-1], MAX_UNRELATED_BLOCKS).astype(np.int64)
        firsts = np.unique(self._middles.searchsorted(times).clip(0, len(self.blocks) - 1))
        stretches = (self._beside(int(self._starts[self.blocks[first]]), 1, 0) for first in firsts)
        return [
            (each, found) for each in stretches if (found := self._mixture(evenly(each, MAX_ESTIMATE_BLOCKS)))
        ]

    @cached_property
    def _unrelated(self) -> float:
        """The distance of unrelated traffic to the query."""
        return float(
            np.quantile(
                [self._summary.distance(other) for _, other in self._others] or [1], UNRELATED_QUANTILE
            )
        )

    def _distances_to_others(self, blocks: np.ndarray) -> np.ndarray:
        own = self._mixture(evenly(blocks, MAX_ESTIMATE_BLOCKS))
        others = (other for theirs, other in self._others if not np.isin(theirs, blocks).any())
        return np.array([own.distance(other) for other in others] if own else [])
