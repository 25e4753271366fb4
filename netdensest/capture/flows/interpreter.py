"""Works out what flow records mean: how many packets are new, and over what time they were sent.

A record is timed by its arrival, which no exporter's clock can upset. From there it is spread over as long a time
as it covers, so a flow that is exported once a minute becomes a steady stream, one active timeout late.
"""

from collections import Counter

import numpy as np

from netdensest.capture.batch import Batch, InputWarning
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows import records
from netdensest.capture.flows.counters import ESTIMATED, PACKETS, Counters
from netdensest.capture.flows.exporters import RateOrigin
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.hops import EXPORTER_HASH
from netdensest.capture.flows.long_flows import MIN_LONG_FLOW_SECONDS, LongFlowTable, Timing
from netdensest.capture.flows.netflow import Records
from netdensest.capture.flows.rates import EGRESS, INGRESS, stated_rates
from netdensest.capture.flows.roles import Role
from netdensest.capture.flows.scaling import Scaling
from netdensest.capture.flows.times import starts_and_durations
from netdensest.capture.labels import EXPORTER, LINK_LABELS
from netdensest.kernels.hashing import GOLDEN
from netdensest.settings.units import SECOND

MAX_SPREAD_SECONDS = 300.0  # of a record that covers more, only this much is recent enough to count
MAX_INGRESS_INTERFACES = 1 << 14  # remembered in order to notice flows that are exported twice
MAX_EXACT_COUNT = 2.0**53  # a float64 holds every integer up to here; `Samples` rejects such a count
BOTH_DIRECTIONS = InputWarning(
    "both_directions",
    "flows are exported both where they enter and where they leave, and count twice; --direction in keeps the first",
)


class RecordInterpreter:
    """Turns the values of NetFlow and IPFIX records into a batch of weighted entries."""

    def __init__(
        self,
        decoder: FrameDecoder,
        scaling: Scaling,
        direction: str,
        problems: Counter[str],
        *,
        spreads: bool,
    ) -> None:
        """With `spreads`, records are prepared for `FlowSpreader`. Without it, each counts in full on arrival."""
        self._decoder, self._scaling, self._direction, self._problems = decoder, scaling, direction, problems
        self._spreads, self._long_flows = spreads, LongFlowTable()
        self._has_long_flows = False
        self._ingresses = np.empty(0, np.uint64)  # hashes of the interfaces that report what comes in

    def __call__(self, data: np.ndarray, found: Records) -> Batch:
        """Return the records as a batch, weighted by their new packets times their sampling rate."""
        values, diagnostics = found.values, Batch.empty()
        source, destination = records.addresses(data, values, inner=len(self._decoder.ports) > 0)
        addresses = [(context.exporter.high, context.exporter.low) for context in found.contexts]
        exporter = np.array(addresses, np.uint64).T[:, found.context]  # two rows: the high and the low halves
        counters, arrival = Counters.of(values), found.time / SECOND
        timing = Timing(
            arrival,
            *starts_and_durations(values, arrival),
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
            keys = records.flow_keys(values, *exporter, *source, *destination)
            self._problems["forgotten_flows"] += self._long_flows.reconcile(keys, counters, timing)

        scale = self._rates(found, timing.seconds, diagnostics.input_warnings)
        if values.has(Role.NAT_EVENT, Role.FIREWALL_EVENT):  # events are never sampled
            is_event = np.maximum(values[Role.NAT_EVENT], values[Role.FIREWALL_EVENT]) != ABSENT
            scale[is_event & (counters.counts[:, PACKETS] == ABSENT)] = 1
        is_wanted = self._is_wanted(values, exporter[1], diagnostics.input_warnings)
        recent_share = (
            MAX_SPREAD_SECONDS / np.maximum(timing.seconds, MAX_SPREAD_SECONDS) if self._spreads else 1.0
        )

        batches = [diagnostics]
        hashes = np.array([context.exporter.hash for context in found.contexts], np.uint32)[found.context]
        for samples in records.directions(
            values,
            (source, destination),
            counters.counts,
            found.time,
            self._spread_columns(found, timing, source[1])
            | {"rate": scale, EXPORTER_HASH: hashes}
            | self._labels(values, exporter),
        ):
            whole = (samples.weight * scale).round().clip(max=MAX_EXACT_COUNT)
            kept = np.where(whole < MAX_EXACT_COUNT, (whole * recent_share).round(), whole) * is_wanted
            diagnostics.skipped += Counter(
                other_direction=int(whole @ ~is_wanted), long_flow=int((whole - kept) @ is_wanted)
            )
            batches.append(samples._replace(weight=kept).to_batch(data, self._decoder))
        return Batch.join(batches)

    def _spread_columns(self, found: Records, timing: Timing, source: np.ndarray) -> dict[str, np.ndarray]:
        """Return two columns of nanoseconds: `lead` is the delay before spreading, and `span` is its length.

        A flow that is shorter than its exporter's period may have been anywhere between the last two bursts. A hash
        of `source`, the low half of its address, chooses where.
        """
        if not self._spreads:
            return {}
        span = timing.seconds.clip(0, MAX_SPREAD_SECONDS) * SECOND
        lead = timing.lead.clip(0, MAX_SPREAD_SECONDS) * SECOND
        if found.period.any():
            is_timed = ~np.isnan(timing.start) | (span > 0)
            span = np.where(is_timed, span, found.period)
            phase = (source * GOLDEN >> np.uint64(40)) * 2.0**-24
            lead = np.where(timing.continues, lead, phase * (found.period - span).clip(0))
        return {"span": span.astype(np.int64), "lead": lead.astype(np.int64)}

    def _labels(self, values: Values, exporter: np.ndarray) -> dict[str, np.ndarray]:
        """Return the columns by which watches and questions select entries, if they are needed."""
        if not self._decoder.takes_labels:
            return {}
        is_outgoing = (values[Role.DIRECTION] == EGRESS).astype(np.int64)
        interfaces = values[Role.INTERFACE], values[Role.EGRESS_INTERFACE]
        columns = *exporter, values[Role.VLAN].clip(0), *interfaces, is_outgoing
        return dict(zip((*EXPORTER, *LINK_LABELS), columns, strict=True))

    def _rates(
        self, found: Records, seconds: np.ndarray, input_warnings: Counter[InputWarning]
    ) -> np.ndarray:
        """Return each record's sampling rate, and update each exporter's timeout from the durations in `seconds`."""
        scale, order = np.empty(len(seconds)), np.argsort(found.context, kind="stable")
        for context, indices in zip(
            found.contexts, np.split(order, np.bincount(found.context).cumsum()), strict=False
        ):
            if not len(indices):
                continue
            values = found.values if len(indices) == len(order) else found.values.take(indices)
            rates_by_origin: list[tuple[RateOrigin, np.ndarray]] = [("record", stated_rates(values))]
            if context.header_rate:
                rates_by_origin.append(("header", np.full(len(values), context.header_rate)))
            for rates in (context.rates, context.exporter_rates):
                if rates and rates.by_scope and not rates_by_origin[-1][1].all():
                    rates_by_origin.append(("options", rates.for_records(values, context.number)))
            is_sampled = np.maximum(values[Role.SAMPLER], values[Role.SEQUENCE]) > 0
            scale[indices] = self._scaling.rates(
                context.exporter, rates_by_origin, is_sampled, found.time[indices], input_warnings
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
        if values.has(Role.DIRECTION):
            ingress = exporter << np.uint64(32) ^ values[Role.INTERFACE].clip(0).astype(np.uint64)
            if len(new := ingress[(direction == INGRESS) & ~np.isin(ingress, self._ingresses)]):
                self._ingresses = np.union1d(self._ingresses, new)[:MAX_INGRESS_INTERFACES]
            if twice := int(np.isin(ingress[direction == EGRESS], self._ingresses).sum()):
                input_warnings[BOTH_DIRECTIONS] += twice
        return np.ones(len(values), bool)
