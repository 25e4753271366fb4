"""Gives the records of flow logs to the interpreter of live exports, and makes `TimedFlow`s of its results."""

from collections import Counter

import numpy as np

from netdensest.capture.batch import Batch, InputWarning
from netdensest.capture.flows.exporters import Exporters
from netdensest.capture.flows.hops import HopCheck, header_keys, separates_exporters
from netdensest.capture.flows.interpreter import RecordInterpreter
from netdensest.capture.flows.records import FlowRecords
from netdensest.capture.flows.samples import FROM_FIELDS, MAX_WEIGHT, Samples
from netdensest.capture.flows.scaling import RecordContext, Scaling
from netdensest.capture.labels import EXPORTER, LINK_LABELS
from netdensest.capture.logs.records import (
    EMPTY,
    MALFORMED,
    NO_FLOWS,
    NOT_ALLOWED,
    USED,
    LogPart,
    TimedFlow,
    join_flows,
    take_flows,
)
from netdensest.capture.prefix_set import prefix_set
from netdensest.kernels.hashing import combined
from netdensest.settings import Settings
from netdensest.settings.units import DAY, SECOND

MAX_DURATION = 7 * DAY  # a longer one comes from a wrong clock, and the flow is placed in its last week
MIN_RATE_RECORDS = 32  # if so many scaled counts have a common divisor, that is their sampling rate
MAX_INFERRED_RATE = 2**31  # caps that divisor, so that it fits the field "rate"
MAX_FLOW_BYTES = 2.0**60  # caps a flow's bytes, so that they fit the field "bytes"
MAX_CHECKED_FLOWS = 4096  # of a part, are looked at for flows that were logged twice
SKIPPED_OUTCOMES = MALFORMED, EMPTY, NOT_ALLOWED  # such a row also counts as one skipped packet
LOGGED_TWICE = InputWarning(
    "several_hops",
    "some flows are logged both where they leave one interface and where they reach another, and count twice; "
    "--direction in keeps the latter, if the log states directions",
)


class LogInterpreter:
    """Interprets the parts of one input's logs, and adds the outcome of each row to `rows`."""

    def __init__(self, settings: Settings, scaling: Scaling, rows: Counter[str]) -> None:
        problems: Counter[str] = Counter()  # they are about exports, and say little about a log
        self.rows, self._exporters = rows, Exporters(problems)
        self._interpret = RecordInterpreter(scaling, settings.direction, problems)
        self._allowed = prefix_set(tuple(settings.exporters)) if settings.exporters else None
        self._check_exporters = None if separates_exporters(settings) else HopCheck()
        self._check_observers = HopCheck(LOGGED_TWICE, min_repeats=1)

    def __call__(self, part: LogPart) -> tuple[np.ndarray, Batch]:
        """Return the part's flows, and a batch without entries that has its skipped packets and its warnings."""
        records, unused = part.records, part.unused.copy()
        if records and self._allowed and records.exporter[0].any():
            is_allowed = self._allowed.contains(*records.exporter)
            records, unused[NOT_ALLOWED] = records.only(is_allowed), int((~is_allowed).sum())
        self.rows += unused + Counter({USED: len(records.time) if records else 0})
        diagnostics = Batch.empty(+Counter({outcome: unused[outcome] for outcome in SKIPPED_OUTCOMES}))
        diagnostics.input_warnings += part.warnings
        if not records:
            return NO_FLOWS, diagnostics

        exporters = combined(*records.exporter)
        directions, timing, found = self._interpret(records, *self._contexts(records, exporters))
        diagnostics.skipped += found.skipped
        diagnostics.input_warnings += found.input_warnings
        length = (timing.seconds.clip(0, MAX_DURATION / SECOND) * SECOND).round().astype(np.int64)
        both = [
            _timed(each, (records.time - length).clip(0), records.time, diagnostics) for each in directions
        ]
        if part.observers is not None:
            diagnostics.input_warnings += _logged_twice(self._check_observers, both[0], part.observers)
        elif self._check_exporters and len(self._exporters.known) > 1:
            diagnostics.input_warnings += _logged_twice(self._check_exporters, both[0], exporters)
        flows = join_flows(
            [each if each["packets"].all() else take_flows(each, each["packets"] > 0) for each in both]
        )
        if part.is_scaled and len(flows) >= MIN_RATE_RECORDS:
            flows["rate"] = np.maximum(flows["rate"], min(np.gcd.reduce(flows["packets"]), MAX_INFERRED_RATE))
        return flows, diagnostics

    def _contexts(
        self, records: FlowRecords, exporters: np.ndarray
    ) -> tuple[list[RecordContext], np.ndarray]:
        """Return a context for each exporter, and each record's index among those."""
        _, firsts, which = np.unique(exporters, return_index=True, return_inverse=True)
        senders = zip(*(column[firsts].tolist() for column in (*records.exporter, records.time)), strict=True)
        return [RecordContext(self._exporters.note_datagram(*sender)) for sender in senders], which


def _timed(samples: Samples, start: np.ndarray, end: np.ndarray, diagnostics: Batch) -> np.ndarray:
    """Return a flow for each sample. One that cannot be used has no packets, and is counted as skipped."""
    has_source, is_sane = samples.frames.link == FROM_FIELDS, samples.weight <= MAX_WEIGHT
    diagnostics.skipped += Counter(
        {"not_ip": int(samples.weight @ (is_sane & ~has_source)), MALFORMED: int((~is_sane).sum())}
    )
    packets = samples.weight * (has_source & is_sane)
    columns = samples.fields._asdict() | {"start": start, "end": end, "packets": packets}
    columns["bytes"] = (columns.pop("size") * packets).round().clip(max=MAX_FLOW_BYTES)
    columns |= {name: samples.columns[name] for name in (*EXPORTER, *LINK_LABELS, "rate")}
    flows = np.empty(len(packets), TimedFlow)
    for name, column in columns.items():
        if TimedFlow[name].itemsize < column.itemsize:
            limits = np.iinfo(TimedFlow[name])
            column = column.clip(limits.min, limits.max)
        flows[name] = column
    return flows


def _logged_twice(check: HopCheck, flows: np.ndarray, observers: np.ndarray) -> Counter[InputWarning]:
    """Return the warnings for flows that several observers have logged, from a sample of a part's flows.

    The sample is chosen by the flows' keys, so a flow is in it wherever it was logged.
    """
    keys = header_keys(flows)
    indices = np.flatnonzero(flows["packets"] > 0)
    if len(indices) > MAX_CHECKED_FLOWS:
        indices = indices[
            keys[indices] >> np.uint64(8) & np.uint64(0xFFFF) < 0x10000 * MAX_CHECKED_FLOWS / len(indices)
        ]
    return check(keys[indices], observers[indices].astype(np.uint32))
