"""Which tick each packet belongs to, when timestamps cannot be trusted.

A tick stays open until the stream has moved `grace` past its end. A packet that would close a tick,
or whose tick has closed, is judged against the median time of the next few packets: alone, it is a
stray; in company, the clock has moved. The verdicts depend only on the sequence of times, not on how
it was cut into batches.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.kernels.jit import inline, kernel

LATE, AHEAD = -1, -2
WITNESSES = 9
WILD = 3600 * 10**9  # so far ahead that a pause in the input is no reason to believe it

MORE, PAUSE, END = range(3)  # what follows the batch


class ClockRules(NamedTuple):
    width: int
    grace: int
    step: int  # a difference beyond this is a step of the clock, or a stray; below it, mere disorder


class Verdicts(NamedTuple):
    ticks: np.ndarray  # for the leading packets that could be judged: a tick, LATE or AHEAD
    first_open: int
    stepped_back: bool  # the next packet belongs to a clock that was set back


def judge(time: np.ndarray, rules: ClockRules, first_open: int, then: int) -> Verdicts:
    """A packet that needs more witnesses than the batch has is left for the next: if MORE follows at
    once, or if a PAUSE follows and a mistake would be costly."""
    ticks = np.empty(len(time), np.int64)
    judged, first_open, stepped_back = _judge(time, rules, first_open, then, ticks)
    return Verdicts(ticks[:judged], first_open, stepped_back)


@kernel
def _judge(
    time: np.ndarray, rules: ClockRules, first_open: int, then: int, ticks: np.ndarray
) -> tuple[int, int, bool]:
    tick = tick_start = 0
    for i in range(len(time)):
        now, opens = time[i], first_open * rules.width
        closes = opens + rules.width + rules.grace
        if not opens <= now < closes:
            is_wild = first_open > 0 and not opens - rules.step <= now < closes + WILD
            if i + WITNESSES > len(time) and (then == MORE or (then == PAUSE and is_wild)):
                return i, first_open, False
            consensus = _median(time[i : i + WITNESSES])
            if now < opens:
                if max(now, consensus) < opens - rules.step and i + WITNESSES // 2 < len(time):
                    return i, first_open, True
                ticks[i] = LATE
                continue
            if now > max(consensus, closes) + rules.step:
                ticks[i] = AHEAD
                continue
            first_open = max(first_open, (min(now, consensus) - rules.grace) // rules.width)
        if not tick_start <= now < tick_start + rules.width:  # most packets are spared the division
            tick = now // rules.width
            tick_start = tick * rules.width
        ticks[i] = tick
    return len(time), first_open, False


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
