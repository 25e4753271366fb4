"""Frames to a batch: the one decoder that every input shares."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import IPV4, Batch, Frames
from netdensest.capture.dissect import Located, dissect
from netdensest.capture.fallback import find_ip_with_scapy
from netdensest.capture.labels import label
from netdensest.capture.layers import ip
from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.walk import OUTERMOST, chosen_ip
from netdensest.capture.octets import u16, u32
from netdensest.capture.sampler import Sampler
from netdensest.kernels.jit import kernel, parser, wide
from netdensest.kernels.machine import prefetch

REASONS = {
    k.NOT_IP: "not_ip",
    k.OTHER_ETHERTYPE: "not_ip",
    k.TRUNCATED: "truncated",
    k.MALFORMED: "malformed",
    k.UNKNOWN_LINK: "unknown_link_type",
}
UNREAD, BYTES_AHEAD = -100, 2048
ETHERNET_HEADER, PLAIN_IPV4 = 14, 0x0800_45  # the latter is the EtherType and the first byte of IP


@dataclass
class FrameDecoder:
    """The source of each frame: of its outermost IP header or, given the ports of tunnels, its innermost."""

    ports: np.ndarray = field(default_factory=OUTERMOST.copy)
    sampler: Sampler | None = None
    labels: frozenset[str] = frozenset()  # that `classify` needs
    classify: Callable[[Batch], None] | None = None

    def __call__(
        self,
        data: np.ndarray,
        frames: Frames,
        weight: np.ndarray | None = None,
        columns: dict[str, np.ndarray] | None = None,
    ) -> Batch:
        count = len(frames.time)
        octets = frames.wire if weight is None else frames.wire * weight
        batch = Batch(
            frames.time,
            np.empty(count, np.uint64),
            np.empty(count, np.uint64),
            weight,
            octets=octets,
            columns=columns or {},
        )
        located = Located(np.empty(count, np.int32), np.zeros(count, np.uint8))
        if self._locate(data, frames, located, batch):
            skipped: Counter[str] = Counter()
            for code in np.unique(located.ip_at[located.ip_at < 0]).tolist():
                skipped[REASONS[code]] += batch[located.ip_at == code].packets
            places = np.flatnonzero(located.ip_at >= 0)
            batch = batch[places]
            frames = frames.take(places)
            located = Located(*(c[places] for c in located))
            batch.skipped = skipped
        label(data, frames, located.ip_at, self.labels, batch.columns)
        self.sort_out(batch)
        if self.sampler:
            dissect(data, frames, located, batch.picked, self.sampler.keeps_frames, batch.headers)
        return batch

    def sort_out(self, batch: Batch) -> None:
        """Sort a labelled batch into its watches, and pick each one's sample."""
        if self.classify:
            self.classify(batch)
        if self.sampler:
            self.sampler.pick(batch)

    def _locate(self, data: np.ndarray, frames: Frames, located: Located, batch: Batch) -> bool:
        """Returns whether any frame has no source. The walk is compiled only once a frame needs it."""
        if len(self.ports):
            located.ip_at[:] = UNREAD
        elif not _read_plain(data, frames, located.ip_at, batch.high, batch.low):
            return False
        elif not (located.ip_at == UNREAD).any():
            return True
        failures = _read_the_rest(data, frames, self.ports, located, batch.high, batch.low)
        if failures and find_ip_with_scapy(
            data, frames, unknown := np.flatnonzero(located.ip_at == k.UNKNOWN_LINK)
        ):
            located.ip_at[unknown] = UNREAD
            failures = _read_the_rest(data, frames, self.ports, located, batch.high, batch.low)
        return failures > 0


@kernel
def _read_plain(
    data: np.ndarray, frames: Frames, ip_at: np.ndarray, high: np.ndarray, low: np.ndarray
) -> int:
    """IPv4 and ARP straight after Ethernet, which is nearly every packet. Returns how many are not the first.

    `u16` and `u32` check their bounds, and the other arrays have an entry for each frame.
    """
    odd = 0
    for i in range(len(ip_at)):
        start = wide(frames.start[i])
        prefetch(data, start + BYTES_AHEAD)
        is_ethernet = k.LINK + frames.link[i] == k.ETHERNET and frames.length[i] >= ETHERNET_HEADER + 16
        if is_ethernet and u32(data, start + 12) >> 8 == PLAIN_IPV4:
            high[i], low[i], ip_at[i] = IPV4, u32(data, start + ETHERNET_HEADER + 12), ETHERNET_HEADER
        else:
            ip_at[i] = k.NOT_IP if is_ethernet and u16(data, start + 12) == k.ARP else UNREAD
            odd += 1
    return odd


@parser
def _read_the_rest(
    data: np.ndarray, frames: Frames, ports: np.ndarray, located: Located, high: np.ndarray, low: np.ndarray
) -> int:
    failures = 0
    for i in range(len(high)):
        if located.ip_at[i] == UNREAD:
            frame = data[frames.start[i] : frames.start[i] + frames.length[i]]
            kind, at, located.depth[i] = chosen_ip(frame, wide(frames.link[i]), ports)
            located.ip_at[i] = at if kind >= 0 else kind
            if kind >= 0:
                high[i], low[i] = ip.source(frame, at)
        failures += located.ip_at[i] < 0
    return failures
