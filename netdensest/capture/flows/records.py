"""What the values of flow records mean: sources, packets and durations."""

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.flows.fields import ABSENT, Role
from netdensest.capture.flows.samples import ADDRESS_GIVEN, NO_SOURCE, Samples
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
    packets = np.where(
        values[:, Role.PACKETS] > 0,
        values[:, Role.PACKETS],
        values[:, [Role.PACKETS, Role.OTHER_PACKETS]].max(axis=1),
    )
    forward = _side(data, values, time, Role.SOURCE_4, Role.SOURCE_6, np.where(packets == ABSENT, 1, packets))
    frames, frame, packet = forward.frames, values[:, Role.FRAME], values[:, Role.IP_PACKET]
    is_sampled = (frames.link == NO_SOURCE) & (np.maximum(frame, packet) != ABSENT)
    frames.link[is_sampled] = np.where(frame > packet, ETHERNET - LINK, RAW - LINK)[is_sampled]
    frames.start[:], frames.length[:] = np.maximum(frame, packet), values[:, Role.SECTION_LENGTH]
    if (values[:, Role.REVERSE_PACKETS] <= 0).all():
        return [forward]
    return [
        forward,
        _side(
            data,
            values,
            time,
            Role.DESTINATION_4,
            Role.DESTINATION_6,
            values[:, Role.REVERSE_PACKETS].clip(0),
        ),
    ]


def _side(
    data: np.ndarray, values: np.ndarray, time: np.ndarray, v4: Role, v6: Role, packets: np.ndarray
) -> Samples:
    """A template may have both families; then the IP version decides, or else the one that is not zero."""
    has_v4, has_v6, version = values[:, v4] != ABSENT, values[:, v6] != ABSENT, values[:, Role.IP_VERSION]
    halves = np.zeros((len(values), 2), np.uint64)
    halves[has_v6] = data[values[has_v6, v6, None] + np.arange(16)].view(">u8")
    is_v6 = has_v6 & (~has_v4 | (version == 6) | ((version != 4) & halves.any(axis=1)))
    frames = Frames.allocate(len(values))
    frames.time[:], frames.link[:] = time, np.where(has_v4 | has_v6, ADDRESS_GIVEN, NO_SOURCE)
    high = np.where(is_v6, halves[:, 0], IPV4)
    low = np.where(is_v6, halves[:, 1], values[:, v4].astype(np.uint64))
    return Samples(frames, high, low, packets.astype(float))
