"""sFlow datagrams to a batch."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from netdensest.capture.batch import Batch, Doubt
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.exporters import Exporter
from netdensest.capture.flows.samples import Samples
from netdensest.capture.flows.scaling import Scaling
from netdensest.capture.flows.sflow import Envelope, read_samples
from netdensest.capture.labels import EXPORTER, PLACE

MOST_DROPPERS = 4096  # data sources


class Agents:
    def __init__(self, decoder: FrameDecoder, scaling: Scaling, problems: Counter[str]) -> None:
        self._decoder, self._scaling, self._problems = decoder, scaling, problems
        self._drops: dict[tuple[int, int, int], int] = {}

    def read(self, data: np.ndarray, datagrams: Datagrams, senders: Sequence[Exporter]) -> Batch:
        frames, given, envelope, malformed = read_samples(data, datagrams)
        numbers: dict[Exporter, int] = {}
        sender = np.array([numbers.setdefault(each, len(numbers)) for each in senders])[envelope.datagram]
        weight, order, doubts = np.empty(len(sender)), np.argsort(sender, kind="stable"), Counter[Doubt]()
        for exporter, places in zip(numbers, np.split(order, np.bincount(sender).cumsum()), strict=False):
            if len(places):
                claims = envelope.rate[places].astype(float)
                weight[places] = self._scaling.rates(
                    exporter, [("record", claims)], np.ones(len(places), bool), frames.time[places], doubts
                )
                self._count_drops(exporter, envelope, places[envelope.drops[places] > 0])
        columns = {}
        if self._decoder.labels:
            is_outgoing = (envelope.source % 2**24 == envelope.egress) & (envelope.egress != envelope.ingress)
            place = (
                envelope.vlan,
                envelope.ingress,
                envelope.egress,
                (is_outgoing & (envelope.egress > 0)).astype(np.int64),
            )
            sender = datagrams.high[envelope.datagram], datagrams.low[envelope.datagram]
            columns = dict(zip((*EXPORTER, *PLACE), (*sender, *place), strict=True))
        batch = Samples(frames, given, weight, columns).to_batch(data, self._decoder)
        batch.skipped["malformed_flow"] += malformed
        batch.doubts += doubts
        return batch

    def _count_drops(self, exporter: Exporter, envelope: Envelope, places: np.ndarray) -> None:
        """Each data source has a running total. One that falls has begun again."""
        if not len(places):
            return
        sources, last = np.unique(envelope.source[places[::-1]], return_index=True)
        for source, total in zip(sources.tolist(), envelope.drops[places[::-1][last]].tolist(), strict=True):
            before = self._drops.pop(key := (exporter.high, exporter.low, source), 0)
            self._problems["agent_drops"] += total - before * (total >= before)
            self._drops[key] = total
            if len(self._drops) > MOST_DROPPERS:
                del self._drops[next(iter(self._drops))]
                self._problems["forgotten_flows"] += 1
