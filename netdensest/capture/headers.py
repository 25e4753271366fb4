"""Header samples: arrays with a `Header` row for each packet or flow record that was picked.

Every entry draws a `priority` once: the packets that it stands for, divided by a uniform number between 0 and 1. A
sample consists of the entries whose priority is above some threshold, and each then stands for at least that many
packets (Duffield, Lund and Thorup, "Priority sampling", 2007). So sums over a sample are unbiased, samples can be
joined and thinned again in any order, and the result does not depend on how the input was split into batches.

Doubt comes from sampling, not from the number of rows. A flow record that was sure to be picked is as good as all the
packets that its exporter observed, and `samples` says how many those are.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

UNKNOWN = -1  # a port or flags that the packet does not have, or that were not captured
UNFRAGMENTED, FIRST_FRAGMENT, LATER_FRAGMENT = range(3)  # the values of "fragment"
UNTAGGED = 0  # in "wrapping"; 1 and 2 are the number of VLAN tags before IP
ENCAPSULATED = 3  # in "wrapping": IP lies in a tunnel, or behind more tags or other headers
FLOW_RECORD_LINK = -1  # in "link": the row comes from a flow record, so it has no frame
NO_INTERFACE = 2**32 - 1
ICMP, TCP, UDP, ICMP6, SCTP = 1, 6, 17, 58, 132
PROTOCOLS_WITH_PORTS = TCP, UDP, SCTP
TCP_FLAGS_MASK = 0x3F  # the mask of the flags that are kept: all but ECN's two
MAX_STORED_BYTES = 128  # of a frame's headers, in each row
THRESHOLD_PASSES = 3  # in which a threshold is lowered, because entries above it take only one row each

Header = np.dtype(
    [
        ("time", "i8"),
        ("high", "u8"),  # the source, as in a batch
        ("low", "u8"),
        ("to_high", "u8"),  # the destination; both 0 if it is unknown
        ("to_low", "u8"),
        ("exporter_high", "u8"),  # both 0 unless it comes from flow data
        ("exporter_low", "u8"),
        ("priority", "f8"),
        ("packets", "f8"),  # the number that the row stands for
        ("samples", "f4"),  # the independent observations behind that number; at least 1
        ("record_packets", "f4"),  # that the exporter observed for its whole flow record; 1 for a packet
        ("dispersion", "f4"),  # the variance of "packets" from all sampling so far, divided by "packets"
        ("ingress", "u4"),  # the index of an interface or NO_INTERFACE, as is the next
        ("egress", "u4"),
        ("watches", "u4"),  # stands for the watches that it is in; 0 except in the whole input's sample
        ("size", "f4"),  # one packet's bytes on the wire; 0 if it is unknown
        ("ip_length", "i4"),  # as the IP header states it
        ("source_port", "i4"),
        ("destination_port", "i4"),
        ("link", "i4"),  # as in `Frames`
        ("protocol", "i2"),
        ("flags", "i2"),  # TCP's
        ("fragment", "u1"),
        ("is_extended", "u1"),  # whether there are IPv6 extension headers
        ("wrapping", "u1"),  # what lies between Ethernet and IP
        ("ip_at", "u1"),  # the IP header's offset in "frame"
        ("icmp_type", "i2"),
        ("stored", "i2"),  # the bytes of "frame" that are in use
        ("frame", "u1", (MAX_STORED_BYTES,)),  # up to the end of the transport header
    ]
)
NO_HEADERS = np.empty(0, Header)


def join_samples(samples: Iterable[np.ndarray]) -> np.ndarray:
    parts = [sample for sample in samples if len(sample)]
    if len(parts) <= 1:
        return parts[0] if parts else NO_HEADERS
    return copy_samples(parts)


def copy_samples(samples: Sequence[Any]) -> np.ndarray:
    """Copy samples into one new array. Joining them as bytes avoids numpy's slow comparison of their types."""
    return np.frombuffer(bytearray().join(samples), Header)


def take_rows(sample: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Copy the rows that a mask or an array of indices selects. Indexing would copy them field by field."""
    return sample.take(which.nonzero()[0] if which.dtype == bool else which)


def thin_sample(sample: np.ndarray, packets: float, size: int) -> np.ndarray:
    """Reduce a sample that stands for `packets` packets to at most about `size` rows."""
    if packets <= size:
        return sample
    threshold = sampling_threshold(sample["packets"], packets, size)
    return stand_for(take_rows(sample, sample["priority"] > threshold), threshold)


def sampling_threshold(weights: np.ndarray, total: float, size: int) -> float:
    """Return the priority above which about `size` of the entries with these weights lie."""
    threshold = total / size
    for _ in range(THRESHOLD_PASSES - 1):
        if not (large := np.count_nonzero(is_large := weights > threshold)):
            break
        threshold = (total - weights @ is_large) / max(size - large, 1)
    return threshold


def stand_for(kept: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """Let the rows that a threshold has kept stand for those that it has dropped, and return them."""
    kept["samples"][kept["packets"] < threshold] = 1
    kept["dispersion"] += np.maximum(threshold - kept["packets"], 0)
    kept["packets"] = np.maximum(kept["packets"], threshold)
    return kept


def scale_rows(rows: np.ndarray, factors: np.ndarray) -> None:
    """Let each row stand for only this part of its packets."""
    rows["packets"] *= factors
    rows["priority"] *= factors
    rows["samples"] = np.maximum(rows["samples"] * factors, 1)


def effective_samples(sample: np.ndarray) -> float:
    """Return the number of independent observations of equal weight that would be as informative as the sample."""
    packets = sample["packets"]
    return float(packets.sum() ** 2 / (packets @ (packets / sample["samples"]))) if len(sample) else 0.0


def merge_samples(samples: Iterable[np.ndarray], size: int) -> np.ndarray:
    """Join samples, and thin the result to at most about `size` rows."""
    sample = join_samples(samples)
    return thin_sample(sample, sample["packets"].sum(), size) if len(sample) > size else sample
