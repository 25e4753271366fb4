"""Works out from the times of a log's flows how far the log reaches, and for which time it has all its flows.

Flows are held (buffered) until the log is complete for their time, and are then played: passed on in the order of time.
A "typical" value here is the 99th percentile of the latest flows.
"""

import time

import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.settings.units import HOUR, MINUTE, SECOND

RECENT_FLOWS = 1024  # this many of the latest flows decide what is typical
TYPICAL_QUANTILE = 0.99  # of the flows' ends, lengths and delays, which leaves out those of a wrong clock
MAX_INCOMPLETE_EDGE = 5 * MINUTE  # at most this much of a log's end counts as lacking flows that went on
MAX_EXPORT_DELAY = 30 * MINUTE  # the longest that a flow is waited for
MAX_END_AHEAD = 30 * MINUTE  # a flow that ends so much later than the others may have a wrong clock
IDLE_TIMEOUT = 15 * SECOND  # after which exporters usually send the record of a flow that has ended
WAIT_HALF_LIFE = 6 * HOUR  # in so much of the log's time, the wait that late flows have caused is halved
# Late flows that are read together are delayed together if they exceed both this share of them all and this number.
MANY_LATE_SHARE, MANY_LATE_FLOWS = 0.1, 10
COMMON_DELAY_QUANTILE = 0.9  # of the delays that they need; each then gets at least that delay


class LogExtent:
    """What the flows so far say about the time of a log. All times are in nanoseconds."""

    def __init__(self) -> None:
        self.complete_from = LATEST_TIME  # before it, the windows lack flows or have too many
        self.first_end = LATEST_TIME
        self.typical_end = 0  # of the latest flows
        self.plausible_end = 0  # the last end that is not far beyond the typical one
        self.last_end = 0
        self._typical_length = 0
        self._recent_lateness = 0  # a maximum of the typical lateness, which decays
        self._recent = np.empty((3, 0), np.int64)  # the end, length and lateness of the latest flows

    @property
    def wait(self) -> int:
        """How long after its start a flow may still have to be logged."""
        return min(max(self._typical_length, self._recent_lateness), MAX_EXPORT_DELAY) + IDLE_TIMEOUT

    @property
    def complete_until(self) -> int:
        """The time from which the log lacks flows, if it ends here."""
        return self.typical_end - min(self._typical_length, MAX_INCOMPLETE_EDGE)

    def resume(self, held: np.ndarray, played_until: int) -> None:
        """Take account of an earlier run, which has played so far and has held these flows."""
        # If it played anything, the log's incomplete start is behind it.
        self.first_end = min(self.first_end, 0 if played_until else int(held["end"].min(initial=LATEST_TIME)))
        self.complete_from = self.first_end
        if len(held):
            end = min(int(held["end"].max()), int(held["start"].max()) + MAX_END_AHEAD)
            self.plausible_end = self.last_end = max(self.last_end, end)

    def observe(self, start: np.ndarray, end: np.ndarray, played_until: int) -> np.ndarray:
        """Take account of some flows, and return by how much each must be delayed to come after what was played.

        A delayed flow keeps its rate. If many are late, as in a second file of the same period, they are delayed
        together so that they do not all begin at once, and their windows are not judged.
        """
        delays = (played_until - start).clip(0)
        is_late, previous_end = delays > 0, self.typical_end
        lengths, lateness = end - start, (previous_end - start) * is_late
        sampled = np.array([end, lengths, lateness])[:, :: len(end) // RECENT_FLOWS + 1]
        self._recent = np.append(self._recent, sampled, axis=1)[:, -RECENT_FLOWS:]
        typical = np.quantile(self._recent, TYPICAL_QUANTILE, 1, method="higher").tolist()
        self.typical_end, self._typical_length, typical_lateness = typical
        decay = 0.5 ** (max(self.typical_end - previous_end, 0) / WAIT_HALF_LIFE)
        self._recent_lateness = max(round(self._recent_lateness * decay), typical_lateness)
        self.last_end = max(self.last_end, int(end.max()))
        is_plausible = end <= min(self.typical_end, time.time_ns()) + MAX_END_AHEAD
        self.plausible_end = max(self.plausible_end, int(end.max(initial=0, where=is_plausible)))
        if end.min() < self.first_end:
            self.complete_from = self.first_end = int(end.min())
        is_within_limit = is_late & (delays <= MAX_EXPORT_DELAY)
        if is_within_limit.sum() > max(MANY_LATE_SHARE * len(end), MANY_LATE_FLOWS):
            common = int(np.quantile(delays[is_within_limit], COMMON_DELAY_QUANTILE))
            delays = np.maximum(delays, common) * is_late
            distorted_until = played_until + common + min(self._typical_length, MAX_INCOMPLETE_EDGE)
            self.complete_from = max(self.complete_from, distorted_until)
        return delays
