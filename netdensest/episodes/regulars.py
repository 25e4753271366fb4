"""The sources that are in every block, and what they tell of the present one: its volume, and who is missing."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netdensest.episodes.tuning import CONFIRMING, LEAST_READINGS
from netdensest.kernels.jit import kernel
from netdensest.kernels.ordered import bisect_all, lower_median
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NOBODY, SourceCounts, largest

MOST = 512
TERM = LEAST_READINGS // 2  # blocks; a regular has been in all those of two terms


class Attendance(NamedTuple):
    present: int
    expected: int  # regulars busy enough for their absence to mean something
    missing: SourceCounts  # with the packets that each would have sent
    level: float  # the volume against the usual one; a median, so that no download moves it
    shortfall: float  # the usual packets of the largest regular that is absent


@dataclass
class Term:
    sources: SourceCounts = NOBODY  # those in each of its blocks, with their packets
    blocks: int = 0
    nanoseconds: int = 0


@dataclass
class Regulars:
    sitting: Term = field(default_factory=Term)  # with the older term's counts, so a surge shows for a while
    last: Term = field(default_factory=Term)
    present: Term = field(default_factory=Term)

    def attendance(self, block: Block) -> Attendance:
        """One term is enough to tell the volume by, which the crowd signals need early."""
        is_early = not self.sitting.blocks
        term = self.last if is_early else self.sitting
        if not len(term.sources.keys):
            return Attendance(0, 0, NOBODY, 1.0, 0.0)
        due, ratios = np.empty(len(term.sources.keys)), np.empty(len(term.sources.keys))
        brevity = min((block.end - block.start) * term.blocks / term.nanoseconds, 1.0)
        least = CONFIRMING * max(block.grain, block.packets / block.samples)
        sources = block.sources
        present, expected, absent, level, shortfall = _call_the_roll(
            term.sources.keys,
            term.sources.counts,
            term.blocks,
            sources.keys,
            sources.counts,
            brevity,
            least,
            due,
            ratios,
        )
        if is_early:
            return Attendance(present, 0, NOBODY, level, 0.0)
        missing = term.sources.with_counts(due.astype(np.int64)) if absent else NOBODY
        return Attendance(present, expected, missing, level, shortfall)

    def learn(self, block: Block, sources: SourceCounts) -> None:
        """`sources` is the part of the block that is above suspicion."""
        term = self.present
        if term.blocks:
            term.sources = term.sources.with_counts(_plus_if_present(term.sources, sources))
        else:
            term.sources = (
                sources if len(sources) <= MOST else sources.take(np.sort(largest(sources.counts, MOST)))
            )
        term.blocks, term.nanoseconds = term.blocks + 1, term.nanoseconds + block.end - block.start
        if term.blocks == TERM:
            older = self.last.sources
            self.last.sources = older.take(term.sources.counts_of(older.keys) > 0)
            self.sitting, self.last, self.present = self.last, term, Term()


def _plus_if_present(regulars: SourceCounts, sources: SourceCounts) -> np.ndarray:
    totals = np.empty_like(regulars.counts)
    _add_if_present(regulars.keys, regulars.counts, sources.keys, sources.counts, totals)
    return totals


@kernel
def _add_if_present(
    regulars: np.ndarray, before: np.ndarray, keys: np.ndarray, counts: np.ndarray, totals: np.ndarray
) -> None:
    bisect_all(keys, regulars, totals)
    for i in range(len(regulars)):
        totals[i] = before[i] + counts[totals[i]] if totals[i] >= 0 else 0


@kernel
def _call_the_roll(
    regulars: np.ndarray,
    totals: np.ndarray,
    blocks: int,
    keys: np.ndarray,
    counts: np.ndarray,
    brevity: float,
    least: float,
    missed: np.ndarray,
    ratios: np.ndarray,
) -> tuple[int, int, int, float, float]:
    """How many are present, expected and missing; the level and the shortfall. `missed` gets their packets."""
    present = expected = missing = 0
    shortfall, places = 0.0, missed.view(np.int64)
    bisect_all(keys, regulars, places)
    for i in range(len(regulars)):
        place, usual = places[i], totals[i] / blocks
        shortfall, missed[i] = max(shortfall, usual * (place < 0)), place < 0
        if place >= 0:
            ratios[present] = counts[place] / usual
            present += 1
    level = lower_median(ratios[:present]) if present else 1.0
    for i in range(len(regulars)):
        due = totals[i] / blocks * min(level, brevity)
        missed[i] *= due * (due >= least)
        expected, missing = expected + (due >= least), missing + (missed[i] > 0)
    return present, expected, missing, level, shortfall
