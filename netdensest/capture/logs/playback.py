"""Plays flow records in order of time. Each record's packets are spread evenly from its own start to its own end.

Time is cut into intervals of one window's width, and a record gives a batch an entry for each interval that it has
packets in.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch, Frames
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.samples import FROM_FIELDS, FlowFields, Samples
from netdensest.capture.labels import EXPORTER, LINK_LABELS, PLACE_LABELS
from netdensest.capture.logs.records import NO_RECORDS, Parsed, join_records, take_records
from netdensest.capture.logs.spool import Spool
from netdensest.kernels.hashing import GOLDEN
from netdensest.settings.units import MINUTE

BATCH_RECORDS = 1 << 16  # about so many new records, and about so many entries, make a batch
MAX_BATCH_INTERVALS = 256
TYPICAL_QUANTILE = 0.99  # of the records' durations and ends, which leaves out those of a wrong clock
MAX_INCOMPLETE_END = 5 * MINUTE  # of a log; flows that went on beyond it are missing from at most so much


class Playback:
    """Takes records in any order, and gives batches. `interval` is in nanoseconds."""

    def __init__(self, decoder: FrameDecoder, interval: int, direction: str) -> None:
        self.played_until = 0
        self.latest_end = self.timeout = 0  # typical values among the latest records
        self._decoder, self._interval, self._direction = decoder, interval, direction
        self._spool, self._active = Spool(), NO_RECORDS  # the latter have begun, and have packets left
        self._first_end = LATEST_TIME  # before it, the log has only those flows that lasted into its time

    def add(self, parsed: Parsed) -> Batch:
        """Take a part of a log, and return a batch without entries that tells of its other rows."""
        records, skipped = parsed.records, parsed.skipped.copy()
        if self._direction != "both":
            is_wanted = records["is_outgoing"] == (self._direction == "out")
            skipped += Counter(other_direction=int(records["packets"] @ ~is_wanted))
            records = take_records(records, is_wanted)
        if len(records):
            self.latest_end = int(np.quantile(records["end"], TYPICAL_QUANTILE, method="higher"))
            self.timeout = int(np.quantile(records["end"] - records["start"], TYPICAL_QUANTILE))
            self._first_end = min(self._first_end, int(records["end"].min()))
            # A record that comes after its time has been played is delayed, so that it keeps its rate.
            delay = (self.played_until - records["start"]).clip(0)
            records["start"] += delay
            records["end"] += delay
            self._spool.add(records)
        batch = Batch.empty(skipped)
        batch.input_warnings = parsed.warnings
        return batch

    def play(self, until: int = LATEST_TIME) -> Iterator[Batch]:
        """Yield the traffic before this time. Without one, the log has ended."""
        complete_until = (
            self.latest_end - min(self.timeout, MAX_INCOMPLETE_END) if until == LATEST_TIME else until
        )
        interval = self._interval
        while True:
            first, crowded_from = self._spool.next_starts(BATCH_RECORDS)
            begin = (
                self.played_until
                if len(self._active)
                else max(first // interval * interval, self.played_until)
            )
            intervals = min(
                BATCH_RECORDS // (len(self._active) + 1),
                MAX_BATCH_INTERVALS,
                (crowded_from - begin) // interval,
            )
            end = min(begin + max(intervals, 1) * interval, until // interval * interval)
            if end <= begin:
                return
            self._active = join_records([self._active, self._spool.take_before(end)])
            for part_end in self._part_ends(begin, end):
                batch = self._batch(self._active, begin, part_end)
                batch.complete_between = self._first_end, complete_until
                self._active = take_records(self._active, self._active["end"] >= part_end)
                self.played_until = begin = part_end
                yield batch

    def held(self) -> np.ndarray:
        """Return the records that have packets left. With `played_until`, that is all the state to save."""
        return join_records([self._active, self._spool.contents()])

    def restore(self, held: np.ndarray, played_until: int) -> None:
        self.played_until, self._first_end = played_until, 0 if played_until else LATEST_TIME
        self._spool.add(held)

    def close(self) -> None:
        self._spool.close()

    def _part_ends(self, begin: int, end: int) -> list[int]:
        """Divide a time into parts that each give about a batch's worth of entries."""
        entries = int(self._entry_counts(self._active, begin, end)[1].sum())
        step = (
            max((end - begin) // self._interval // (entries // (2 * BATCH_RECORDS) + 1), 1) * self._interval
        )
        return [*range(begin + step, end, step), end]

    def _entry_counts(self, records: np.ndarray, begin: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each record's first interval in this time, and its number of intervals."""
        firsts = np.maximum(records["start"], begin) // self._interval
        return firsts, (np.minimum(records["end"], end - 1) // self._interval + 1 - firsts).clip(0)

    def _batch(self, records: np.ndarray, begin: int, end: int) -> Batch:
        firsts, counts = self._entry_counts(records, begin, end)
        which = np.repeat(np.arange(len(records)), counts)
        opens = (
            firsts[which] + np.arange(len(which)) - np.repeat(np.cumsum(counts) - counts, counts)
        ) * self._interval
        start, stop, packets = (records[name][which] for name in ("start", "end", "packets"))
        # Each record rounds with an offset of its own, so that small ones do not all send in the same interval.
        phase = ((records["low"][which] + start.view(np.uint64)) * GOLDEN >> np.uint64(40)) * 2.0**-24

        def sent_before(time: np.ndarray) -> np.ndarray:
            progress = (time - start) / np.maximum(stop - start, 1)
            return np.where(
                time > stop, packets, np.floor(packets * progress.clip(0, 1) + phase).clip(0, packets)
            )

        weight = sent_before(opens + self._interval) - sent_before(opens)
        # Headers are sampled by tick, so the entries of long flows must not all lie in an interval's first tick.
        time = np.clip(opens + (phase * self._interval).astype(np.int64), start, stop)
        order = np.flatnonzero(weight > 0)
        order = order[np.argsort(time[order], kind="stable")]
        rows, frames = take_records(records, which[order]), Frames.allocate(len(order))
        frames.time[:], frames.link[:] = time[order], FROM_FIELDS
        addresses = (rows[name].copy() for name in ("high", "low", "to_high", "to_low"))
        transport = (
            rows[name].astype(np.int64) for name in ("protocol", "source_port", "destination_port", "flags")
        )
        fields = FlowFields._make([*addresses, rows["bytes"] / rows["packets"], *transport])
        columns = {"rate": rows["rate"].astype(float)}
        if self._decoder.labels:
            columns |= {name: rows[name].copy() for name in EXPORTER}
            columns |= {name: rows[name].astype(np.int64) for name in LINK_LABELS}
        elif self._decoder.sampler:
            columns |= {name: rows[name] for name in PLACE_LABELS}
        samples = Samples(frames, fields, weight[order], columns, rows["packets"])
        return samples.to_batch(np.empty(0, np.uint8), self._decoder)
