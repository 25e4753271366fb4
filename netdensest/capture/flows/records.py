"""What the values of flow records mean: sources, packets and durations."""

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.flows.fields import ABSENT, Role
from netdensest.capture.flows.samples import ADDRESS_GIVEN, LARGEST_PACKET, NO_SOURCE, Given, Samples
from netdensest.capture.layers import ETHERNET, LINK, RAW

CLOCKS = [  # start, end, seconds a unit, and the modulus at which the values wrap
    (Role.START_UPTIME, Role.END_UPTIME, 1e-3, 2**32),
    (Role.START_SECONDS, Role.END_SECONDS, 1.0, 2**32),
    (Role.START_NTP, Role.END_NTP, 2.0**-32, 2**63),
    (Role.START_MILLISECONDS, Role.END_MILLISECONDS, 1e-3, 2**63),
]


def durations(values: np.ndarray) -> np.ndarray:
    """In seconds, by the best clock that a record has; negative if it ends before it starts."""
    seconds = values[:, Role.DURATION_MILLISECONDS].clip(0) / 1000
    for start, end, unit, modulus in CLOCKS:
        is_given = (values[:, start] > (ABSENT if start == Role.START_UPTIME else 0)) & (
            values[:, end] != ABSENT
        )
        elapsed = (values[:, end] - values[:, start]) & (modulus - 1)
        seconds = np.where(is_given, np.where(elapsed < modulus // 2, elapsed * unit, -1), seconds)
    return seconds


def directions(data: np.ndarray, values: np.ndarray, time: np.ndarray) -> list[Samples]:
    """The forward direction of each record, and the reverse one of biflows, with unscaled packets."""
    source, has_source = _addresses(data, values, Role.SOURCE_4, Role.SOURCE_6)
    destination, has_destination = _addresses(data, values, Role.DESTINATION_4, Role.DESTINATION_6)
    protocol, ports = (
        values[:, Role.PROTOCOL],
        (values[:, Role.SOURCE_PORT], values[:, Role.DESTINATION_PORT]),
    )

    packets = _counter(values, Role.PACKETS, Role.OTHER_PACKETS)
    packets = np.where(packets == ABSENT, 1, packets)
    size = _counter(values, Role.OCTETS, Role.OTHER_OCTETS).clip(0) / packets.clip(1)
    given = Given(*source, *destination, size, protocol, *ports, values[:, Role.TCP_FLAGS])
    forward = _samples(time, has_source, given, packets)
    _locate_sections(values, size, forward.frames)

    packets = values[:, Role.REVERSE_PACKETS].clip(0)
    if not packets.any():
        return [forward]
    size = values[:, Role.REVERSE_OCTETS].clip(0) / packets.clip(1)
    given = Given(*destination, *source, size, protocol, *ports[::-1], np.full(len(values), ABSENT))
    return [forward, _samples(time, has_destination, given, packets)]


def _counter(values: np.ndarray, usual: Role, other: Role) -> np.ndarray:
    return np.where(values[:, usual] > 0, values[:, usual], np.maximum(values[:, usual], values[:, other]))


def _samples(time: np.ndarray, has_source: np.ndarray, given: Given, packets: np.ndarray) -> Samples:
    frames = Frames.allocate(len(time))
    frames.time[:], frames.link[:] = time, np.where(has_source, ADDRESS_GIVEN, NO_SOURCE)
    return Samples(frames, given, packets.astype(float))


def _locate_sections(values: np.ndarray, size: np.ndarray, frames: Frames) -> None:
    """A record without addresses may hold the first bytes of a packet instead."""
    frame, packet = values[:, Role.FRAME], values[:, Role.IP_PACKET]
    is_sampled = (frames.link == NO_SOURCE) & (np.maximum(frame, packet) != ABSENT)
    if is_sampled.any():
        frames.link[is_sampled] = np.where(frame > packet, ETHERNET - LINK, RAW - LINK)[is_sampled]
        frames.start[:], frames.length[:] = np.maximum(frame, packet), values[:, Role.SECTION_LENGTH]
        frames.wire[:] = np.maximum(values[:, Role.FRAME_SIZE], size).clip(frames.length, LARGEST_PACKET)


def _addresses(
    data: np.ndarray, values: np.ndarray, v4: Role, v6: Role
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Their halves, and which records have one.

    A template may have both families; then the IP version decides, or else the one that is not zero.
    """
    has_v4, has_v6 = values[:, v4] != ABSENT, values[:, v6] != ABSENT
    high, low = IPV4 * has_v4, values[:, v4].clip(0).astype(np.uint64)
    if has_v6.any():
        halves, version = np.zeros((len(values), 2), np.uint64), values[:, Role.IP_VERSION]
        halves[has_v6] = data[values[has_v6, v6, None] + np.arange(16)].view(">u8")
        is_v6 = has_v6 & (~has_v4 | (version == 6) | ((version != 4) & halves.any(axis=1)))
        high, low = np.where(is_v6, halves[:, 0], high), np.where(is_v6, halves[:, 1], low)
    return (high, low), has_v4 | has_v6
