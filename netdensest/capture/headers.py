"""A sample of packets' headers: an array with a row for each packet, or flow record, that was picked.

Every entry draws a `priority` once: the packets that it stands for, over a number between 0 and 1. A sample is
the entries whose priority is above some bar, and each then stands for at least as many packets as the bar
(Duffield, Lund and Thorup, "Priority sampling", 2007). So sums over a sample are unbiased, samples can be joined
and thinned again in any order, and the result does not depend on where the input was cut.
"""

from collections.abc import Iterable

import numpy as np

UNKNOWN = -1
WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT = range(3)
BARE, BURIED = 0, 3  # between these, the number of VLAN tags before IP
FROM_A_RECORD = -1  # in place of a link type
ICMP, TCP, UDP, ICMP6, SCTP = 1, 6, 17, 58, 132
HAVE_PORTS = TCP, UDP, SCTP
TCP_FLAGS = 0x3F  # without those of ECN, which are no matter of choice
LONGEST_FRAME = 128

Header = np.dtype(
    [
        ("time", "i8"),
        ("high", "u8"),  # the source, as in a batch
        ("low", "u8"),
        ("to_high", "u8"),  # the destination; both 0 if it is unknown
        ("to_low", "u8"),
        ("priority", "f8"),
        ("packets", "f8"),  # that the row stands for
        ("size", "f4"),  # of one on the wire, in bytes; 0 if it is unknown
        ("ip_length", "i4"),  # as the IP header states it
        ("source_port", "i4"),
        ("destination_port", "i4"),
        ("link", "i4"),  # as in `Frames`
        ("protocol", "i2"),
        ("flags", "i2"),
        ("fragment", "u1"),
        ("is_extended", "u1"),  # by IPv6 extension headers
        ("wrapping", "u1"),
        ("ip_at", "u1"),  # in `frame`
        ("stored", "i4"),  # bytes of `frame`
        ("frame", "u1", (LONGEST_FRAME,)),  # up to the end of the header above IP
    ]
)
NO_HEADERS = np.empty(0, Header)
_OPAQUE = np.dtype((np.void, Header.itemsize))  # numpy copies a structure field by field


def joined(samples: Iterable[np.ndarray]) -> np.ndarray:
    parts = [sample for sample in samples if len(sample)]
    if len(parts) <= 1:
        return parts[0] if parts else NO_HEADERS
    return np.concatenate([part.view(_OPAQUE) for part in parts]).view(Header)


def chosen(sample: np.ndarray, which: np.ndarray) -> np.ndarray:
    """A copy of some rows, by a mask or by their places."""
    return sample.view(_OPAQUE)[which].view(Header)


def thinned(sample: np.ndarray, packets: float, size: int) -> np.ndarray:
    """About `size` rows at most, of a sample of so many packets."""
    if packets <= size:
        return sample
    bar = packets / size
    kept = chosen(sample, sample["priority"] > bar)
    kept["packets"] = np.maximum(kept["packets"], bar)
    return kept


def merged(samples: Iterable[np.ndarray], size: int) -> np.ndarray:
    sample = joined(samples)
    return thinned(sample, sample["packets"].sum(), size) if len(sample) > size else sample
