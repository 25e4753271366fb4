"""Chooses the stretches of the memory that `explain` compares a range with."""

from calendar import SATURDAY
from datetime import datetime
from typing import NamedTuple

import numpy as np

from netdensest.history.archive.view import ArchiveView
from netdensest.query.ranges import evenly, other_days
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import DAY, MINUTE, SECOND, format_duration

MIN_OTHER_DAYS = 3  # with the same hours, for those to say what is usual
MAX_STRETCHES = 24  # in a reference
MIN_STRETCHES = 8  # into which a short memory is divided, even if they are then shorter than the range
MIN_USABLE_STRETCHES = 3  # a reference with fewer is not used
SURROUNDING_STRETCHES = 4  # on either side of the range
MAX_SURROUNDING_STRETCH = 20 * MINUTE
MAX_REFERENCE_BLOCKS = 384  # that are read for all the stretches of a reference together
MAX_RANGE_BLOCKS = 512  # that are read to find out what stands out in the range
MIN_STORED_SHARE = 0.5  # of a stretch


class BlockSample(NamedTuple):
    """Some blocks that stand for a stretch of time."""

    blocks: np.ndarray
    weights: np.ndarray  # what each block's counts are multiplied by, for their sum to be the mean rate
    seconds: float  # for which the stretch was observed

    def rates(self, counts: np.ndarray) -> np.ndarray:
        """Return the mean rates, given counts that have a row for each block of the view."""
        return self.weights @ counts[self.blocks]


class References(NamedTuple):
    """What a range can be compared with. Either list may be empty."""

    usual: list[BlockSample]  # the same hours of other days or, without those, the time before and after it
    other_times: list[BlockSample]  # from all of the memory
    days: int  # that have the same hours; 0 if they are not what `usual` has
    notes: list[str]  # on what it could not be compared with


def sample_of(view: ArchiveView, since: int, until: int, max_blocks: int | None = None) -> BlockSample:
    """Return the blocks with conversations that cover a range. Each counts for the time that it has in the range."""
    sinces, ends, seconds = view.observed
    blocks = np.flatnonzero((ends > since) & (sinces < until) & (view.heads["has_conversations"] > 0))
    shares = (np.minimum(ends[blocks], until) - np.maximum(sinces[blocks], since)) / (ends - sinces)[blocks]
    observed = shares * seconds[blocks]
    if max_blocks and len(blocks) > max_blocks:
        points = (np.arange(max_blocks) + 0.5) * observed.sum() / max_blocks
        blocks, draws = np.unique(blocks[observed.cumsum().searchsorted(points)], return_counts=True)
        return BlockSample(blocks, draws / max_blocks / seconds[blocks], float(observed.sum()))
    return BlockSample(blocks, shares / (observed.sum() or 1), float(observed.sum()))


def references(view: ArchiveView, since: int, until: int) -> References:
    """Return the stretches with which a range is compared."""
    length = until - since
    same_hours = _same_hours(view, since, length) if length <= DAY else []
    sinces, ends, seconds = view.observed
    others = np.flatnonzero(((ends <= since) | (sinces >= until)) & (view.heads["has_conversations"] > 0))
    others = others[others < len(view.present)]
    other_times, other_seconds = _other_times(view, others, length), float(seconds[others].sum())
    notes = []
    if not other_times:
        little = f"only {format_duration(other_seconds)}" if len(others) else "no traffic"
        notes.append(
            f"It could not be compared with other times, because {little} outside this range is remembered. "
            "A shorter range is compared with the rest, if at least a few minutes are stored."
        )
    elif not same_hours and length <= DAY:
        notes.append(
            f"It could not be compared with the same hours of other days, since it takes {MIN_OTHER_DAYS} of them. "
            f"It is compared with the time around it, and with the other {format_duration(other_seconds)} stored."
        )
    usual = same_hours or _surroundings(view, since, length) or other_times
    return References(usual, other_times if other_times is not usual else [], len(same_hours), notes)


def _same_hours(view: ArchiveView, since: int, length: int) -> list[BlockSample]:
    """Return the same hours of other days, or nothing if too few are stored.

    Weekends are compared with weekends and weekdays with weekdays, if there are enough.
    """

    def is_weekend(time: int) -> bool:
        return datetime.fromtimestamp((time + length // 2) / SECOND, zone_in_use()).weekday() >= SATURDAY

    days = other_days(since, view.first - length, view.now)
    for starts in [start for start in days if is_weekend(start) == is_weekend(since)], days:
        samples = list[BlockSample]()
        for start in starts:
            sample = sample_of(
                view, start, start + length, MAX_REFERENCE_BLOCKS // min(len(starts), MAX_STRETCHES)
            )
            samples += [sample] * (sample.seconds >= MIN_STORED_SHARE * length / SECOND)
            if len(samples) == MAX_STRETCHES:
                break
        if len(samples) >= MIN_OTHER_DAYS:
            return samples
    return []


def _surroundings(view: ArchiveView, since: int, length: int) -> list[BlockSample]:
    """Return the stretches just before and after a range, which are at about the same point of the daily cycle."""
    step, blocks = min(length, MAX_SURROUNDING_STRETCH), MAX_REFERENCE_BLOCKS // (2 * SURROUNDING_STRETCHES)
    starts = [
        start
        for n in range(SURROUNDING_STRETCHES)
        for start in (since - (n + 1) * step, since + length + n * step)
    ]
    samples = [sample_of(view, start, start + step, blocks) for start in starts]
    stored = [each for each in samples if each.seconds >= MIN_STORED_SHARE * step / SECOND]
    return stored if len(stored) >= MIN_USABLE_STRETCHES and length <= DAY else []


def _other_times(view: ArchiveView, others: np.ndarray, length: int) -> list[BlockSample]:
    """Divide the observed time of these blocks into stretches as long as the range, and return some from all of it."""
    seconds = view.observed[2][others]
    step = min(length / SECOND, seconds.sum() / MIN_STRETCHES) or 1
    firsts = np.flatnonzero(np.diff((seconds.cumsum() - seconds / 2) // step, prepend=-1))
    if len(firsts) < MIN_USABLE_STRETCHES:
        return []
    chosen, ends, samples = _scattered(len(firsts)), np.append(firsts[1:], len(others)), []
    for number in chosen.tolist():
        blocks = evenly(others[firsts[number] : ends[number]], MAX_REFERENCE_BLOCKS // len(chosen))
        total = float(view.observed[2][blocks].sum())
        samples.append(BlockSample(blocks, np.full(len(blocks), 1 / total), total))
    return samples


def _scattered(count: int) -> np.ndarray:
    """Choose some of so many stretches. Even steps could be whole days, and would then all meet the same hour."""
    if count <= MAX_STRETCHES:
        return np.arange(count)
    offsets = np.random.default_rng(0).random(MAX_STRETCHES)
    return np.unique(((np.arange(MAX_STRETCHES) + offsets) * count / MAX_STRETCHES).astype(int))
