"""The decoder that turns frames into a batch. Every input shares it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import IPV4, Batch, Frames
from netdensest.capture.dissect import ETHERNET_HEADER, VLAN_TAG, IpLocations, dissect
from netdensest.capture.fallback import find_ip_with_scapy
from netdensest.capture.labels import LABELS, PLACE_LABELS, add_places, label
from netdensest.capture.layers import ip
from netdensest.capture.layers import kinds as k
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS, select_ip_header
from netdensest.capture.octets import u8, u16, u32, u64
from netdensest.capture.sampler import Sampler
from netdensest.capture.tcp_flags import RecordFlags
from netdensest.kernels.jit import as_int64, kernel, parser
from netdensest.kernels.machine import is_among, prefetch

SKIP_REASONS = {
    k.NOT_IP: "not_ip",
    k.OTHER_ETHERTYPE: "not_ip",
    k.TRUNCATED: "truncated",
    k.MALFORMED: "malformed",
    k.UNKNOWN_LINK: "unknown_link_type",
}
UNREAD = -100  # in `IpLocations.ip_at`: the frame has yet to be walked
PREFETCH_BYTES = 2048  # how far ahead of the current frame the buffer is loaded into the cache
ETHERTYPE_BYTES = 2
MIN_PLAIN_BYTES = ETHERNET_HEADER + ip.IPV4_DESTINATION_AT  # up to the end of the source address
RAW_LINKS = k.RAW, k.OLD_RAW, k.LINK_IP4, k.LINK_IP6
PLAIN_IPV6 = 0x86DD_6  # the EtherType of IPv6, and the header's version
PLAIN_IPV4 = 0x0800_45  # the EtherType of IPv4, and the first byte of a header without options


@dataclass
class FrameDecoder:
    """Reads the source address of each frame, and counts the frames that have none.

    The source is that of the outermost IP header or, if `ports` lists any tunnel ports, of the innermost.
    """

    ports: np.ndarray = field(default_factory=NO_TUNNEL_PORTS.copy)  # from `walk.tunnel_ports`
    sampler: Sampler | None = None
    labels: frozenset[str] = frozenset()  # the columns that `classify` needs
    # It adds the column "class", which says who watches an entry.
    classify: Callable[[Batch], None] | None = None
    record_flags: RecordFlags = field(default_factory=RecordFlags)

    def __call__(
        self,
        data: np.ndarray,
        frames: Frames,
        weight: np.ndarray | None = None,
        columns: dict[str, np.ndarray] | None = None,
    ) -> Batch:
        """Decode the frames in `data`. A flow exporter may supply a `weight` and further `columns` for each."""
        count = len(frames.time)
        octets = frames.wire_length if weight is None else frames.wire_length * weight
        batch = Batch(
            frames.time,
            np.empty(count, np.uint64),
            np.empty(count, np.uint64),
            weight,
            octets=octets,
            columns=columns or {},
        )
        locations = IpLocations(np.empty(count, np.int32), np.zeros(count, np.uint8))
        if self._locate(data, frames, locations, batch):
            skipped: Counter[str] = Counter()
            for code in np.unique(locations.ip_at[locations.ip_at < 0]).tolist():
                skipped[SKIP_REASONS[code]] += batch[locations.ip_at == code].packets
            indices = np.flatnonzero(locations.ip_at >= 0)
            batch = batch[indices]
            frames = frames.take(indices)
            locations = IpLocations(*(c[indices] for c in locations))
            batch.skipped = skipped
        label(data, frames, locations.ip_at, self.labels, batch.columns)
        self.classify_and_sample(batch)
        if self.sampler:
            dissect(data, frames, locations, batch.picked, self.sampler.keeps_frames, batch.headers)
        return batch

    @property
    def takes_labels(self) -> bool:
        """Whether flow data must come with its exporter, interfaces and other labels."""
        return bool(self.labels or self.sampler)

    def classify_and_sample(self, batch: Batch) -> None:
        """Assign the entries to their watches, pick each watch's header sample, and drop the batch's labels."""
        if self.classify:
            self.classify(batch)
        labels = {name: batch.columns.pop(name) for name in LABELS & batch.columns.keys()}
        if self.sampler:
            self.sampler.pick(batch)
            if PLACE_LABELS[0] in labels:
                add_places(batch, labels)

    def _locate(self, data: np.ndarray, frames: Frames, locations: IpLocations, batch: Batch) -> bool:
        """Fill in `locations` and the batch's sources, and return whether any frame has no source.

        The fast path comes first, so that the general walk is compiled only once a frame needs it.
        """
        if len(self.ports):
            locations.ip_at[:] = UNREAD
        elif not _read_plain(data, frames, locations.ip_at, batch.high, batch.low):
            return False
        elif not (locations.ip_at == UNREAD).any():
            return True
        failures = _read_encapsulated(data, frames, self.ports, locations, batch.high, batch.low)
        if not failures:
            return False
        unknown = np.flatnonzero(locations.ip_at == k.UNKNOWN_LINK)
        if find_ip_with_scapy(data, frames, unknown):
            locations.ip_at[unknown] = UNREAD
            failures = _read_encapsulated(data, frames, self.ports, locations, batch.high, batch.low)
        return failures > 0


@kernel
def _read_plain(
    data: np.ndarray, frames: Frames, ip_at: np.ndarray, high: np.ndarray, low: np.ndarray
) -> int:
    """Decode IP that is raw, or follows Ethernet and at most one VLAN tag, and mark other frames but ARP as UNREAD.

    Returns the number of frames that have no source yet. The kernel needs no bounds checks: `u16` and its kin have
    their own, and the other arrays have an entry for each frame.
    """
    other_count = 0
    for i in range(len(ip_at)):
        start = as_int64(frames.start[i])
        prefetch(data, start + PREFETCH_BYTES)
        link, length = k.LINK + frames.link[i], frames.length[i]
        at = first = 0  # the offset of the IP header; its EtherType and its first byte
        if link == k.ETHERNET and length >= MIN_PLAIN_BYTES:
            at = ETHERNET_HEADER + VLAN_TAG * (u16(data, start + ETHERNET_HEADER - ETHERTYPE_BYTES) == k.VLAN)
            first = u32(data, start + at - ETHERTYPE_BYTES) >> 8
        elif is_among(link, RAW_LINKS) and length:
            first = (k.IP6 if ip.is_ipv6(data, start) else k.IP4) << 8 | u8(data, start)
        if first == PLAIN_IPV4 and length >= at + ip.IPV4_DESTINATION_AT:
            high[i], low[i], ip_at[i] = IPV4, u32(data, start + at + ip.IPV4_SOURCE_AT), at
        elif first >> 4 == PLAIN_IPV6 and length >= at + ip.IPV6_DESTINATION_AT:
            source_at = start + at + ip.IPV6_SOURCE_AT
            high[i], low[i], ip_at[i] = u64(data, source_at), u64(data, source_at + 8), at
        else:
            ip_at[i] = k.NOT_IP if first >> 8 == k.ARP else UNREAD
            other_count += 1
    return other_count


@parser
def _read_encapsulated(
    data: np.ndarray,
    frames: Frames,
    ports: np.ndarray,
    locations: IpLocations,
    high: np.ndarray,
    low: np.ndarray,
) -> int:
    """Walk the headers of the frames marked UNREAD. Returns how many of all the frames have no source."""
    failures = 0
    for i in range(len(high)):
        if locations.ip_at[i] == UNREAD:
            frame = data[frames.start[i] : frames.start[i] + frames.length[i]]
            kind, at, locations.depth[i] = select_ip_header(frame, as_int64(frames.link[i]), ports)
            locations.ip_at[i] = at if kind >= 0 else kind
            if kind >= 0:
                high[i], low[i] = ip.source(frame, at)
        failures += locations.ip_at[i] < 0
    return failures
