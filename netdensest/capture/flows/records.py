"""The form that every flow record takes, whether it was exported or logged, and its two directions."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.flows.counters import OCTETS, PACKETS, REVERSE_OCTETS, REVERSE_PACKETS
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.roles import Role
from netdensest.capture.flows.samples import FROM_FIELDS, MAX_PACKET_BYTES, NO_SOURCE, FlowFields, Samples
from netdensest.capture.layers.kinds import ETHERNET, LINK, RAW
from netdensest.kernels.hashing import GOLDEN

Halves = tuple[np.ndarray, np.ndarray]  # the high and low 64 bits of addresses; both 0 where there is none
# What tells flows apart, beside their addresses and their exporter.
FLOW_KEY_ROLES = (
    Role.PROTOCOL,
    Role.SOURCE_PORT,
    Role.DESTINATION_PORT,
    Role.INTERFACE,
    Role.DIRECTION,
    Role.FLOW_ID,
)


class FlowRecords(NamedTuple):
    """Flow records as their exporter or log states them, before they are interpreted."""

    values: Values
    source: Halves
    destination: Halves
    exporter: Halves
    # In nanoseconds since the epoch: when an exported record arrived, or when a logged one ended.
    time: np.ndarray

    @classmethod
    def join(cls, parts: list["FlowRecords"]) -> "FlowRecords":
        roles = {role for part in parts for role in part.values.columns}
        time = np.concatenate([part.time for part in parts])
        values = Values(
            {role: np.concatenate([part.values[role] for part in parts]) for role in roles}, len(time)
        )
        source, destination, exporter = (
            (np.concatenate([high for high, _ in halves]), np.concatenate([low for _, low in halves]))
            for halves in zip(
                *((part.source, part.destination, part.exporter) for part in parts), strict=True
            )
        )
        return cls(values, source, destination, exporter, time)

    def only(self, is_kept: np.ndarray) -> "FlowRecords | None":
        """Return the records that a mask selects, or None if it selects none."""
        if not len(indices := np.flatnonzero(is_kept)) or len(indices) == len(is_kept):
            return self if len(indices) else None
        source, destination, exporter = (
            (high[indices], low[indices]) for high, low in (self.source, self.destination, self.exporter)
        )
        return FlowRecords(self.values.take(indices), source, destination, exporter, self.time[indices])


def addresses(data: np.ndarray, values: Values, *, inner: bool) -> tuple[Halves, Halves]:
    """Return each record's source and destination address.

    If a record has both IPv4 and IPv6 addresses, its stated IP version decides, or else their order. With `inner`,
    the later ones count.
    """
    version = (
        values[Role.FAMILY]
        if inner
        else np.where(values[Role.IP_VERSION] > 0, values[Role.IP_VERSION], values[Role.FAMILY])
    )

    def halves(v4: Role, v6: Role) -> Halves:
        has_v4 = values[v4] != ABSENT
        high, low = IPV4 * has_v4, values[v4].clip(0).astype(np.uint64)
        if values.has(v6):
            is_v6 = (values[v6] != ABSENT) & (~has_v4 | (version == 6))
            high[is_v6], low[is_v6] = data[values[v6][is_v6, None] + np.arange(16)].view(">u8").T
        return high, low

    return halves(Role.SOURCE_4, Role.SOURCE_6), halves(Role.DESTINATION_4, Role.DESTINATION_6)


def hash_step(keys: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the 64-bit keys with one more column of integers hashed into them."""
    return (keys ^ keys >> np.uint64(29) ^ column.astype(np.uint64)) * GOLDEN


def flow_keys(values: Values, *columns: np.ndarray) -> np.ndarray:
    """Hash these columns and the records' `FLOW_KEY_ROLES` into a key for each flow. No key is 0."""
    keys = np.zeros(len(values), np.uint64)
    for column in (*columns, *(values[role] for role in FLOW_KEY_ROLES if values.has(role))):
        # A value that the record lacks is left out, so that other templates in the run cannot change its key.
        is_present = column != ABSENT if column.dtype == np.int64 else True
        keys = np.where(is_present, hash_step(keys, column), keys)
    return keys | np.uint64(1)


def directions(records: FlowRecords, counts: np.ndarray, columns: dict[str, np.ndarray]) -> list[Samples]:
    """Return the records' forward direction and, if any is a biflow, their reverse direction.

    The weights are packets before scaling. A record without a packet count stands for one packet.
    """
    values, source, destination, _, time = records
    protocol = values[Role.PROTOCOL]
    ports = values[Role.SOURCE_PORT], values[Role.DESTINATION_PORT]

    packets = np.where(counts[:, PACKETS] == ABSENT, 1, counts[:, PACKETS])
    size = counts[:, OCTETS].clip(0) / packets.clip(1)
    forward = _samples(
        time,
        FlowFields(*source, *destination, size, protocol, *ports, values[Role.TCP_FLAGS]),
        packets,
        columns,
    )
    if values.has(Role.FRAME, Role.IP_PACKET):
        _locate_sections(values, size, forward.frames)

    packets = counts[:, REVERSE_PACKETS].clip(0)
    if not packets.any():
        return [forward]
    size = counts[:, REVERSE_OCTETS].clip(0) / packets.clip(1)
    fields = FlowFields(*destination, *source, size, protocol, *ports[::-1], values[Role.REVERSE_TCP_FLAGS])
    swapped = {"ingress": columns["egress"], "egress": columns["ingress"]}
    return [forward, _samples(time, fields, packets, columns | swapped)]


def _samples(
    time: np.ndarray, fields: FlowFields, packets: np.ndarray, columns: dict[str, np.ndarray]
) -> Samples:
    frames = Frames.allocate(len(time))
    frames.time[:], frames.link[:] = time, np.where(fields.high | fields.low, FROM_FIELDS, NO_SOURCE)
    return Samples(frames, fields, packets, columns)


def _locate_sections(values: Values, size: np.ndarray, frames: Frames) -> None:
    """Point `frames` at the packet sections of the records that have no source address.

    Such a record may hold the first bytes of a packet instead, padded to a fixed length.
    """
    frame, packet = values[Role.FRAME], values[Role.IP_PACKET]
    length, exported = values[Role.SECTION_LENGTH], values[Role.SECTION_EXPORTED]
    is_sampled = (frames.link == NO_SOURCE) & (np.maximum(frame, packet) != ABSENT)
    frames.link[is_sampled] = np.where(frame > packet, ETHERNET - LINK, RAW - LINK)[is_sampled]
    frames.start[:] = np.maximum(frame, packet)
    frames.length[:] = np.where(exported == ABSENT, length, np.minimum(length, exported))
    frames.wire_length[:] = np.maximum(values[Role.FRAME_SIZE], size).clip(frames.length, MAX_PACKET_BYTES)
