"""Assigns each packet to a tick, without trusting any single timestamp.

A tick stays open until the stream has moved `grace` past its end. A packet that would close a tick, or whose tick
has closed, is compared with the median time of the next few packets. If they disagree with it, it is an outlier; if
they agree, the clock has moved. The result depends only on the sequence of times, not on how it was cut into
batches.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.kernels.jit import as_int64, inline, kernel
from netdensest.settings.units import HOUR, SECOND

# In place of a tick, for the packets that are skipped.
LATE = -1  # its tick has closed
AHEAD = -2  # it is far ahead of the packets that follow

LOOKAHEAD_PACKETS = 9  # their median time decides whether the clock has moved
STRIDE = 64  # times that are checked at once, with vector instructions
MIN_CLOCK_STEP = SECOND  # a smaller difference between times is always taken as reordering
MAX_PLAUSIBLE_JUMP = HOUR  # a time further ahead is not believed just because the input pauses after it

# What follows a batch.
MORE = 0  # more packets, at once
PAUSE = 1  # nothing for now
END = 2  # nothing that is worth waiting for


class ClockRules(NamedTuple):
    """The durations that govern the assignment of ticks, in nanoseconds."""

    width: int  # of a tick
    grace: int  # how long a tick stays open after its end
    step: int  # a larger difference is a step of the clock or an outlier; a smaller one is reordering


class TickAssignment(NamedTuple):
    """The ticks of a batch's leading packets, as runs of packets with the same tick.

    The rest are not assigned yet.
    """

    ticks: np.ndarray  # of each run: a tick, LATE or AHEAD
    ends: np.ndarray  # the index after each run's last packet
    first_open: int  # the earliest tick that is still open
    stepped_back: bool  # the next packet belongs to a clock that was set back


def assign_ticks(
    time: np.ndarray, rules: ClockRules, first_open: int, followed_by: int, span: int = 1
) -> TickAssignment:
    """Assign ticks to as many of the leading packets as can be decided. `followed_by` says what follows the batch.

    A packet that needs more lookahead than the batch has is left for the next call if MORE follows, or if a PAUSE
    follows and its time is so far off that a mistake would be costly. With a `span` above 1, each aligned group of
    so many ticks is reported as its first tick.
    """
    ticks, ends = np.empty((2, len(time)), np.int64)
    runs, first_open, stepped_back = _assign_ticks(time, rules, first_open, followed_by, span, ticks, ends)
    return TickAssignment(ticks[:runs], ends[:runs], first_open, stepped_back)


@kernel
def _assign_ticks(
    time: np.ndarray,
    rules: ClockRules,
    first_open: int,
    followed_by: int,
    span: int,
    ticks: np.ndarray,
    ends: np.ndarray,
) -> tuple[int, int, bool]:
    """Write the runs into `ticks` and `ends`.

    Return their number, the first open tick, and whether time stepped back.
    """
    i = runs = as_int64(0)
    while i < len(time):
        now = time[i]
        tick = now // rules.width
        opens = first_open * rules.width
        # A packet from this time on would close the first open tick.
        closes = opens + rules.width + rules.grace
        if opens <= now < closes:
            i = _end_of_run(time, i, tick * rules.width, min((tick + 1) * rules.width, closes))
        else:
            is_implausible = first_open > 0 and not opens - rules.step <= now < closes + MAX_PLAUSIBLE_JUMP
            if i + LOOKAHEAD_PACKETS > len(time) and (
                followed_by == MORE or (followed_by == PAUSE and is_implausible)
            ):
                return runs, first_open, False
            median_time = _median(time[i : i + LOOKAHEAD_PACKETS])
            if max(now, median_time) < opens - rules.step and i + LOOKAHEAD_PACKETS // 2 < len(time):
                return runs, first_open, True
            if now < opens:
                tick = LATE
            elif now > max(median_time, closes) + rules.step:
                tick = AHEAD
            else:
                first_open = max(first_open, (min(now, median_time) - rules.grace) // rules.width)
            i += 1
        tick -= tick % span * (tick >= 0)
        runs += runs == 0 or ticks[runs - 1] != tick
        ticks[runs - 1], ends[runs - 1] = tick, i
    return runs, first_open, False


@inline
def _end_of_run(time: np.ndarray, begin: int, since: int, until: int) -> int:
    """Return the first index from `begin` whose time is outside [`since`, `until`), or the length of `time`."""
    while begin + STRIDE <= len(time):
        signs = 0
        for i in range(np.uint64(begin), np.uint64(begin + STRIDE)):
            signs |= (time[i] - since) | (until - 1 - time[i])  # negative if the time is outside
        if signs < 0:
            break
        begin += STRIDE
    while begin < len(time) and since <= time[begin] < until:
        begin += 1
    return begin


@inline
def _median(values: np.ndarray) -> int:
    """The lower median of a few values."""
    median = LATEST_TIME
    for candidate in values:
        not_above = 0
        for value in values:
            not_above += value <= candidate
        if 2 * not_above >= len(values):
            median = min(median, candidate)
    return median
