"""Flow datagrams of any protocol, recognised by content, to a batch."""

import logging
import struct
from collections import Counter
from dataclasses import replace

import numpy as np

from netdensest.capture.batch import Batch, Frames, address
from netdensest.capture.flows import sflow
from netdensest.capture.flows.datagrams import Datagrams, udp_payloads
from netdensest.capture.flows.domains import Domains
from netdensest.capture.flows.messages import PROTOCOLS, SFLOW, read_header
from netdensest.capture.flows.netflow import NetflowRun
from netdensest.capture.flows.samples import Samples
from netdensest.capture.prefix_set import PrefixSet
from netdensest.capture.sampler import Sampler
from netdensest.settings import Settings

log = logging.getLogger(__name__)

RECORDS_AT_ONCE = 50_000
PROBLEMS = "lost_datagrams", "lost_records", "dropped_datagrams", "bad_times", "forgotten_templates"


class FlowDecoder:
    def __init__(
        self, settings: Settings, window_seconds: float | None, sampler: Sampler | None = None
    ) -> None:
        """With `window_seconds`, very long flows are trimmed to that much."""
        self.datagrams = Counter(dict.fromkeys(PROTOCOLS.values(), 0))
        self.problems = Counter(dict.fromkeys(PROBLEMS, 0))
        self.domains = Domains(self.problems)
        self.has_seen_records = (
            False  # of NetFlow or IPFIX, which are late and coarse, unlike sFlow's samples
        )
        self._has_refused = False
        self._settings, self._window_seconds, self._sampler = settings, window_seconds, sampler
        self._allowed = (
            PrefixSet([prefix.network for prefix in settings.exporters]) if settings.exporters else None
        )

    def decode_frames(self, data: np.ndarray, frames: Frames) -> Batch:
        """The datagrams inside captured frames, on any UDP port."""
        datagrams = udp_payloads(data, frames)
        batch = self.decode(data, datagrams)
        return replace(
            batch, skipped=batch.skipped + Counter(not_flow=len(frames.time) - len(datagrams.time))
        )

    def decode(self, data: np.ndarray, datagrams: Datagrams) -> Batch:
        skipped: Counter[str] = Counter()
        if self._allowed:
            is_allowed = self._allowed.contains(datagrams.high, datagrams.low)
            if not is_allowed.all() and not self._has_refused:
                self._has_refused, first = True, is_allowed.argmin()
                sender = address(datagrams.high[first], datagrams.low[first])
                log.warning("%s is not in `exporters`; its datagrams, and any others', are skipped", sender)
            datagrams, skipped["exporter_not_allowed"] = datagrams.take(is_allowed), int((~is_allowed).sum())
        rate, view, sflows = self._settings.sample_rate, data.data, []
        found: list[Samples] = []
        run = NetflowRun(data, self.domains, rate, skipped)
        for place, (time, start, length, high, low) in enumerate(
            zip(*(c.tolist() for c in datagrams), strict=True)
        ):
            if not (header := read_header(view[start : start + length])):
                skipped["not_flow"] += 1
                continue
            self.datagrams[PROTOCOLS[header.version]] += 1
            key = high, low, header.version, header.domain
            if header.version == SFLOW:
                self.problems["lost_datagrams"] += self.domains[key].missed(header.sequence, 1)
                sflows.append(place)
            else:
                self.has_seen_records |= run.add(start, length, time, header, key)
            if run.most_records > RECORDS_AT_ONCE:
                found += run.finish(self._window_seconds, self.problems)
                run = NetflowRun(data, self.domains, rate, skipped)
        found += run.finish(self._window_seconds, self.problems)
        if sflows:
            samples, malformed = sflow.read_samples(data, datagrams.take(np.array(sflows)), rate)
            found.append(samples)
            skipped["malformed_flow"] += malformed
        batch = Batch.join(
            [
                samples.to_batch(data, inner=self._settings.tunnels == "inner", sampler=self._sampler)
                for samples in found
            ]
        )
        return replace(batch[np.argsort(batch.time, kind="stable")], skipped=batch.skipped + skipped)


def warm_up_flows() -> None:
    """Compile or load the kernels now, on a message of each kind, rather than while datagrams wait."""
    header = struct.pack("!BBHIBBH8x", 0x45, 0, 20, 0, 64, 0, 0)
    record = struct.pack("!6I", 1, 16 + len(header), 11, 20, 0, len(header)) + header
    sample = struct.pack("!10I", 1, 32 + len(record), 0, 0, 1, 0, 0, 0, 0, 1) + record
    for message in (struct.pack("!7I", 5, 1, 0, 0, 0, 0, 1) + sample, struct.pack("!HH36xI28x", 5, 1, 1)):
        datagrams = Datagrams(*np.array([[0], [0], [len(message)]]), *np.zeros((2, 1), np.uint64))
        decoder = FlowDecoder(Settings(), None, Sampler(Settings().window))
        decoder.decode(np.frombuffer(bytearray(message), np.uint8), datagrams)
