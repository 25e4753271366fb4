"""Sorts any number of flow records by their start, in bounded memory.

Records are gathered into sorted runs, which go to temporary files. They are then taken from all runs in order of time.
"""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.capture.logs.records import TimedFlow, join_flows, take_flows, time_order
from netdensest.errors import InputError

RUN_RECORDS = 1 << 16  # that are sorted in memory
INDEX_STEP = 256  # the start of one record in so many is kept in memory
FILE_BYTES = 256 << 20  # a file is deleted when all its runs have been taken


@dataclass
class _Run:
    """Sorted records, in a file or else in `records`."""

    index: np.ndarray  # the start of one record in `INDEX_STEP`
    size: int
    first: int  # the start of the first record that has not been taken
    records: np.ndarray | None = None
    file: IO[bytes] | None = None
    offset: int = 0
    taken: int = 0

    def read(self, end: int) -> np.ndarray:
        """Return the records that have not been taken, up to this index."""
        if self.records is not None:
            return self.records[self.taken : end]
        assert self.file
        size, count = TimedFlow.itemsize, min(end, self.size) - self.taken
        return np.frombuffer(
            os.pread(self.file.fileno(), count * size, self.offset + self.taken * size), TimedFlow
        )


class Spool:
    """A priority queue of flow records by their start, which is filled and emptied many records at a time."""

    def __init__(self) -> None:
        self._unsorted: list[np.ndarray] = []
        self._unsorted_count = 0
        self._runs: list[_Run] = []
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return self._unsorted_count + sum(run.size - run.taken for run in self._runs)

    def add(self, records: np.ndarray) -> None:
        self._unsorted.append(records)
        self._unsorted_count += len(records)
        if self._unsorted_count >= RUN_RECORDS:
            self._sort()

    def next_starts(self, count: int) -> tuple[int, int]:
        """Return the earliest start, and a time before which about `count` records start. Either may be LATEST_TIME."""
        self._sort()
        steps = count // INDEX_STEP
        runs = sorted(self._runs, key=lambda run: run.first)[: steps + 1]
        marks = np.sort(
            [mark for run in runs for mark in run.index[run.taken // INDEX_STEP :][: steps + 1].tolist()]
        )
        count_reached_at = int(marks[steps]) if len(marks) > steps else LATEST_TIME
        return runs[0].first if runs else LATEST_TIME, count_reached_at

    def take_before(self, time: int) -> Iterator[np.ndarray]:
        """Remove and yield the records that start before this time, a part at a time. None may be added meanwhile."""
        self._sort()
        for run in (run for run in self._runs if run.first < time):
            records = run.read(int(run.index.searchsorted(time)) * INDEX_STEP + 1)
            count = int(records["start"].searchsorted(time))
            run.taken += count
            run.first = int(records["start"][count]) if count < len(records) else LATEST_TIME
            yield records[:count]
        self._keep([run for run in self._runs if run.taken < run.size])

    def contents(self) -> Iterator[np.ndarray]:
        yield from self._unsorted
        yield from (run.read(run.size) for run in self._runs)

    def close(self) -> None:
        self._keep([])

    def _keep(self, runs: list[_Run]) -> None:
        """Keep only these runs, and close the files that none of them is in."""
        for file in {run.file for run in self._runs} - {run.file for run in runs}:
            if file:
                file.close()
        self._runs = runs

    def _sort(self) -> None:
        if not self._unsorted_count:
            return
        records, self._unsorted, self._unsorted_count = join_flows(self._unsorted), [], 0
        records = take_flows(records, time_order(records["start"]))
        run = _Run(records["start"][::INDEX_STEP].copy(), len(records), int(records["start"][0]), records)
        if len(records) + sum(each.size for each in self._runs if not each.file) > RUN_RECORDS:
            self._write(run, records)
        self._runs.append(run)

    def _write(self, run: _Run, records: np.ndarray) -> None:
        try:
            if not self._file or self._file.closed or self._file.tell() > FILE_BYTES:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115  # `_keep` closes it
            run.records, run.file, run.offset = None, self._file, self._file.tell()
            self._file.write(records.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot sort the flow records in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with more space"
            ) from None
