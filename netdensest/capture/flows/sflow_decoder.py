"""Turns sFlow datagrams into a batch, with each sample weighted by its sampling rate."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from netdensest.capture.batch import Batch, InputWarning
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.exporters import Exporter
from netdensest.capture.flows.hops import EXPORTER_HASH
from netdensest.capture.flows.samples import Samples
from netdensest.capture.flows.scaling import Scaling
from netdensest.capture.flows.sflow import SampleMetadata, read_samples
from netdensest.capture.labels import EXPORTER, EXPORTER_ALIAS, LINK_LABELS

MAX_DROP_COUNTERS = 4096  # data sources whose drop totals are kept; bounds the memory


class SflowDecoder:
    """Decodes sFlow datagrams, and counts the samples that their agents report as dropped."""

    def __init__(self, decoder: FrameDecoder, scaling: Scaling, problems: Counter[str]) -> None:
        self._decoder, self._scaling, self._problems = decoder, scaling, problems
        # The last total, by exporter address and data source.
        self._drops: dict[tuple[int, int, int], int] = {}

    def read(
        self, data: np.ndarray, datagrams: Datagrams, exporters: Sequence[Exporter], senders: np.ndarray
    ) -> Batch:
        """Decode datagrams that lie in `data`. `senders` has the index in `exporters` for each datagram."""
        frames, fields, metadata, malformed = read_samples(data, datagrams)
        sender = senders[metadata.datagram]
        weight = np.empty(len(sender))
        order, ends = sender.argsort(kind="stable"), np.bincount(sender).cumsum().tolist()
        input_warnings = Counter[InputWarning]()
        for exporter, (begin, end) in zip(exporters, pairwise([0, *ends]), strict=False):
            if len(indices := order[begin:end]):
                stated_rates = metadata.rate[indices].astype(float)
                weight[indices] = self._scaling.rates(
                    exporter,
                    [("record", stated_rates)],
                    np.ones(len(indices), bool),
                    frames.time[indices],
                    input_warnings,
                )
                self._count_drops(exporter, metadata, indices[metadata.drops[indices] > 0])
        columns = {}
        if self._decoder.takes_labels:
            is_outgoing = (metadata.source == metadata.egress) & (metadata.egress != metadata.ingress)
            location = (
                metadata.vlan,
                metadata.ingress,
                metadata.egress,
                (is_outgoing & (metadata.egress > 0)).astype(np.int64),
            )
            by_exporter = np.array([(each.high, each.low, *each.alias) for each in exporters], np.uint64)
            addresses = by_exporter[sender].T
            columns = dict(
                zip((*EXPORTER, *EXPORTER_ALIAS, *LINK_LABELS), (*addresses, *location), strict=True)
            )
        columns[EXPORTER_HASH] = np.array([each.hash for each in exporters], np.uint32)[sender]
        batch = Samples(frames, fields, weight, columns).to_batch(data, self._decoder)
        batch.skipped["malformed_flow"] += malformed
        batch.input_warnings += input_warnings
        return batch

    def _count_drops(self, exporter: Exporter, metadata: SampleMetadata, indices: np.ndarray) -> None:
        """Count the growth of each data source's running total of drops. A total that falls was reset."""
        if not len(indices):
            return
        sources, last = np.unique(metadata.source[indices[::-1]], return_index=True)
        for source, total in zip(sources.tolist(), metadata.drops[indices[::-1][last]].tolist(), strict=True):
            before = self._drops.pop(key := (exporter.high, exporter.low, source), 0)
            self._problems["agent_drops"] += total - before if total >= before else total
            self._drops[key] = total
            if len(self._drops) > MAX_DROP_COUNTERS:
                del self._drops[next(iter(self._drops))]
                # An evicted drop counter is reported under this name too.
                self._problems["forgotten_flows"] += 1
