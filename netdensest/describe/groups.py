"""Groups the rows of a header sample by host, prefix, pair of hosts or connection, and measures the groups.

A group is given as an array with one 64-bit number for each row.
"""

from typing import Literal, NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.prefix_set import PrefixSet
from netdensest.kernels.hashing import GOLDEN
from netdensest.kernels.numbering import KeyNumbers, fast_isin

End = Literal["source", "target"]
OPPOSITE: dict[End, End] = {"source": "target", "target": "source"}
PORT_COLUMNS: dict[End, str] = {"source": "source_port", "target": "destination_port"}
HOST, BLOCK, WIDE_BLOCK = range(3)  # an address; its /24 or /48; its /16 or /32


class Bounds(NamedTuple):
    """The least and the most that a sample allows a number to be, at about two standard errors."""

    low: float
    high: float


def address_halves(sample: np.ndarray, end: End) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper and the lower 64 bits of the addresses at one end."""
    return (sample["high"], sample["low"]) if end == "source" else (sample["to_high"], sample["to_low"])


def is_in_prefixes(sample: np.ndarray, end: End, prefixes: PrefixSet) -> np.ndarray:
    """Return for each row whether its address at that end lies in one of the prefixes."""
    high, low = address_halves(sample, end)
    return prefixes.contains(high.copy(), low.copy())  # the kernel is compiled for contiguous arrays


def hosts(sample: np.ndarray, end: End, level: int = HOST) -> np.ndarray:
    """Group by the address at one end, or by its prefix."""
    high, low = address_halves(sample, end)
    if level == HOST:
        return high * GOLDEN + low
    return np.where(high == IPV4, low >> 8 * level, ~high >> 16 * level)


def pairs(sample: np.ndarray, first: End = "source") -> np.ndarray:
    """Group by both hosts and the protocol. With "target" first, an answer gets the number of what it answers."""
    return combined(hosts(sample, first), hosts(sample, OPPOSITE[first]), sample["protocol"])


def connections(sample: np.ndarray) -> np.ndarray:
    return combined(pairs(sample), sample["source_port"], sample["destination_port"])


def combined(*columns: np.ndarray) -> np.ndarray:
    """Group by all of these groups or columns."""
    numbers = columns[0]
    for column in columns[1:]:
        numbers = (numbers ^ numbers >> 29) * GOLDEN + column.astype(np.uint64)
    return numbers


def has_same(sample: np.ndarray, other: np.ndarray, end: End, level: int = HOST) -> np.ndarray:
    """Return for each row whether some row of the other sample has the same host or prefix at that end."""
    return fast_isin(hosts(sample, end, level), hosts(other, end, level))


def sums_for(wanted: np.ndarray, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each of the wanted groups the sum of the values in it."""
    numbers = _numbered(np.append(groups, wanted))
    return np.bincount(numbers[: len(groups)], values, len(numbers))[numbers[len(groups) :]]


def effective_count(groups: np.ndarray, packets: np.ndarray) -> float:
    """Return the number of equally busy groups that would be as concentrated: 1 / Σ share²."""
    sums = np.bincount(_numbered(groups), packets)
    return float(sums.sum() ** 2 / (sums @ sums))


def share(sample: np.ndarray, which: np.ndarray) -> float:
    """Return the share of the packets that these rows stand for."""
    return float(sample["packets"] @ which / sample["packets"].sum()) if len(sample) else 0.0


def sampling_interval(sample: np.ndarray) -> float:
    """Return the packets that a typical observation stands for."""
    return float(np.median(sample["packets"] / sample["samples"])) if len(sample) else 1.0


def further_packets(sample: np.ndarray, groups: np.ndarray, doubtful_share: float = 0) -> Bounds:
    """Return how many more packets the group of a typical packet has. It is 0 if each sender sends once.

    If most groups were observed only once, the share of the others gives the mean of a Poisson distribution. The
    lower bound allows for `doubtful_share` of the packets to be other traffic. The upper bound allows for three
    repeats that were missed by chance (the rule of three).
    """
    if not len(sample):
        return Bounds(0, np.inf)
    packets, numbers = sample["packets"], _numbered(groups)
    each = packets / sample["samples"]
    others = np.maximum(np.bincount(numbers, packets)[numbers] - each, sample["record_packets"] - 1)
    median = float(np.quantile(others, 0.5, weights=packets, method="inverted_cdf"))
    count, interval = packets.sum() ** 2 / (packets @ each), packets @ each / packets.sum()
    repeated = min(share(sample, others > 0), 1)
    error = 2 * np.sqrt(2 * repeated * (1 - repeated) / count)  # repeated observations come two at a time
    low, high = max(repeated - error - doubtful_share, 0), repeated + error + 3 / count
    return Bounds(
        median if low >= 0.5 else -np.log1p(-low) * interval,
        max(median, -np.log1p(-high) * interval)
        if high < 0.5
        else max(median, 0 if low >= 0.5 else 3 * interval),
    )


def _numbered(groups: np.ndarray) -> np.ndarray:
    """Number the groups from 0."""
    numbers = np.empty(len(groups), np.uint32)
    KeyNumbers(len(groups)).assign(np.ascontiguousarray(groups, np.uint64), numbers)
    return numbers
