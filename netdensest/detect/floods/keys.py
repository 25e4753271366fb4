"""What the flood signal counts by. A key is a scope, an address and a vector, such as "NTP replies to 192.0.2.5".

A vector is a small number that stands for a kind of packet. The numbers are part of the checkpoint's format.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import ip_network

import numpy as np

from netdensest.capture.batch import IPV4, address
from netdensest.capture.headers import ICMP, ICMP6, LATER_FRAGMENT, TCP, UDP, take_rows
from netdensest.capture.protocols import ACK, QUIC_PORT, REFLECTORS, RST, SYN, protocol_name
from netdensest.kernels.hashing import GOLDEN
from netdensest.kernels.jit import inline, kernel

# Scopes. A prefix is a /24 or a /48. An IPv6 sender is a /64, because one host may use all of it.
TO_HOST, TO_PREFIX, FROM_HOST, WHOLE_LINK = range(4)
SCOPE_COUNT = 4
PREFIX_V4, PREFIX_V6, SENDER_V6 = 24, 48, 64

# Vectors
ANY, PLAIN_TCP, TCP_SYN, TCP_SYN_ACK, TCP_RST, PLAIN_UDP, QUIC, ANY_ICMP, FRAGMENTS = range(9)
FIRST_PROTOCOL = 16  # plus the number of any other IP protocol; one less if that is unknown
FIRST_REPLY = 512  # plus the source port of UDP from a service that can be abused for reflection
# A smaller packet from a service's port to the same port is no reply, as between NTP servers.
MAX_REQUEST_BYTES = 128

# How a row relates to a list of keys
UNRELATED, SELECTED, ANSWER = range(3)

_IS_REFLECTOR_PORT = np.isin(np.arange(1 << 16), list(REFLECTORS))
_VECTOR_NAMES = {
    ANY: "Traffic", FIRST_PROTOCOL - 1: "Traffic",
    PLAIN_TCP: "TCP", TCP_SYN: "TCP SYNs", TCP_SYN_ACK: "TCP SYN-ACKs", TCP_RST: "TCP resets",
    PLAIN_UDP: "UDP", QUIC: "UDP on port 443", ANY_ICMP: "ICMP", FRAGMENTS: "IP fragments",
}  # fmt: skip


@dataclass(frozen=True)
class FloodKey:
    """The packets of one vector to a host or a prefix, from a host, or on the whole link."""

    scope: int
    high: int  # the address as a batch holds it, cut to the scope's prefix
    low: int
    vector: int

    @classmethod
    def of(cls, row: np.ndarray, scope: int, vector: int) -> "FloodKey":
        """Return the key of this scope that holds the one row of `row`."""
        high, low = _address_of(row, scope)
        return cls(scope, int(high), int(low), vector)

    @property
    def place(self) -> tuple[int, int, int]:
        return self.scope, self.high, self.low

    @property
    def prefix(self) -> str | None:
        """Its address or prefix, or None for the whole link."""
        host = address(self.high, self.low)
        if self.scope == WHOLE_LINK:
            return None
        if self.scope == TO_PREFIX:
            return str(ip_network((host, PREFIX_V4 if host.version == 4 else PREFIX_V6)))
        return f"{host}/{SENDER_V6}" if self.scope == FROM_HOST and host.version == 6 else str(host)

    def __str__(self) -> str:
        side = "from" if self.scope == FROM_HOST else "to"
        return f"{vector_name(self.vector)} {side} {self.prefix or 'many targets'}"


def vector_name(vector: int) -> str:
    if vector >= FIRST_REPLY:
        return f"{REFLECTORS[vector - FIRST_REPLY]} replies"
    if vector in _VECTOR_NAMES:
        return _VECTOR_NAMES[vector]
    name = protocol_name(vector - FIRST_PROTOCOL)
    return f"IP protocol {name}" if name.isdecimal() else name.upper()


def vectors_of(sample: np.ndarray) -> np.ndarray:
    """Return each row's vector."""
    vectors = np.empty(len(sample), np.int32)
    _classify(sample, _IS_REFLECTOR_PORT, vectors)
    return vectors


def target_keys(sample: np.ndarray) -> np.ndarray:
    """Return a number for each row's target and vector."""
    return (sample["to_high"] * GOLDEN + sample["to_low"]) * GOLDEN + vectors_of(sample).astype(np.uint64)


def relations(sample: np.ndarray, keys: Sequence[FloodKey]) -> np.ndarray:
    """Return for each row whether one of the keys selects it, or else whether it may answer a packet that one does."""
    found, vectors = np.zeros(len(sample), np.uint8), vectors_of(sample)
    for key in keys:
        _relate(sample, vectors, key.scope, np.uint64(key.high), np.uint64(key.low), key.vector, found)
    return found


def selected_by(sample: np.ndarray, keys: Sequence[FloodKey]) -> np.ndarray:
    """Return for each row whether one of the keys selects it."""
    return relations(sample, keys) == SELECTED


def without_keys(sample: np.ndarray, keys: Sequence[FloodKey]) -> np.ndarray:
    """Return the rows that none of the keys selects, and that do not answer such a row."""
    return take_rows(sample, relations(sample, keys) == UNRELATED) if keys else sample


@inline
def _vector(row: np.void, is_reflector_port: np.ndarray) -> int:
    protocol, flags, source_port = row["protocol"], row["flags"], row["source_port"]
    if row["fragment"] == LATER_FRAGMENT:
        return FRAGMENTS
    if protocol == TCP:
        if flags == SYN:
            return TCP_SYN
        if flags == SYN | ACK:
            return TCP_SYN_ACK
        return TCP_RST if flags | ACK == RST | ACK else PLAIN_TCP
    if protocol == UDP:
        is_request = source_port == row["destination_port"] and 0 < row["size"] < MAX_REQUEST_BYTES
        if source_port >= 0 and is_reflector_port[source_port] and not is_request:
            return FIRST_REPLY + source_port
        return QUIC if source_port == QUIC_PORT or row["destination_port"] == QUIC_PORT else PLAIN_UDP
    return ANY_ICMP if protocol == ICMP or protocol == ICMP6 else FIRST_PROTOCOL + protocol  # noqa: SIM109


@inline
def scoped(high: np.uint64, low: np.uint64, scope: int) -> tuple[np.uint64, np.uint64]:
    """Cut an address to the scope's prefix."""
    nothing = np.uint64(0)
    if scope == WHOLE_LINK:
        return nothing, nothing
    if scope == TO_PREFIX and high == IPV4:
        return high, low >> np.uint64(32 - PREFIX_V4) << np.uint64(32 - PREFIX_V4)
    if scope == TO_PREFIX:
        return high >> np.uint64(64 - PREFIX_V6) << np.uint64(64 - PREFIX_V6), nothing
    return high, nothing if scope == FROM_HOST and high != IPV4 else low


@inline
def key_address(row: np.void, scope: int) -> tuple[np.uint64, np.uint64]:
    """Return the address of the row's key in this scope."""
    if scope == FROM_HOST:
        return scoped(row["high"], row["low"], scope)
    return scoped(row["to_high"], row["to_low"], scope)


@inline
def _may_answer(row: np.void, own_vector: int, vector: int) -> bool:
    """Whether a row that goes the opposite way is of the kind that packets of `vector` provoke."""
    if vector == ANY or own_vector == ANY_ICMP:
        return True
    if vector >= FIRST_REPLY:  # the forged requests, if the reflector is on this link
        return row["protocol"] == UDP and row["destination_port"] == vector - FIRST_REPLY
    if vector == PLAIN_UDP:
        return own_vector >= FIRST_REPLY
    return PLAIN_TCP <= vector <= TCP_SYN_ACK and TCP_SYN_ACK <= own_vector <= TCP_RST


@kernel
def _classify(sample: np.ndarray, is_reflector_port: np.ndarray, vectors: np.ndarray) -> None:
    for i in range(len(sample)):
        vectors[i] = _vector(sample[i], is_reflector_port)


@kernel
def _address_of(sample: np.ndarray, scope: int) -> tuple[np.uint64, np.uint64]:
    return key_address(sample[0], scope)


@kernel
def _relate(
    sample: np.ndarray,
    vectors: np.ndarray,
    scope: int,
    high: np.uint64,
    low: np.uint64,
    vector: int,
    found: np.ndarray,
) -> None:
    for i in range(len(sample)):
        row = sample[i]
        if key_address(row, scope) == (high, low) and (vector == ANY or vectors[i] == vector):
            found[i] = SELECTED
        elif found[i] == UNRELATED and scope != WHOLE_LINK and _may_answer(row, vectors[i], vector):
            if scope == FROM_HOST:
                is_opposite = scoped(row["to_high"], row["to_low"], scope) == (high, low)
            else:
                is_opposite = scoped(row["high"], row["low"], scope) == (high, low)
            found[i] = ANSWER if is_opposite else UNRELATED
