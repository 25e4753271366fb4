"""Works out from a flow record's TCP flags what flags its packets had, so that records are judged as packets are.

A record's flags are the union of its packets' or, from some routers, only those of the first packet. So a record with
the SYN flag is either nothing but SYNs, or one SYN and the rest of a connection. Its count and mean size say which.
"""

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import UNKNOWN, copy_samples, scale_rows, take_rows
from netdensest.capture.protocols import ACK, RST, SYN

MAX_SYN_BYTES_V4, MAX_SYN_BYTES_V6 = 80, 100  # an IP header, and a TCP header with the most options
TYPICAL_SYN_BYTES = 60
MAX_ATTEMPTS = 7  # packets of a handshake that fails; Linux sends a SYN and repeats it six times
# If more of the records of whole connections show a bare SYN, the exporter sends only first flags.
MIN_FIRST_FLAGS_SHARE = 0.1
MAX_TYPICAL_PACKETS = 100  # of the records that are counted for that share; a padded SYN flood has more
HALF_LIFE_RECORDS = 10_000  # of those counts


class RecordFlags:
    """Interprets the flags of one input's records. It learns whether they are only those of the first packet."""

    def __init__(self) -> None:
        self._connections = 0.0  # records with the SYN flag, whose packets are too large to be all SYNs
        self._bare = 0.0  # those of them that have no other flag

    def interpret(self, rows: np.ndarray) -> None:
        """Give each row the flags of all its packets, or UNKNOWN if those differ.

        A row that begins a connection gets the flags of its first packet, and is left for `with_syns_apart`. It
        alone has both the SYN flag and `record_packets` above 1.
        """
        flags, count = rows["flags"], rows["record_packets"]
        is_union = (count > 1) & (flags != UNKNOWN)
        if not is_union.any():
            return
        has_syn, is_bare = is_union & (flags & SYN > 0), flags == SYN
        is_small = rows["size"] <= np.where(rows["high"] == IPV4, MAX_SYN_BYTES_V4, MAX_SYN_BYTES_V6)
        is_counted = has_syn & ~is_small & (count <= MAX_TYPICAL_PACKETS)
        decay = 0.5 ** (is_counted.sum() / HALF_LIFE_RECORDS)
        self._connections = decay * self._connections + is_counted.sum()
        self._bare = decay * self._bare + (is_counted & is_bare).sum()

        is_from_client = is_bare | (rows["source_port"] > rows["destination_port"])
        is_attempt = (count <= MAX_ATTEMPTS) & (
            is_bare | (flags == RST | ACK) | ((flags == SYN | ACK) & ~is_from_client)
        )
        is_uniform = is_small & (
            is_attempt | (is_bare & (self._bare <= MIN_FIRST_FLAGS_SHARE * self._connections))
        )
        is_uniform |= ~has_syn & (np.bitwise_count(flags) == 1)
        first_flags = np.where(is_from_client, SYN, SYN | ACK)
        rows["flags"] = np.where(is_union & ~is_uniform, np.where(has_syn, first_flags, UNKNOWN), flags)
        count[has_syn & is_uniform] = 1


def with_syns_apart(sample: np.ndarray) -> np.ndarray:
    """Split each row that begins a connection into one for its SYN or SYN-ACK, and one for the other packets."""
    if sample["record_packets"].max(initial=1) <= 1:
        return sample
    opens = np.flatnonzero(
        (sample["record_packets"] > 1) & (sample["flags"] > 0) & (sample["flags"] & SYN > 0)
    )
    both = copy_samples([sample, take_rows(sample, opens)])
    rest, syns = both[: len(sample)], both[len(sample) :]
    share, size = 1 / syns["record_packets"].astype(float), syns["size"].copy()
    syns["size"], syns["record_packets"] = np.minimum(size, TYPICAL_SYN_BYTES), 1
    rest["size"][opens] = (size - share * syns["size"]) / (1 - share)
    rest["flags"][opens] = UNKNOWN
    rest["record_packets"][opens] -= 1
    parts = np.ones(len(both))
    parts[opens], parts[len(sample) :] = 1 - share, share
    scale_rows(both, parts)
    return both
