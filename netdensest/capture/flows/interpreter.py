"""What flow records mean: how many packets are new, and over what time they were sent.

A record is placed by its arrival, which no exporter's clock can upset. From there it is played out over as long a
time as it covers, so a flow that is exported once a minute becomes a steady stream, one timeout late.
"""

from collections import Counter

import numpy as np

from netdensest.capture.batch import Batch, Doubt
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows import records
from netdensest.capture.flows.continuity import LONG, Continuity, Timing
from netdensest.capture.flows.counters import PACKETS, USUAL_PACKET, Counters
from netdensest.capture.flows.exporters import Origin
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.netflow import Records
from netdensest.capture.flows.rates import EGRESS, stated
from netdensest.capture.flows.roles import Role
from netdensest.capture.flows.scaling import Scaling
from netdensest.capture.flows.times import starts_and_durations
from netdensest.capture.labels import EXPORTER, PLACE
from netdensest.kernels.hashing import GOLDEN
from netdensest.settings.units import SECOND

LONGEST_PLAY = 300.0  # seconds; of a record that covers more, only so much is news of the present
MOST_INGRESSES = 1 << 14
ESTIMATED = Doubt(
    "estimated_packets",
    f"some flow records count bytes but no packets, so these are estimated at {USUAL_PACKET} bytes each; "
    "have the exporter send packet counts",
)
BOTH_DIRECTIONS = Doubt(
    "both_directions",
    "flows are exported both where they enter and where they leave, and count twice; --direction in keeps the first",
)


class Interpreter:
    def __init__(
        self, decoder: FrameDecoder, scaling: Scaling, direction: str, problems: Counter[str], *, plays: bool
    ) -> None:
        """Unless it `plays` records out, each counts in full at its arrival."""
        self._decoder, self._scaling, self._direction, self._problems = decoder, scaling, direction, problems
        self._plays, self._continuity = plays, Continuity()
        self._has_long_flows = False
        self._ingresses = np.empty(0, np.uint64)  # hashes of the interfaces that report what comes in

    def __call__(self, data: np.ndarray, found: Records) -> Batch:
        values, remarks = found.values, Batch.empty()
        ends = records.addresses(data, values, inner=len(self._decoder.ports) > 0)
        exporter = np.array([(s.exporter.high, s.exporter.low) for s in found.settings], np.uint64).T[
            :, found.setting
        ]
        counters, arrival = Counters.of(values), found.time / SECOND
        timing = Timing(
            arrival,
            *starts_and_durations(values, arrival),
            np.zeros(len(values)),
            np.zeros(len(values), bool),
        )
        self._problems["bad_times"] += int((timing.seconds < 0).sum())
        if estimated := counters.estimate_packets():
            remarks.doubts[ESTIMATED] += estimated
        if counters.manner.any() or self._has_long_flows or timing.seconds.max() >= LONG:
            self._has_long_flows = True
            keys = records.flow_keys(values, *exporter, *ends[0], *ends[1])
            self._problems["forgotten_flows"] += self._continuity.reconcile(keys, counters, timing)

        scale = self._rates(found, timing.seconds, remarks.doubts)
        if values.has(Role.NAT_EVENT, Role.FIREWALL_EVENT):  # events are never sampled
            is_event = np.maximum(values[Role.NAT_EVENT], values[Role.FIREWALL_EVENT]) != ABSENT
            scale[is_event & (counters.counts[:, PACKETS] == ABSENT)] = 1
        is_wanted = self._is_wanted(values, exporter[1], remarks.doubts)
        recent = LONGEST_PLAY / np.maximum(timing.seconds, LONGEST_PLAY) if self._plays else 1.0

        batches = [remarks]
        for samples in records.directions(
            values,
            ends,
            counters.counts,
            found.time,
            self._columns(found, timing, ends[0][1]) | {"rate": scale} | self._labels(values, exporter),
        ):
            whole = (samples.weight * scale).round().clip(max=2.0**53)
            kept = np.where(whole < 2.0**53, (whole * recent).round(), whole) * is_wanted
            remarks.skipped += Counter(
                other_direction=int(whole @ ~is_wanted), long_flow=int((whole - kept) @ is_wanted)
            )
            batches.append(samples._replace(weight=kept).to_batch(data, self._decoder))
        return Batch.join(batches)

    def _columns(self, found: Records, timing: Timing, source: np.ndarray) -> dict[str, np.ndarray]:
        """A flow that is shorter than its exporter's bursts are apart may have been anywhere between the last two."""
        if not self._plays:
            return {}
        span = timing.seconds.clip(0, LONGEST_PLAY) * SECOND
        lead = timing.lead.clip(0, LONGEST_PLAY) * SECOND
        if found.period.any():
            is_timed = ~np.isnan(timing.start) | (span > 0)
            span = np.where(is_timed, span, found.period)
            place = (source * GOLDEN >> np.uint64(40)) * 2.0**-24
            lead = np.where(timing.goes_on, lead, place * (found.period - span).clip(0))
        return {"span": span.astype(np.int64), "lead": lead.astype(np.int64)}

    def _labels(self, values: Values, exporter: np.ndarray) -> dict[str, np.ndarray]:
        if not self._decoder.labels:
            return {}
        place = values[Role.VLAN].clip(0), values[Role.INTERFACE], values[Role.EGRESS_INTERFACE]
        columns = *exporter, *place, (values[Role.DIRECTION] == EGRESS).astype(np.int64)
        return dict(zip((*EXPORTER, *PLACE), columns, strict=True))

    def _rates(self, found: Records, seconds: np.ndarray, doubts: Counter[Doubt]) -> np.ndarray:
        scale, order = np.empty(len(seconds)), np.argsort(found.setting, kind="stable")
        for setting, places in zip(
            found.settings, np.split(order, np.bincount(found.setting).cumsum()), strict=False
        ):
            if not len(places):
                continue
            values = found.values if len(places) == len(order) else found.values.take(places)
            claims: list[tuple[Origin, np.ndarray]] = [("record", stated(values))]
            if setting.header_rate:
                claims.append(("header", np.full(len(values), setting.header_rate)))
            for rates in (setting.rates, setting.other_rates):
                if rates and rates.by_scope and not claims[-1][1].all():
                    claims.append(("options", rates.applying(values, setting.number)))
            is_sampled = np.maximum(values[Role.SAMPLER], values[Role.SEQUENCE]) > 0
            scale[places] = self._scaling.rates(
                setting.exporter, claims, is_sampled, found.time[places], doubts
            )
            setting.exporter.note_timeout(float(seconds[places].max()))
        return scale

    def _is_wanted(self, values: Values, exporter: np.ndarray, doubts: Counter[Doubt]) -> np.ndarray:
        """Flows that came in on one interface and are reported in both directions are the same flows."""
        direction = values[Role.DIRECTION]
        if self._direction != "both":
            return direction != (EGRESS if self._direction == "in" else 0)
        if values.has(Role.DIRECTION):
            ingress = exporter << np.uint64(32) ^ values[Role.INTERFACE].clip(0).astype(np.uint64)
            if len(new := ingress[(direction == 0) & ~np.isin(ingress, self._ingresses)]):
                self._ingresses = np.union1d(self._ingresses, new)[:MOST_INGRESSES]
            if twice := int(np.isin(ingress[direction == EGRESS], self._ingresses).sum()):
                doubts[BOTH_DIRECTIONS] += twice
        return np.ones(len(values), bool)
