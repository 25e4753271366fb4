"""Flow datagrams of any protocol, recognised by content, to a batch."""

import logging
import struct
from collections import Counter
from dataclasses import replace

import numpy as np

from netdensest.capture.batch import Batch, Doubt, Frames, address
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.flows.agents import Agents
from netdensest.capture.flows.datagrams import Datagrams, Unpacker
from netdensest.capture.flows.domains import Domains
from netdensest.capture.flows.exporters import Exporter, Exporters
from netdensest.capture.flows.interpreter import Interpreter
from netdensest.capture.flows.messages import PROTOCOLS, SFLOW, read_header
from netdensest.capture.flows.netflow import NetflowRun
from netdensest.capture.flows.scaling import Scaling
from netdensest.capture.prefix_set import PrefixSet
from netdensest.capture.sampler import Sampler
from netdensest.settings import Settings
from netdensest.settings.units import SECOND

log = logging.getLogger(__name__)

RECORDS_AT_ONCE = 50_000
AMPLE_SAMPLES = 100  # a second, of sFlow: enough for narrow windows, whatever else arrives
FEWEST_STRANGERS = 8  # datagrams that are no flow data, before that is remarked on
PROBLEMS = (
    "lost_datagrams", "lost_records", "dropped_datagrams", "agent_drops", "lost_fragments", "bad_times",
    "forgotten_templates", "forgotten_flows", "unlisted_exporters",
)  # fmt: skip


class FlowDecoder:
    def __init__(self, settings: Settings, frames: FrameDecoder, *, plays: bool = True) -> None:
        """If it `plays` records out, their entries have the columns `lead` and `span`."""
        self.datagrams = Counter(dict.fromkeys(PROTOCOLS.values(), 0))
        self.problems = Counter(dict.fromkeys(PROBLEMS, 0))
        self.domains = Domains(self.problems)
        self.exporters = Exporters(self.problems)
        self.scaling = Scaling(settings)
        self._interpret = Interpreter(frames, self.scaling, settings.direction, self.problems, plays=plays)
        self._agents = Agents(frames, self.scaling, self.problems)
        self._unpack, self._inner = Unpacker(frames.ports), len(frames.ports) > 0
        self._allowed = (
            PrefixSet([prefix.network for prefix in settings.exporters]) if settings.exporters else None
        )
        self._has_refused = False
        self._records = self._samples = self._strangers = self._first = self._last = 0

    @property
    def is_coarse(self) -> bool:
        """Whether NetFlow and IPFIX set the pace. They do not if sFlow brings as much, or enough by itself."""
        seconds = max((self._last - self._first) / SECOND, 1)
        return self._samples < min(self._records, AMPLE_SAMPLES * seconds)

    def decode_frames(self, data: np.ndarray, frames: Frames) -> Batch:
        """The datagrams inside captured frames, on any UDP port."""
        data, datagrams, others, given_up = self._unpack(data, frames)
        self.problems["lost_fragments"] += given_up
        return self.decode(data, datagrams, others)

    def finish(self) -> None:
        self.problems["lost_fragments"] += self._unpack.waiting

    def decode(self, data: np.ndarray, datagrams: Datagrams, others: int = 0) -> Batch:
        """`others` are captured packets that were not even UDP."""
        remarks, strangers = Batch.empty(), Counter[int]()
        datagrams = self._admitted(datagrams, remarks.skipped)
        batches, view, sflows, agents = [remarks], data.data, [], list[Exporter]()
        run = NetflowRun(data, self.domains, self.exporters, remarks.skipped)
        for place, (time, start, length, port, to_port, high, low) in enumerate(
            zip(*(c.tolist() for c in datagrams), strict=True)
        ):
            if not (header := read_header(view[start : start + length])):
                strangers[to_port] += 1
                continue
            exporter, key = self.exporters.heard(high, low, time), (high, low, header.version, header.domain)
            exporter.protocol, self._first, self._last = PROTOCOLS[header.version], self._first or time, time
            self.datagrams[exporter.protocol] += 1
            if header.version == SFLOW:
                lost = self.domains[key].missed(port, header.sequence, 1)
                self.problems["lost_datagrams"] += lost
                exporter.lost += lost
                sflows.append(place)
                agents.append(exporter)
                continue
            before = run.most_records
            if run.add(start, length, port, header, key, exporter):
                self._records += run.most_records - before
            if run.most_records > RECORDS_AT_ONCE:
                batches += self._finish(run, data)
                run = NetflowRun(data, self.domains, self.exporters, remarks.skipped)
        batches += self._finish(run, data)
        if sflows:
            batches.append(self._agents.read(data, datagrams.take(np.array(sflows)), agents))
            self._samples += len(batches[-1])
        self._note_strangers(strangers, others, remarks)
        return _in_order(Batch.join(batches))

    def _finish(self, run: NetflowRun, data: np.ndarray) -> list[Batch]:
        records = run.finish(self.problems, inner=self._inner)
        return [self._interpret(data, records)] if records else []

    def _admitted(self, datagrams: Datagrams, skipped: Counter[str]) -> Datagrams:
        if not self._allowed:
            return datagrams
        is_allowed = self._allowed.contains(datagrams.high, datagrams.low)
        if not is_allowed.all() and not self._has_refused:
            self._has_refused, first = True, is_allowed.argmin()
            sender = address(datagrams.high[first], datagrams.low[first])
            log.warning("%s is not in `exporters`; its datagrams, and any others', are skipped", sender)
        skipped["exporter_not_allowed"] += int((~is_allowed).sum())
        return datagrams.take(is_allowed)

    def _note_strangers(self, ports: Counter[int], others: int, remarks: Batch) -> None:
        remarks.skipped["not_flow"] = count = ports.total() + others
        self._strangers += count
        if count and self._strangers > max(self.datagrams.total(), FEWEST_STRANGERS):
            port = ports.most_common(1)[0][0] if ports.total() > others else 0
            text = (
                "most packets are not sFlow 5, NetFlow 5 or 9, or IPFIX"
                + f": the commonest UDP port is {port}" * bool(port)
            )
            cure = "leave out --flows for ordinary traffic, and add --tunnels inner for exports in a tunnel"
            remarks.doubts[Doubt("mostly_skipped", f"{text}; {cure}")] += count


def _in_order(batch: Batch) -> Batch:
    batch.skipped = +batch.skipped
    if (batch.time[1:] >= batch.time[:-1]).all():
        return batch
    return replace(batch[np.argsort(batch.time, kind="stable")], skipped=batch.skipped, doubts=batch.doubts)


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
