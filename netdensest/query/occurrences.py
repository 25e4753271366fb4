"""Finds when some traffic was present, from its rate in each block, and whether those times have a rhythm."""

from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np

from netdensest.history.archive.view import ArchiveView
from netdensest.query.references import BlockSample
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.units import DAY, MINUTE, SECOND

Rhythm = Literal["daily", "weekly"]

MIN_LEVEL_SHARE = 0.5  # of the rate that the traffic adds in the range, for it to count as present
MAX_PAUSE_SHARE = 0.25  # of its length in the range; a shorter pause does not end an occurrence
MAX_PAUSE = 10 * MINUTE
MIN_LENGTH_SHARE = 0.25  # of its length in the range, for another occurrence to count
ALWAYS_LONG_ENOUGH = 4 * MINUTE  # for another occurrence to count, whatever that share
MIN_NOISE_FACTOR = (
    2  # times the usual noise, for traffic to count as present in a block that is longer than it
)
# The period of each rhythm, and the fewest occurrences that show it.
PERIODS: dict[Rhythm, tuple[int, int]] = {"daily": (DAY, 3), "weekly": (7 * DAY, 2)}
MAX_RHYTHM_OFFSET = 30 * MINUTE  # between the times of day at which they begin
MIN_RHYTHM_SHARE = 0.5  # of all occurrences, that must keep to the rhythm
# This share of the days or weeks from the first to the last must have an occurrence. Working days alone are 0.71.
MIN_FILLED_SHARE = 0.6


class Appearance(NamedTuple):
    """One occurrence. Times are nanoseconds."""

    since: int
    until: int
    rates: np.ndarray  # the packets and bytes a second that it added while it lasted


def gain_spans(
    view: ArchiveView, added: np.ndarray, column: int, own: BlockSample, noise: float
) -> list[Appearance]:
    """Return the times at which traffic was present, given the rates that it `added` in each block.

    `noise` is how far its rate usually goes above the median. A block that is longer than the traffic in the range
    need only hold half as much of it.
    """
    _, ends, seconds = view.observed
    rates, starts = added[:, column], view.heads["start"]
    level = _level(added[own.blocks], own.weights * seconds[own.blocks], column)[column]
    if level <= 0:
        return []
    in_range = np.isin(np.arange(len(rates)), own.blocks)
    runs = _runs(rates > MIN_LEVEL_SHARE * level, starts, ends, 0)
    length = sum(seconds[run].sum() for run in runs if in_range[run].any())
    diluted = np.maximum(MIN_LEVEL_SHARE * level * length / seconds, MIN_NOISE_FACTOR * noise)
    is_present = rates > np.minimum(MIN_LEVEL_SHARE * level, diluted)
    least = level * min(MIN_LENGTH_SHARE * length, ALWAYS_LONG_ENOUGH / SECOND)
    return [
        Appearance(int(starts[run][0]), int(ends[run].max()), _level(added[run], seconds[run], column))
        for run in _runs(is_present, starts, ends, min(MAX_PAUSE_SHARE * length * SECOND, MAX_PAUSE))
        if rates[run] @ seconds[run] >= least
    ]


def loss_spans(
    view: ArchiveView, added: np.ndarray, is_missing: np.ndarray, own: BlockSample
) -> list[Appearance]:
    """Return the times around the range at which traffic was missing. At others, that may be usual for the hour."""
    sinces, ends, seconds = view.observed
    runs = [run for run in _runs(is_missing, sinces, ends, 0) if np.isin(own.blocks, np.r_[run]).any()]
    return [
        Appearance(int(sinces[run][0]), int(ends[run].max()), seconds[run] @ added[run] / seconds[run].sum())
        for run in runs
    ]


def _level(rates: np.ndarray, seconds: np.ndarray, column: int) -> np.ndarray:
    """Return the rates at which the traffic flowed: their mean over its packets or bytes, and not over time."""
    amounts = rates[:, column].clip(0) * seconds
    return amounts @ rates / (amounts.sum() or 1)


def _runs(is_present: np.ndarray, starts: np.ndarray, ends: np.ndarray, max_pause: float) -> list[slice]:
    """Return the runs of these blocks. A run goes on over a short pause, and over a short time that has no block."""
    blocks = np.flatnonzero(is_present)
    pauses = starts[blocks[1:]] - ends[blocks[:-1]]
    breaks = np.flatnonzero(pauses > np.where(np.diff(blocks) == 1, MAX_PAUSE, max_pause)) + 1
    return [slice(run[0], run[-1] + 1) for run in np.split(blocks, breaks) if len(run)]


def rhythm_of(spans: list[Appearance], own: Appearance) -> Rhythm | None:
    """Return the rhythm that one occurrence keeps with the others, by the local clock or by UTC."""
    for rhythm, (period, min_count) in PERIODS.items():
        for clock in _local_clock, int:
            shifts = np.array([clock(span.since) - clock(own.since) for span in spans]) + period // 2
            steps = np.unique(shifts[np.abs(shifts % period - period // 2) <= MAX_RHYTHM_OFFSET] // period)
            is_most = len(steps) >= max(min_count, MIN_RHYTHM_SHARE * len(spans))
            if is_most and len(steps) >= MIN_FILLED_SHARE * (steps[-1] - steps[0] + 1):
                return rhythm
    return None


def _local_clock(time: int) -> int:
    offset = datetime.fromtimestamp(time / SECOND, zone_in_use()).utcoffset()
    return time + (round(offset.total_seconds()) * SECOND if offset else 0)
