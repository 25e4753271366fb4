"""Plays the flows of logs in order of time, in bounded memory.

Time is cut into intervals of one window's width, and a flow gives a batch an entry for each interval that it has
packets in. Where a log has nothing but long flows, the intervals are an hour wide, so that the work grows with the
number of records and not with their length.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.samples import FROM_FIELDS, FlowFields, Samples
from netdensest.capture.labels import EXPORTER, LINK_LABELS, PLACE_LABELS
from netdensest.capture.logs.interpretation import LogInterpreter
from netdensest.capture.logs.pieces import Pieces, max_pieces, pieces_of
from netdensest.capture.logs.records import KNOWN, USED, LogPart, TimedFlow, join_flows, take_flows
from netdensest.capture.logs.spool import Spool
from netdensest.capture.mapped_arrays import empty_records, release, slices_of
from netdensest.settings.time_words import with_zone
from netdensest.settings.units import HOUR, MINUTE, SECOND, rfc3339

log = logging.getLogger(__name__)

BATCH_ENTRIES = 1 << 16  # about so many new flows, and about so many entries, make a batch
MAX_BATCH_INTERVALS = 128
RECENT_RECORDS = 1024  # at least so many decide what is typical
TYPICAL_QUANTILE = 0.99  # of the records' durations and ends, which leaves out those of a wrong clock
MAX_INCOMPLETE_EDGE = (
    5 * MINUTE
)  # of a log; flows that went on beyond its end are missing from at most so much
MAX_EXPORT_DELAY = 30 * MINUTE  # the longest active timeout that is waited for
IDLE_TIMEOUT = 15 * SECOND  # after which exporters usually send the record of a flow that has ended
QUIET_TIME = 30 * MINUTE  # after so long without a new flow, the intervals widen
COARSE_INTERVAL = HOUR


class Playback:
    """Takes the parts of logs in any order, and gives batches. `interval` is in nanoseconds."""

    def __init__(
        self, decoder: FrameDecoder, interpret: LogInterpreter, interval: int, *, is_live: bool
    ) -> None:
        """If it `is_live`, a flow that comes long after its time is skipped, since it would look like a surge."""
        self._is_live, self.played_until = is_live, 0
        self.latest_end = self._timeout = 0  # typical values among the latest records
        self.is_mid_step = False  # only some batches of an interval have been given, so `held` would be wrong
        self.rows = interpret.rows
        self._decoder, self._interpret, self._interval = decoder, interpret, interval
        self._waiting, self._active = Spool(), Spool()  # the latter have begun, and have packets left
        self._recent = np.empty((2, 0), np.int64)  # the ends and the durations of the latest flows
        self._first_end = LATEST_TIME  # before it, the log has only those flows that lasted into its time
        self._last_start = self._last_end = 0  # of the flows that have begun
        self._known_until = 0  # the state folder holds the traffic before this time, from some other input
        self._continued_at = 0  # where an earlier run played its log to the end

    @property
    def delay(self) -> int:
        """How long after its start a flow may still have to be logged."""
        return min(self._timeout, MAX_EXPORT_DELAY) + IDLE_TIMEOUT

    def add(self, part: LogPart) -> Batch:
        """Take a part of a log, and return a batch without entries that has its skipped packets and its warnings."""
        flows, diagnostics = self._interpret(part)
        if self._known_until and part.records:
            known = int((part.records.time < self._known_until).sum())
            if known and not self.rows[KNOWN]:
                until = with_zone(rfc3339(self._known_until))
                log.info(
                    "the state folder already holds the traffic until %s, so earlier flows are passed over",
                    until,
                )
            self.rows.update({KNOWN: known, USED: -known})
        if not len(flows):
            return diagnostics
        latest = np.array([flows["end"], flows["end"] - flows["start"]])[
            :, :: len(flows) // RECENT_RECORDS + 1
        ]
        self._recent = np.append(self._recent, latest, axis=1)[:, -RECENT_RECORDS:]
        self.latest_end, self._timeout = np.quantile(
            self._recent, TYPICAL_QUANTILE, axis=1, method="higher"
        ).tolist()
        self._first_end = min(self._first_end, int(flows["end"].min()))
        if self._known_until:
            flows = _cut_before(flows, self._known_until)
        if self._is_live and (is_late := flows["end"] < self.played_until - MAX_EXPORT_DELAY).any():
            diagnostics.skipped += Counter(late_flow=int(flows["packets"] @ is_late))
            flows = take_flows(flows, ~is_late)
        # A flow that comes after its time has been played is delayed, so that it keeps its rate.
        if (delay := (self.played_until - flows["start"]).clip(0)).any():
            flows["start"] += delay
            flows["end"] += delay
        self._waiting.add(flows)
        return diagnostics

    def play(self, until: int = LATEST_TIME) -> Iterator[Batch]:
        """Yield the traffic before this time. Without one, the log has ended."""
        edge = min(self._timeout, MAX_INCOMPLETE_EDGE)
        since = max(self._first_end, self._continued_at and self._continued_at + edge + IDLE_TIMEOUT)
        complete_between = since, self.latest_end - edge if until == LATEST_TIME else until
        while self.played_until < self._aligned(until) and (len(self._active) or len(self._waiting)):
            begin, end, is_coarse = self._next_step()
            if (end := min(end, self._aligned(until))) <= begin:
                return
            for batch in self._play_step(begin, end, is_coarse=is_coarse):
                batch.complete_between = complete_between
                yield batch
            if not len(self._active):  # the step may have gone beyond the last flow
                self.played_until = min(
                    self.played_until, max(self._aligned(self._last_end) + self._interval, begin)
                )

    def held(self) -> np.ndarray:
        """Return the flows that have packets left. With `played_until`, that is all the state to save."""
        held, at = empty_records(len(self._active) + len(self._waiting), TimedFlow), 0
        for flows in chain(self._active.contents(), self._waiting.contents()):
            held[at : at + len(flows)], at = flows, at + len(flows)
            release(held)
        return held

    def restore(self, held: np.ndarray, played_until: int, known_until: int) -> None:
        """Go on from an earlier run. The state folder holds the traffic before `known_until`."""
        self._first_end = 0 if played_until else LATEST_TIME
        self.played_until = self._last_start = max(played_until, -self._aligned(-known_until))
        if known_until > played_until:
            self._known_until = self.played_until
        elif not len(held):  # the flows that began before that are delayed, and crowd the first windows
            self._continued_at = played_until
        for flows in slices_of(held, BATCH_ENTRIES):
            self._waiting.add(flows.copy())

    def close(self) -> None:
        self._waiting.close()
        self._active.close()

    def _aligned(self, time: int) -> int:
        return time // self._interval * self._interval

    def _next_step(self) -> tuple[int, int, bool]:
        """Return the time that is played next, and whether it is one coarse interval."""
        (first, crowded_from), active = self._waiting.next_starts(BATCH_ENTRIES), len(self._active)
        begin = self.played_until if active else max(self._aligned(first), self.played_until)
        quiet_from = self._aligned(self._last_start + QUIET_TIME)
        coarse_until = self._first_end - MAX_INCOMPLETE_EDGE
        if active and begin >= quiet_from:
            coarse_until = max(coarse_until, min(first, self._last_end + self._interval))
        next_hour = (begin + 2 * self._interval) // COARSE_INTERVAL * COARSE_INTERVAL + COARSE_INTERVAL
        if (
            end := self._aligned(min(coarse_until, next_hour, begin + COARSE_INTERVAL))
        ) > begin + self._interval:
            return begin, end, True
        intervals = min(
            BATCH_ENTRIES // (active + 1), MAX_BATCH_INTERVALS, (crowded_from - begin) // self._interval
        )
        end = begin + max(intervals, 1) * self._interval
        return begin, min(end, quiet_from) if begin < quiet_from < first else end, False

    def _play_step(self, begin: int, end: int, *, is_coarse: bool) -> Iterator[Batch]:
        """Begin the flows that start before `end`, and play the time in parts of about a batch's worth of entries."""
        interval = end - begin if is_coarse else self._interval
        entries = len(self._active) * ((end - begin) // interval)
        for flows in self._waiting.take_before(end):
            entries += max_pieces(flows, begin, end, interval)
            self._last_start = max(self._last_start, int(flows["start"][-1]))
            self._last_end = max(self._last_end, int(flows["end"].max()))
            self._active.add(flows)
        step = max((end - begin) // interval // (entries // (2 * BATCH_ENTRIES) + 1), 1) * interval
        for at in range(begin, end, step):
            for batch in self._play_part(at, min(at + step, end), interval):
                if is_coarse and len(batch):
                    batch.coarse_between = int(batch.time[0]), end
                yield batch

    def _play_part(self, begin: int, end: int, interval: int) -> Iterator[Batch]:
        """Yield the active flows' pieces between two times, and keep the flows that go on.

        If they are too many for one batch, each batch gets its share of the time, so that the times still ascend.
        """
        flows, self._active = self._active, Spool()
        total, done, parts = len(flows), 0, list[np.ndarray]()
        is_one_batch = total <= 2 * BATCH_ENTRIES or end - begin > interval
        for part in flows.take_before(LATEST_TIME):
            parts.append(part)
            count = sum(map(len, parts))
            if done + count < total and (is_one_batch or count < BATCH_ENTRIES):
                continue
            joined, parts = join_flows(parts), []
            self._active.add(take_flows(joined, joined["end"] >= end))
            pieces = pieces_of(joined, begin, end, interval)
            if interval > self._interval:  # they must all fall in one window
                pieces.time[:] = max(begin, int(joined["start"].min())) if is_one_batch else begin
            elif not is_one_batch:
                pieces.time[:] = begin + (done * float(interval) + count * (pieces.time - begin)) // total
            done += count
            self.is_mid_step = done < total
            self.played_until = begin if self.is_mid_step else end
            yield self._batch(joined, pieces)
        self.played_until = end

    def _batch(self, flows: np.ndarray, pieces: Pieces) -> Batch:
        rows, frames = take_flows(flows, pieces.flow), Frames.allocate(len(pieces.flow))
        frames.time[:], frames.link[:] = pieces.time, FROM_FIELDS
        addresses = (rows[name].copy() for name in ("high", "low", "to_high", "to_low"))
        transport = (rows[name] for name in ("protocol", "source_port", "destination_port", "flags"))
        fields = FlowFields._make([*addresses, rows["bytes"] / rows["packets"], *transport])
        columns = {"rate": rows["rate"].astype(float)}
        if self._decoder.labels:
            columns |= {name: rows[name].copy() for name in EXPORTER}
            columns |= {name: rows[name].astype(np.int64) for name in LINK_LABELS}
        elif self._decoder.sampler:
            columns |= {name: rows[name] for name in PLACE_LABELS}
        samples = Samples(frames, fields, pieces.packets.astype(float), columns, rows["packets"])
        return samples.to_batch(np.empty(0, np.uint8), self._decoder)


def _cut_before(flows: np.ndarray, time: int) -> np.ndarray:
    """Take from each flow the packets that it sent before this time, and return those that have any left."""
    start, end = flows["start"], flows["end"]
    share = np.where(start >= time, 1, ((end - time) / np.maximum(end - start, 1)).clip(0, 1))
    flows["packets"], flows["bytes"] = (flows["packets"] * share).round(), (flows["bytes"] * share).round()
    flows["start"], flows["end"] = start.clip(time), end.clip(time)
    return take_flows(flows, flows["packets"] > 0)
