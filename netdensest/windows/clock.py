"""Which tick each packet belongs to, when timestamps cannot be trusted.

A tick stays open until the stream has moved `grace` past its end. A packet that would close a tick,
or whose tick has closed, is judged against the median time of the next few packets: alone, it is a
stray; in company, the clock has moved. The verdicts depend only on the sequence of times, not on how
it was cut into batches.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.kernels.jit import inline, kernel, wide

LATE, AHEAD = -1, -2
WITNESSES, STRIDE = 9, 64
WILD = 3600 * 10**9  # so far ahead that a pause in the input is no reason to believe it

MORE, PAUSE, END = range(3)  # what follows the batch


class ClockRules(NamedTuple):
    width: int
    grace: int
    step: int  # a difference beyond this is a step of the clock, or a stray; below it, mere disorder


class Verdicts(NamedTuple):
    """For the leading packets that could be judged, in runs."""

    ticks: np.ndarray  # of each run: a tick, LATE or AHEAD
    ends: np.ndarray
    first_open: int
    stepped_back: bool  # the next packet belongs to a clock that was set back


def judge(time: np.ndarray, rules: ClockRules, first_open: int, then: int, span: int = 1) -> Verdicts:
    """A packet that needs more witnesses than the batch has is left for the next: if MORE follows at
    once, or if a PAUSE follows and a mistake would be costly. Each aligned `span` of ticks goes by its first."""
    ticks, ends = np.empty((2, len(time)), np.int64)
    runs, first_open, stepped_back = _judge(time, rules, first_open, then, span, ticks, ends)
    return Verdicts(ticks[:runs], ends[:runs], first_open, stepped_back)


@kernel
def _judge(
    time: np.ndarray,
    rules: ClockRules,
    first_open: int,
    then: int,
    span: int,
    ticks: np.ndarray,
    ends: np.ndarray,
) -> tuple[int, int, bool]:
    i = runs = wide(0)
    while i < len(time):
        now, opens = time[i], first_open * rules.width
        closes, tick = opens + rules.width + rules.grace, now // rules.width
        if opens <= now < closes:
            i = _end_of_run(time, i, tick * rules.width, min((tick + 1) * rules.width, closes))
        else:
            is_wild = first_open > 0 and not opens - rules.step <= now < closes + WILD
            if i + WITNESSES > len(time) and (then == MORE or (then == PAUSE and is_wild)):
                return runs, first_open, False
            consensus = _median(time[i : i + WITNESSES])
            if max(now, consensus) < opens - rules.step and i + WITNESSES // 2 < len(time):
                return runs, first_open, True
            if now < opens:
                tick = LATE
            elif now > max(consensus, closes) + rules.step:
                tick = AHEAD
            else:
                first_open = max(first_open, (min(now, consensus) - rules.grace) // rules.width)
            i += 1
        tick -= tick % span * (tick >= 0)
        runs += runs == 0 or ticks[runs - 1] != tick
        ticks[runs - 1], ends[runs - 1] = tick, i
    return runs, first_open, False


@inline
def _end_of_run(time: np.ndarray, begin: int, since: int, until: int) -> int:
    """The first entry from `begin` that is outside these times. Whole strides become vector instructions."""
    while begin + STRIDE <= len(time):
        signs = 0
        for i in range(np.uint64(begin), np.uint64(begin + STRIDE)):
            signs |= (time[i] - since) | (until - 1 - time[i])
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
