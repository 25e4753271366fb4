"""Works out what flow records mean: how many packets are new in each direction, and over what time they were sent.

Live exports and flow logs share this. They differ only in where the packets are then placed in time, which
`arrivals.py` and `logs/playback.py` decide.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import Batch, InputWarning
from netdensest.capture.flows.counters import ESTIMATED, PACKETS, Counters
from netdensest.capture.flows.exporters import RateOrigin
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.long_flows import MIN_LONG_FLOW_SECONDS, LongFlowTable, Timing
from netdensest.capture.flows.rates import EGRESS, INGRESS, stated_rates
from netdensest.capture.flows.records import FlowRecords, directions, flow_keys
from netdensest.capture.flows.roles import Role
from netdensest.capture.flows.samples import Samples
from netdensest.capture.flows.scaling import RecordContext, Scaling
from netdensest.capture.labels import EXPORTER, LINK_LABELS
from netdensest.settings.units import SECOND

MAX_INGRESS_INTERFACES = 1 << 14  # remembered in order to notice flows that are exported twice
MAX_EXACT_COUNT = 2.0**53  # a float64 holds every integer up to here; `Samples` rejects such a count
BOTH_DIRECTIONS = InputWarning(
    "both_directions",
    "flows are exported both where they enter and where they leave, and count twice; --direction in keeps the first",
)
# Rows of start, end, seconds per unit, and the modulus at which the values wrap. Later rows override earlier ones.
CLOCKS = [
    (Role.START_UPTIME, Role.END_UPTIME, 1e-3, 2**32),
    (Role.START_MILLISECONDS, Role.EVENT_MILLISECONDS, 1e-3, 2**63),  # a firewall's
    (Role.START_SECONDS, Role.END_SECONDS, 1.0, 2**32),
    (Role.START_NTP, Role.END_NTP, 2.0**-32, 2**63),
    (Role.START_MILLISECONDS, Role.END_MILLISECONDS, 1e-3, 2**63),
]
DURATIONS = (Role.DURATION_MILLISECONDS, 1e-3), (Role.DURATION_MICROSECONDS, 1e-6)


class Interpretation(NamedTuple):
    """What some flow records mean. Every array has one entry per record."""

    # The forward direction and, if any record is a biflow, the reverse. The weights are new packets, scaled.
    directions: list[Samples]
    timing: Timing
    diagnostics: Batch  # has no entries, but the skipped packets and the warnings


class RecordInterpreter:
    """Interprets the records of one input, which it must be given in the order of their export."""

    def __init__(self, scaling: Scaling, direction: str, problems: Counter[str]) -> None:
        self._scaling, self._direction, self._problems = scaling, direction, problems
        self._long_flows, self._has_long_flows = LongFlowTable(), False
        self._ingresses = np.empty(0, np.uint64)  # hashes of the interfaces that report what comes in

    def __call__(
        self, records: FlowRecords, contexts: list[RecordContext], context: np.ndarray
    ) -> Interpretation:
        """Interpret some records. `context` has each record's index in `contexts`."""
        values, diagnostics = records.values, Batch.empty()
        counters, arrival = Counters.of(values), records.time / SECOND
        timing = Timing(
            arrival,
            *_starts_and_durations(values, arrival),
            lead=np.zeros(len(values)),
            continues=np.zeros(len(values), bool),
        )
        self._problems["bad_times"] += int((timing.seconds < 0).sum())
        if estimated := counters.estimate_packets():
            diagnostics.input_warnings[ESTIMATED] += estimated
        if (
            counters.counter_type.any()
            or self._has_long_flows
            or timing.seconds.max() >= MIN_LONG_FLOW_SECONDS
        ):
            self._has_long_flows = True
            keys = flow_keys(values, *records.exporter, *records.source, *records.destination)
            self._problems["forgotten_flows"] += self._long_flows.reconcile(keys, counters, timing)

        scale = self._rates(records, contexts, context, timing.seconds, diagnostics.input_warnings)
        if values.has(Role.NAT_EVENT, Role.FIREWALL_EVENT):  # events are never sampled
            is_event = np.maximum(values[Role.NAT_EVENT], values[Role.FIREWALL_EVENT]) != ABSENT
            scale[is_event & (counters.counts[:, PACKETS] == ABSENT)] = 1
        is_wanted = self._is_wanted(values, records.exporter[1], diagnostics.input_warnings)
        scaled = []
        for samples in directions(records, counters.counts, {"rate": scale} | _labels(records)):
            packets = (samples.weight * scale).round().clip(max=MAX_EXACT_COUNT)
            diagnostics.skipped += Counter(other_direction=int(packets @ ~is_wanted))
            scaled.append(samples._replace(weight=packets * is_wanted))
        return Interpretation(scaled, timing, diagnostics)

    def _rates(
        self,
        records: FlowRecords,
        contexts: list[RecordContext],
        context_indices: np.ndarray,
        seconds: np.ndarray,
        input_warnings: Counter[InputWarning],
    ) -> np.ndarray:
        """Return each record's sampling rate, and update each exporter's timeout from the durations in `seconds`."""
        scale, order = np.empty(len(seconds)), np.argsort(context_indices, kind="stable")
        for context, indices in zip(
            contexts, np.split(order, np.bincount(context_indices).cumsum()), strict=False
        ):
            if not len(indices):
                continue
            values = records.values if len(indices) == len(order) else records.values.take(indices)
            rates_by_origin: list[tuple[RateOrigin, np.ndarray]] = [("record", stated_rates(values))]
            if context.header_rate:
                rates_by_origin.append(("header", np.full(len(values), context.header_rate)))
            for rates in (context.rates, context.exporter_rates):
                if rates and rates.by_scope and not rates_by_origin[-1][1].all():
                    rates_by_origin.append(("options", rates.for_records(values, context.number)))
            is_sampled = np.maximum(values[Role.SAMPLER], values[Role.SEQUENCE]) > 0
            scale[indices] = self._scaling.rates(
                context.exporter, rates_by_origin, is_sampled, records.time[indices], input_warnings
            )
            context.exporter.note_timeout(float(seconds[indices].max()))
        return scale

    def _is_wanted(
        self, values: Values, exporter: np.ndarray, input_warnings: Counter[InputWarning]
    ) -> np.ndarray:
        """Return a mask of the records that the setting `direction` keeps.

        With "both", it warns of egress records whose input interface also reports ingress records, because those
        flows count twice.
        """
        direction = values[Role.DIRECTION]
        if self._direction != "both":
            return direction != (EGRESS if self._direction == "in" else INGRESS)
        if values.has(Role.DIRECTION) and values.has(Role.INTERFACE):
            ingress = exporter << np.uint64(32) ^ values[Role.INTERFACE].clip(0).astype(np.uint64)
            if len(new := ingress[(direction == INGRESS) & ~np.isin(ingress, self._ingresses)]):
                self._ingresses = np.union1d(self._ingresses, new)[:MAX_INGRESS_INTERFACES]
            if twice := int(np.isin(ingress[direction == EGRESS], self._ingresses).sum()):
                input_warnings[BOTH_DIRECTIONS] += twice
        return np.ones(len(values), bool)


def _starts_and_durations(values: Values, arrival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's start by its exporter's clock, and its duration, both in seconds.

    That clock need not be correct, because only differences of its times are used. An unknown start is NaN, an
    unknown duration is 0, and a flow that ends before it starts has a negative duration.
    """
    starts, seconds = np.full(len(values), np.nan), np.zeros(len(values))
    for role, unit in DURATIONS:
        if values.has(role):
            seconds = np.where(values[role] > 0, values[role] * unit, seconds)
    if values.has(Role.START_AGO):  # microseconds before the export
        ago, is_given = values[Role.START_AGO] * 1e-6, values[Role.START_AGO] != ABSENT
        starts = np.where(is_given, arrival - ago, starts)
        is_given &= (values[Role.END_AGO] != ABSENT) | (seconds == 0)
        seconds = np.where(is_given, ago - values[Role.END_AGO].clip(0) * 1e-6, seconds)
    for start, end, unit, modulus in CLOCKS:
        if values.has(start):
            has_start = values[start] > (ABSENT if start == Role.START_UPTIME else 0)
            starts = np.where(has_start, values[start] * unit, starts)
        if values.has(start) and values.has(end):
            elapsed = (values[end] - values[start]) & (modulus - 1)
            is_given = has_start & (values[end] > 0)
            seconds = np.where(is_given, np.where(elapsed < modulus // 2, elapsed * unit, -1), seconds)
    return starts, seconds


def _labels(records: FlowRecords) -> dict[str, np.ndarray]:
    """Return the columns by which watches and questions select entries."""
    values = records.values
    is_outgoing = (values[Role.DIRECTION] == EGRESS).astype(np.int64)
    interfaces = values[Role.INTERFACE], values[Role.EGRESS_INTERFACE]
    columns = *records.exporter, values[Role.VLAN].clip(0), *interfaces, is_outgoing
    return dict(zip((*EXPORTER, *LINK_LABELS), columns, strict=True))
