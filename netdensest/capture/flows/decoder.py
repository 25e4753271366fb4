"""Decodes flow datagrams into a batch, and recognises the protocol of each by its content."""

import logging
import struct
from collections import Counter
from dataclasses import replace

import numpy as np

from netdensest.capture.batch import Batch, Frames, InputWarning, address
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.agents import Agents
from netdensest.capture.flows.arrivals import batch_of_exports
from netdensest.capture.flows.datagrams import DatagramExtractor, Datagrams
from netdensest.capture.flows.domains import Domain, Domains
from netdensest.capture.flows.exporters import Exporter, Exporters
from netdensest.capture.flows.hops import EXPORTER_HASH, HopCheck, header_keys, separates_exporters
from netdensest.capture.flows.interpreter import RecordInterpreter
from netdensest.capture.flows.messages import PROTOCOLS, SFLOW, Header, read_header
from netdensest.capture.flows.netflow import NetflowMessages
from netdensest.capture.flows.scaling import Scaling
from netdensest.capture.flows.sequences import DatagramRun, describe_runs, run_leaders
from netdensest.capture.flows.sflow_decoder import SflowDecoder
from netdensest.capture.prefix_set import prefix_set
from netdensest.capture.sampler import Sampler
from netdensest.settings import Settings
from netdensest.settings.units import SECOND

log = logging.getLogger(__name__)

MAX_QUEUED_RECORDS = 50_000  # NetFlow messages are decoded once they hold more, which bounds the arrays
AMPLE_SAMPLES_PER_SECOND = 100  # so much sFlow is enough for narrow windows, whatever else arrives
TOLERATED_NON_FLOW_PACKETS = 8  # up to so many packets that are not flow data cause no warning
PROBLEMS = (
    "lost_datagrams", "lost_records", "dropped_datagrams", "agent_drops", "lost_fragments", "bad_times",
    "forgotten_templates", "forgotten_flows", "unlisted_exporters",
)  # fmt: skip


class FlowDecoder:
    """Turns sFlow, NetFlow and IPFIX datagrams into batches, and holds what is known of their exporters."""

    def __init__(self, settings: Settings, frames: FrameDecoder, *, spreads: bool = True) -> None:
        """With `spreads`, the entries of flow records get the columns `lead` and `span` for `FlowSpreader`."""
        self.datagrams = Counter(dict.fromkeys(PROTOCOLS.values(), 0))
        self.problems = Counter(dict.fromkeys(PROBLEMS, 0))
        self.domains = Domains(self.problems)
        self.exporters = Exporters(self.problems)
        self.agents = Agents()
        self.scaling = Scaling(settings)
        self._check_hops = None if separates_exporters(settings) else HopCheck()
        self._interpret = RecordInterpreter(self.scaling, settings.direction, self.problems)
        self._frames, self._spreads = frames, spreads
        self._sflow = SflowDecoder(frames, self.scaling, self.problems)
        self._extract = DatagramExtractor(frames.ports)
        self._inner = len(frames.ports) > 0
        self._allowed = prefix_set(tuple(settings.exporters)) if settings.exporters else None
        self._has_refused = False
        self._records = 0  # of NetFlow and IPFIX so far; an upper bound
        self._samples = 0  # of sFlow so far
        self._non_flow_packets = 0
        self._first_time = self._last_time = 0  # the arrival times of the first and the latest flow datagram

    @property
    def is_coarse(self) -> bool:
        """Whether the input is mainly NetFlow or IPFIX, whose late records need wide windows.

        It is not if sFlow brings as many entries, or enough by itself.
        """
        seconds = max((self._last_time - self._first_time) / SECOND, 1)
        return self._samples < min(self._records, AMPLE_SAMPLES_PER_SECOND * seconds)

    def decode_frames(self, data: np.ndarray, frames: Frames) -> Batch:
        """Decode the datagrams inside captured frames, on any UDP port."""
        data, datagrams, non_udp, lost = self._extract(data, frames)
        self.problems["lost_fragments"] += lost
        return self.decode(data, datagrams, non_udp)

    def finish(self) -> None:
        """Count as lost the datagrams that still lack a fragment at the end of the input."""
        self.problems["lost_fragments"] += self._extract.waiting

    def decode(self, data: np.ndarray, datagrams: Datagrams, non_udp: int = 0) -> Batch:
        """Decode datagrams into one batch, in order of time. `non_udp` counts captured packets that were not UDP."""
        diagnostics = Batch.empty()  # carries the skipped counts and the warnings, and no entries
        non_flow = Counter[int]()  # by destination port
        datagrams = self._admitted(datagrams, diagnostics.skipped)
        batches, view = list[Batch](), data.data
        sflow_exporters: dict[int, Exporter] = {}  # by the index of the first datagram of each run
        netflow = NetflowMessages(data, self.domains, self.exporters, diagnostics.skipped)
        leaders, latest = run_leaders(data, datagrams), 0
        runs = describe_runs(datagrams, leaders)
        headers = [read_header(view[run.start : run.start + run.length]) for run in runs]
        for run, header in zip(runs, headers, strict=True):
            if header and header.version == SFLOW:
                self.agents.note((run.high, run.low), header.agent, run.time)
        for run, header in zip(runs, headers, strict=True):
            if not header:
                non_flow[run.to_port] += 1
                continue
            self._first_time, latest = self._first_time or run.time, max(latest, run.last_time)
            exporter = self._note_exporter(run, header)
            key = run.high, run.low, header.version, header.domain
            if header.version == SFLOW:
                self._count_lost_sflow(exporter, self.domains[key], header.sequence, run.count)
                sflow_exporters[run.first] = exporter
                continue
            before = netflow.max_records
            if netflow.add(run.start, run.length, run.port, header, key, exporter):
                self._records += netflow.max_records - before
            if netflow.max_records > MAX_QUEUED_RECORDS:
                batches += self._read_netflow(netflow, data)
                netflow = NetflowMessages(data, self.domains, self.exporters, diagnostics.skipped)
        self._last_time = latest or self._last_time
        batches += self._read_netflow(netflow, data)
        if sflow_exporters:
            batches.append(self._read_sflow(data, datagrams, leaders, sflow_exporters))
            self._samples += len(batches[-1])
        self._count_non_flow(non_flow, non_udp, diagnostics)
        batch = Batch.join(batches)
        batch.skipped += diagnostics.skipped
        batch.input_warnings += diagnostics.input_warnings
        batch = _in_order(batch)
        hashes = batch.columns.pop(EXPORTER_HASH, None)
        if self._check_hops and hashes is not None and len(self.exporters.known) > 1:
            batch.input_warnings += self._check_hops(header_keys(batch.headers), hashes[batch.picked])
        return batch

    def _note_exporter(self, run: DatagramRun, header: Header) -> Exporter:
        name, alias = self.agents.name_and_alias((run.high, run.low), header.agent)
        exporter = self.exporters.note_datagram(*name, run.time)
        exporter.note_continued(run.count - 1, run.last_time)
        exporter.alias, exporter.protocol = alias, PROTOCOLS[header.version]
        self.datagrams[exporter.protocol] += run.count
        return exporter

    def _count_lost_sflow(self, exporter: Exporter, domain: Domain, sequence: int, count: int) -> None:
        """Count the datagrams that are missing before a run of `count`, which begins with this sequence number."""
        lost = domain.count_lost(0, sequence, 1)
        if count > 1:  # nothing is lost within a run, so this only moves the expected number on
            domain.count_lost(0, sequence + count - 1, 1)
        self.problems["lost_datagrams"] += lost
        exporter.lost += lost

    def _read_sflow(
        self, data: np.ndarray, datagrams: Datagrams, leaders: np.ndarray, exporters: dict[int, Exporter]
    ) -> Batch:
        """Decode the sFlow datagrams. `exporters` has the exporter of each run, by the index of its first datagram."""
        numbers: dict[Exporter, int] = {}
        senders = np.full(len(leaders), -1)
        senders[list(exporters)] = [numbers.setdefault(each, len(numbers)) for each in exporters.values()]
        senders = senders[leaders]
        is_sflow = senders >= 0
        return self._sflow.read(data, datagrams.take(is_sflow), list(numbers), senders[is_sflow])

    def _read_netflow(self, messages: NetflowMessages, data: np.ndarray) -> list[Batch]:
        records = messages.finish(self.problems, inner=self._inner)
        if not records:
            return []
        return [batch_of_exports(data, records, self._interpret, self._frames, spreads=self._spreads)]

    def _admitted(self, datagrams: Datagrams, skipped: Counter[str]) -> Datagrams:
        """Keep the datagrams whose sender the setting `exporters` allows, and count the rest as skipped."""
        if not self._allowed:
            return datagrams
        is_allowed = self._allowed.contains(datagrams.high, datagrams.low)
        if not is_allowed.all() and not self._has_refused:
            self._has_refused, first = True, is_allowed.argmin()
            sender = address(datagrams.high[first], datagrams.low[first])
            log.warning(
                "%s is not listed in `exporters`, so its datagrams are skipped; this is logged only once",
                sender,
            )
        skipped["exporter_not_allowed"] += int((~is_allowed).sum())
        return datagrams.take(is_allowed)

    def _count_non_flow(self, ports: Counter[int], non_udp: int, diagnostics: Batch) -> None:
        """Count the packets that are not flow data, and warn if they are the majority so far."""
        diagnostics.skipped["not_flow"] = count = ports.total() + non_udp
        self._non_flow_packets += count
        if count and self._non_flow_packets > max(self.datagrams.total(), TOLERATED_NON_FLOW_PACKETS):
            port = ports.most_common(1)[0][0] if ports.total() > non_udp else 0
            text = "most packets are not sFlow 5, NetFlow 5 or 9, or IPFIX"
            if port:
                text += f": the commonest UDP port is {port}"
            advice = "leave out --flows for ordinary traffic, and add --tunnels inner for exports in a tunnel"
            diagnostics.input_warnings[InputWarning("mostly_skipped", f"{text}; {advice}")] += count


def _in_order(batch: Batch) -> Batch:
    """Sort the batch by time."""
    if (batch.time[1:] >= batch.time[:-1]).all():
        return batch
    return replace(
        batch[np.argsort(batch.time, kind="stable")],
        skipped=batch.skipped,
        input_warnings=batch.input_warnings,
    )


def warm_up_flows() -> None:
    """Compile or load the kernels now, on a message of each kind, rather than while datagrams wait."""
    header = struct.pack("!BBHIBBH8x", 0x45, 0, 20, 0, 64, 0, 0)
    record = struct.pack("!6I", 1, 16 + len(header), 11, 20, 0, len(header)) + header
    sample = struct.pack("!10I", 1, 32 + len(record), 0, 0, 1, 0, 0, 0, 0, 1) + record
    long_flow = struct.pack("!HH20xI12xI8xI16x", 5, 1, 1, 1, 60_000)
    for message in (struct.pack("!7I", 5, 1, 0, 0, 0, 0, 1) + sample, long_flow):
        datagrams = Datagrams.allocate(1)
        datagrams.length[0], datagrams.high[0], datagrams.low[0] = len(message), 0, 0
        decoder = FlowDecoder(Settings(), FrameDecoder(sampler=Sampler(Settings().window)))
        decoder.decode(np.frombuffer(bytearray(message), np.uint8), datagrams)
