"""Plays the flows of logs in order of time, in bounded memory.

Time is cut into intervals of one window's width, and a flow gives a batch an entry for each interval that it has
packets in. Where a log has nothing but long flows, the intervals are an hour wide, so that the work grows with the
number of records and not with their length.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch, Frames, InputWarning
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.samples import FROM_FIELDS, FlowFields, Samples
from netdensest.capture.labels import EXPORTER, LINK_LABELS, PLACE_LABELS
from netdensest.capture.logs.extent import MAX_EXPORT_DELAY, MAX_INCOMPLETE_EDGE, LogExtent
from netdensest.capture.logs.interpretation import LogInterpreter
from netdensest.capture.logs.pieces import Pieces, max_pieces, pieces_of
from netdensest.capture.logs.records import KNOWN, NO_FLOWS, USED, LogPart, TimedFlow, join_flows, take_flows
from netdensest.capture.logs.spool import Spool
from netdensest.capture.mapped_arrays import empty_records, release, slices_of
from netdensest.settings.time_words import with_zone
from netdensest.settings.units import HOUR, MINUTE, rfc3339

log = logging.getLogger(__name__)

BATCH_ENTRIES = 1 << 16  # about so many new flows, and about so many entries, make a batch
MAX_BATCH_INTERVALS = 128
QUIET_TIME = 30 * MINUTE  # after so long without a new flow, the intervals widen
COARSE_INTERVAL = HOUR
LATE_FLOWS = InputWarning(
    "late_flows",
    "some flows ended over 30 minutes before the time that has been analysed, and are skipped; check the exporters' "
    "clocks, and use `replay` for old files",
)


class Playback:
    """Takes the parts of logs in any order, and gives their traffic as batches in order of time.

    To play a time is to yield its traffic. `interval` and all times are in nanoseconds.
    """

    def __init__(
        self, decoder: FrameDecoder, interpret: LogInterpreter, interval: int, *, is_live: bool
    ) -> None:
        """If it `is_live`, a flow that comes long after its time is skipped, since it would look like a surge."""
        self.extent, self.rows, self.played_until = LogExtent(), interpret.rows, 0
        self.is_mid_step = False  # only some batches of an interval have been given, so `held` would be wrong
        self._decoder, self._interpret, self._interval, self._is_live = decoder, interpret, interval, is_live
        self._waiting, self._active = Spool(), Spool()  # the latter have begun, and have packets left
        self._last_start = self._last_end = 0  # of the flows that have begun
        self._known_until = 0  # the state folder holds the traffic before this time, from some other input

    def add(self, part: LogPart) -> Batch:
        """Take a part of a log, and return a batch without entries that has its skipped packets and its warnings."""
        flows, diagnostics = self._interpret(part)
        if self._known_until and part.records:
            self._count_known(int((part.records.time < self._known_until).sum()))
            flows = _cut_before(flows, self._known_until)
        if self._is_live and (is_late := flows["end"] < self.played_until - MAX_EXPORT_DELAY).any():
            diagnostics.skipped += Counter(late_flow=int(flows["packets"] @ is_late))
            diagnostics.input_warnings[LATE_FLOWS] += int(is_late.sum())
            flows = take_flows(flows, ~is_late)
        if len(flows):
            delays = self.extent.observe(flows["start"], flows["end"], self.played_until)
            flows["start"] += delays
            flows["end"] += delays
            self._waiting.add(flows)
        return diagnostics

    def play_settled(self, next_time: int = LATEST_TIME) -> Iterator[Batch]:
        """Yield the traffic that no later flow should change. Those of other logs may end from `next_time` on."""
        return self.play(
            min(self.extent.typical_end, next_time, time.time_ns() + self.extent.wait) - self.extent.wait
        )

    def play(self, until: int, complete_until: int = LATEST_TIME) -> Iterator[Batch]:
        """Yield the traffic before this time."""
        until = self._aligned(until)
        while self.played_until < until and (len(self._active) or len(self._waiting)):
            begin, end, is_coarse = self._next_step()
            if (end := min(end, until)) <= begin:
                return
            for batch in self._play_step(begin, end, is_coarse=is_coarse):
                batch.complete_between = self.extent.complete_from, min(complete_until, until)
                yield batch

    def finish(self) -> Iterator[Batch]:
        """Yield the rest, since the log has ended. What delayed flows would send later goes into one last window."""
        end, complete_until = self._aligned(self.extent.last_end) + self._interval, self.extent.complete_until
        yield from self.play(end, complete_until)
        for flows in self._waiting.take_before(LATEST_TIME):
            self._active.add(flows)
        if len(self._active):
            begin = max(self.played_until, end)
            for batch in self._play_part(begin, LATEST_TIME + 1, LATEST_TIME + 1 - begin):
                batch.time[:], batch.complete_between = begin, (self.extent.complete_from, complete_until)
                self.played_until = begin + self._interval * (not self.is_mid_step)
                yield batch
            self.played_until = begin + self._interval
        if self.extent.last_end > self.extent.plausible_end > 0:  # a later run must not wait for a wrong time
            self.played_until = min(
                self.played_until, self._aligned(self.extent.plausible_end) + self._interval
            )

    def held(self) -> np.ndarray:
        """Return the flows that have packets left. With `played_until`, that is all the state to save."""
        held, at = empty_records(len(self._active) + len(self._waiting), TimedFlow), 0
        for flows in chain(self._active.contents(), self._waiting.contents()):
            held[at : at + len(flows)], at = flows, at + len(flows)
            release(held)
        return held

    def restore(self, held: np.ndarray, played_until: int, known_until: int) -> None:
        """Go on from an earlier run. If none has played, other input has filled the state up to `known_until`."""
        self.played_until = self._last_start = played_until
        self._known_until = 0 if played_until else -self._aligned(-min(known_until, time.time_ns()))
        self.extent.resume(NO_FLOWS, played_until)
        for saved in slices_of(held, BATCH_ENTRIES):
            flows = _cut_before(saved.copy(), self._known_until) if self._known_until else saved.copy()
            self.extent.resume(flows, played_until)
            self._waiting.add(flows)

    def close(self) -> None:
        self._waiting.close()
        self._active.close()

    def _aligned(self, moment: int) -> int:
        return moment // self._interval * self._interval

    def _count_known(self, rows: int) -> None:
        if rows and not self.rows[KNOWN]:
            until = with_zone(rfc3339(self._known_until))
            log.info(
                "the state folder already holds the traffic until %s, so earlier flows are passed over", until
            )
        self.rows.update({KNOWN: rows, USED: -rows})

    def _next_step(self) -> tuple[int, int, bool]:
        """Return the time that is played next, and whether it is one coarse interval."""
        (first, batch_full_at), active = self._waiting.next_starts(BATCH_ENTRIES), len(self._active)
        begin = self.played_until if active else max(self._aligned(first), self.played_until)
        quiet_from = self._aligned(self._last_start + QUIET_TIME)
        coarse_until = self.extent.first_end - MAX_INCOMPLETE_EDGE
        if active and begin >= quiet_from:
            coarse_until = max(coarse_until, min(first, self._last_end + self._interval))
        next_hour = (begin + 2 * self._interval) // COARSE_INTERVAL * COARSE_INTERVAL + COARSE_INTERVAL
        end = self._aligned(min(coarse_until, next_hour, begin + COARSE_INTERVAL))
        if end > begin + self._interval:
            return begin, end, True
        until_full = (batch_full_at - begin) // self._interval
        intervals = max(min(BATCH_ENTRIES // (active + 1), MAX_BATCH_INTERVALS, until_full), 1)
        end = begin + intervals * self._interval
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


def _cut_before(flows: np.ndarray, moment: int) -> np.ndarray:
    """Take from each flow the packets that it sent before this time, and return those that have any left."""
    start, end = flows["start"], flows["end"]
    share = np.where(start >= moment, 1, ((end - moment) / np.maximum(end - start, 1)).clip(0, 1))
    flows["packets"], flows["bytes"] = (flows["packets"] * share).round(), (flows["bytes"] * share).round()
    flows["start"], flows["end"] = start.clip(moment), end.clip(moment)
    return take_flows(flows, flows["packets"] > 0)
