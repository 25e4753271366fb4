"""The fast tournament on stored traffic, as one compiled call.

The candidates stand in *places*. In each round, place i meets the place half the list further on, and the winner
keeps place i. A place may be empty, which gives its opponent a bye. `selection/tournaments.py` has the same
tournament for any hypotheses, with a call for each round.

The shares of the candidates at the samples are held in a table, with a line for each distinct source and a column for
each place. A round then compares two halves of each line, which vector instructions do.
"""

from typing import NamedTuple

import numpy as np

from netdensest.history.archive.tier import Tier, TierArrays, fill_from_tier
from netdensest.history.index import IndexArrays, fill_from_index
from netdensest.history.slab_set import SlabDirectory, fill_from_slabs
from netdensest.kernels.hashing import slot_of
from netdensest.kernels.jit import as_int64, inline, kernel
from netdensest.kernels.numbering import KeyNumbers
from netdensest.selection.sketch import pair_masses

EMPTY = -1  # a place without a candidate
WORK_LINES = 7  # of the scratch space that the layouts need
SLOTS_PER_SAMPLE = 16  # in the table of the samples' sources, which every entry of a block is looked up in

Midpoints = np.dtype([("opponent", "i8"), ("signed", "f4"), ("scheffe", "f4")])
"""The values at which the two tests of a pair tie. `opponent` is the serial number of the second, or 0."""


class StoredCandidates(NamedTuple):
    """The layouts that hold the candidates, and their sketches. A layout that holds none is None."""

    sketches: np.ndarray  # by a candidate's number, as are the next two
    serials: np.ndarray  # positive; no two candidates ever have the same
    midpoints: np.ndarray  # a line of those that were last worked out with this candidate as the first
    indexed: IndexArrays | None = None
    slabs: SlabDirectory | None = None
    tier: TierArrays | None = None
    rows: int = 0  # the most rows or slabs that a layout has


def tier_candidates(tier: Tier, rows: np.ndarray) -> StoredCandidates:
    """Return a tier's rows as candidates. Its rows are renumbered at times, so no midpoint is kept for later."""
    serials, midpoints = np.arange(1, tier.rows + 1), np.zeros((tier.rows, 1), Midpoints)
    return StoredCandidates(tier.sketches(rows), serials, midpoints, tier=tier.arrays)


class Subsample:
    """The sources of the packets that were drawn from a query. A source that is drawn again is looked up once."""

    def __init__(self, keys: np.ndarray) -> None:
        self.sources, self.lines = KeyNumbers(len(keys), SLOTS_PER_SAMPLE), np.empty(len(keys), np.uint32)
        self.sources.assign(keys, self.lines)


def knock_out(
    candidates: StoredCandidates,
    places: np.ndarray,
    subsample: Subsample,
    step: int,
    finalists: int,
    test: str,
) -> tuple[np.ndarray, int]:
    """Return at most `finalists` of the candidates in these places, and the number of operations that this took.

    Round i compares each pair at the first `step`·i samples. `places` is overwritten.
    """
    table, work = _scratch(candidates, len(places), subsample)
    count, operations = _play(
        *candidates[:-1], subsample.sources.slots, subsample.sources.keys, subsample.lines, places,
        step, finalists, test == "scheffe", table, np.empty((3, max(len(places), len(table))), np.int32), work,
    )  # fmt: skip
    return places[:count], operations


def shares_at(candidates: StoredCandidates, numbers: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return a matrix whose element (i, j) is the share of `keys[j]` in the candidate `numbers[i]`."""
    subsample = Subsample(keys)
    (table, work), sources = _scratch(candidates, len(numbers), subsample), subsample.sources
    layouts = candidates.indexed, candidates.slabs, candidates.tier
    _look_up(*layouts, sources.slots, sources.keys, 0, sources.count, numbers, table, work)
    return np.ascontiguousarray(table[subsample.lines, : len(numbers)].T)


def _scratch(
    candidates: StoredCandidates, places: int, subsample: Subsample
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table, with a spare line and a spare column, and scratch space for the layouts."""
    lines = subsample.sources.count
    table = np.empty((lines + 1, places + 1), np.float32)
    return table, np.empty((WORK_LINES, max(candidates.rows, lines)), np.int64)


@kernel
def _look_up(
    index: IndexArrays | None,
    slabs: SlabDirectory | None,
    tier: TierArrays | None,
    slots: np.ndarray,
    keys: np.ndarray,
    begin: int,
    end: int,
    places: np.ndarray,
    table: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill the table's lines from `begin` to `end`. numba compiles only the layouts that are not None."""
    for j in range(begin, end):
        line = table[j]
        for i in range(len(places)):
            line[i] = 0
    if index is not None:
        fill_from_index(
            index, places, keys[begin:end], table[begin:], work[0].view(np.uint32)[: work.shape[1]]
        )
    if slabs is not None:
        fill_from_slabs(slabs, places, keys[begin:end], table[begin:], work)
    if tier is not None:
        fill_from_tier(tier, places, slots, keys, begin, end, table)


@kernel
def _play(
    sketches: np.ndarray,
    serials: np.ndarray,
    midpoints: np.ndarray,
    index: IndexArrays | None,
    slabs: SlabDirectory | None,
    tier: TierArrays | None,
    slots: np.ndarray,
    keys: np.ndarray,
    lines: np.ndarray,
    places: np.ndarray,
    step: int,
    finalists: int,
    is_scheffe: bool,
    table: np.ndarray,
    counters: np.ndarray,
    work: np.ndarray,
) -> tuple[int, int]:
    """Do the work of `knock_out`. Move the finalists to the first places. Return their count and the operations."""
    draws, votes, second_wins = counters[0], counters[1], counters[2]  # by line, by game, and by game
    size, samples, filled, operations = len(places), as_int64(0), as_int64(0), as_int64(0)
    while size > finalists:
        games = min(size // 2, size - finalists)
        kept, looked_up = size - games, filled
        for sample in range(samples, min(samples + step, len(lines))):
            if lines[sample] == filled:  # sources are numbered in the order in which they are first drawn
                draws[filled] = 0
                filled += 1
            draws[lines[sample]] += 1
        samples = min(samples + step, len(lines))
        if filled > looked_up:
            _look_up(index, slabs, tier, slots, keys, looked_up, filled, places[:size], table, work)
        _count_votes(table[:filled], draws, kept, votes[:games], is_scheffe)
        for game in range(games):
            first, second = places[game], places[kept + game]
            second_wins[game] = first == EMPTY
            if first != EMPTY and second != EMPTY:
                pair = midpoints[first, slot_of(np.uint64(serials[second]), midpoints.shape[1])]
                if pair["opponent"] != serials[second]:
                    above, below, distance = pair_masses(sketches[first], sketches[second])
                    pair["opponent"] = serials[second]
                    pair["signed"], pair["scheffe"] = above - below, above - distance / 2
                mean = votes[game] / samples
                second_wins[game] = mean < pair["scheffe"] if is_scheffe else mean <= pair["signed"]
                operations += samples
            places[game] = second if second_wins[game] else first
        _keep_winners(table[:filled], kept, second_wins[:games])
        size = kept
    count = 0
    for place in range(size):
        places[count] = places[place]
        count += places[count] != EMPTY
    return count, operations


@inline
def _count_votes(
    table: np.ndarray, draws: np.ndarray, kept: int, votes: np.ndarray, is_scheffe: bool
) -> None:
    """Count for each game the samples at which the first is above the second. The signed test subtracts those below."""
    for game in range(len(votes)):
        votes[game] = 0
    for j in range(len(table)):
        first, second = table[j], table[j][kept:]
        above, below = draws[j], np.int32(0 if is_scheffe else -draws[j])
        for game in range(len(votes)):
            vote = above if first[game] > second[game] else np.int32(0)
            votes[game] += below if first[game] < second[game] else vote


@inline
def _keep_winners(table: np.ndarray, kept: int, second_wins: np.ndarray) -> None:
    """Move the column of each game's winner to the place that it keeps."""
    for j in range(len(table)):
        first, second = table[j], table[j][kept:]
        for game in range(len(second_wins)):
            own, other = first[game], second[game]
            first[game] = other if second_wins[game] else own
