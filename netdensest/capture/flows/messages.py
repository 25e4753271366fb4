"""Parses the headers, sets and templates of NetFlow v5, NetFlow v9 (RFC 3954) and IPFIX (RFC 7011).

It also recognises the header of sFlow.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from netdensest.capture.batch import IPV4
from netdensest.capture.flows import sflow
from netdensest.capture.flows.fields import Template
from netdensest.capture.flows.roles import Field

SFLOW, V5, V9, IPFIX = 0, 5, 9, 10  # the first two bytes of a datagram
PROTOCOLS = {SFLOW: "sflow", V5: "netflow5", V9: "netflow9", IPFIX: "ipfix"}
FIRST_DATA_SET = 256  # from here up, a set's ID is that of its template
TEMPLATE_SETS = {V9: (0, 1), IPFIX: (2, 3)}  # the IDs of the sets that hold templates
OPTIONS_SETS = {V9: 1, IPFIX: 3}  # those of them that hold options templates
MAX_TEMPLATE_FIELDS = 512  # a longer template is taken as malformed
MAX_V5_RECORDS = 1364  # the most that fit in a UDP datagram
MAX_PLAUSIBLE_V9_RECORDS = 255  # a payload that states more is not guessed to be NetFlow
V5_RATE_MASK = 0x3FFF  # the two bits above the sampling rate are the sampling mode
ENTERPRISE_BIT = 0x8000  # in an IPFIX element's ID, it says that an enterprise number follows
_V5_FIELDS = (  # (element, length) in version 9's numbers; element 0 marks bytes that are not used
    (8, 4), (12, 4), (0, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4),
    (7, 2), (11, 2), (0, 1), (6, 1), (4, 1), (0, 9),
)  # fmt: skip
V5_RECORD = Template(tuple((0, *field) for field in _V5_FIELDS))
# Version 9 numbers its scopes apart from its fields. The interface and template scopes map to the equivalent
# (enterprise, element). The others get an enterprise number that nobody has, and so are ignored.
V9_SCOPES = {2: (0, 10), 5: (0, 145)}
V9_OTHER_SCOPE = 2**32


class Malformed(Exception):
    """A message is cut short, or its lengths or IDs are impossible."""


class Header(NamedTuple):
    """The header of a flow datagram, in any of the four protocols."""

    version: int
    domain: int  # the observation domain; for v5 the engine, and for sFlow the agent and sub-agent
    sequence: int
    size: int  # of the header, in bytes; 0 for sFlow
    rate: int = 0  # the sampling rate, which only v5 states here
    agent: tuple[int, int] = (0, 0)  # the halves of an sFlow agent's address; 0 if it is not stated


def is_export(message: memoryview, size: int) -> bool:
    """Guess whether a UDP payload of `size` bytes, which begins with `message`, is flow data.

    It is stricter than `read_header`, because it is applied to ordinary traffic.
    """
    if not (header := read_header(message)):
        return False
    stated = int.from_bytes(message[2:4])  # IPFIX states its length here, and NetFlow its number of records
    first_set = int.from_bytes(message[header.size + 2 : header.size + 4])
    if header.version == V9:
        return 0 < stated <= MAX_PLAUSIBLE_V9_RECORDS and 8 <= first_set <= size - header.size
    return header.version == SFLOW or size == (
        stated if header.version == IPFIX else header.size + stated * V5_RECORD.min_record_bytes
    )


def read_header(message: memoryview) -> Header | None:
    """Parse a datagram's header, or return None if it is not flow data."""
    if len(message) < 16:
        return None
    version, second, word1, word2, word3 = struct.unpack_from("!HHIII", message)
    if version == IPFIX and second >= 16:
        return Header(IPFIX, word3, word2, 16)
    if version == V9 and len(message) >= 20:
        return Header(V9, int.from_bytes(message[16:20]), word3, 20)
    if version == V5 and len(message) >= 24 and 0 < second <= MAX_V5_RECORDS:
        sequence, engine, sampling = struct.unpack_from("!IHH", message, 16)
        return Header(V5, engine, sequence, 24, sampling & V5_RATE_MASK)
    if (version, second) == (SFLOW, sflow.SFLOW_VERSION) and word1 < len(sflow.ADDRESS_SIZES):
        return _sflow_header(message, sflow.ADDRESS_SIZES[word1])
    return None


def _sflow_header(message: memoryview, address_bytes: int) -> Header | None:
    if len(message) < sflow.DATAGRAM_HEADER_BYTES + address_bytes:
        return None
    sequence_at = sflow.SEQUENCE_AT + address_bytes
    domain, agent = _sflow_agent(message[sflow.ADDRESS_TYPE_AT : sequence_at].tobytes())
    return Header(SFLOW, domain, int.from_bytes(message[sequence_at : sequence_at + 4]), 0, 0, agent)


@lru_cache(4096)
def _sflow_agent(fields: bytes) -> tuple[int, tuple[int, int]]:
    """Return the domain and the halves of the address, given an sFlow header's address type, address and sub-agent."""
    address = int.from_bytes(fields[4:-4])
    is_ipv4 = int.from_bytes(fields[:4]) == sflow.IPV4_ADDRESS_TYPE and address
    return int.from_bytes(fields[-8:]), (int(IPV4), address) if is_ipv4 else divmod(address, 1 << 64)


def sets(message: memoryview, header: Header) -> Iterator[tuple[int, int, int]]:
    """Yield the ID, start and end of each whole set's body. Then raise Malformed if the message is cut short."""
    stated = int.from_bytes(message[2:4])
    if header.version == V5:
        end = header.size + stated * V5_RECORD.min_record_bytes
        yield FIRST_DATA_SET, header.size, min(end, len(message))
    else:
        at, end = header.size, stated if header.version == IPFIX else len(message)
        while at + 4 <= min(end, len(message)):
            number, length = struct.unpack_from("!HH", message, at)
            if length == 0 and not any(message[at:end]):  # padding
                break
            if length < 4 or at + length > min(end, len(message)):
                raise Malformed
            yield number, at + 4, at + length
            at += length
    if end > len(message):
        raise Malformed


@lru_cache(128)
def templates(body: bytes, version: int, set_number: int) -> tuple[list[tuple[int, Template]], bool]:
    """Return a template set's templates with their IDs, and whether the set was whole.

    The result is cached, because exporters repeat their templates, some in every message.
    """
    found: list[tuple[int, Template]] = []
    try:
        found.extend(_templates(body, version, set_number))
    except Malformed:
        return found, False
    return found, True


def _templates(body: bytes, version: int, set_number: int) -> Iterator[tuple[int, Template]]:
    is_options, at = set_number == OPTIONS_SETS[version], 0
    try:
        while at + 4 <= len(body) and any(body[at : at + 4]):
            number, count = struct.unpack_from("!HH", body, at)
            at, scopes = at + 4, 0
            if version == IPFIX and count == 0:  # a withdrawal, which has no force over UDP
                continue
            if is_options:
                (extra,) = struct.unpack_from("!H", body, at)
                at += 2
                if version == V9:  # it states the bytes of its scopes and of its options, four to a field
                    scopes, count = count // 4, (count + extra) // 4
            if number < FIRST_DATA_SET or count > MAX_TEMPLATE_FIELDS:
                raise Malformed
            fields: list[Field] = []
            for index in range(count):
                element, length = struct.unpack_from("!HH", body, at)
                at += 4
                enterprise = 0
                if version == IPFIX and element & ENTERPRISE_BIT:
                    (enterprise,) = struct.unpack_from("!I", body, at)
                    at += 4
                    element &= ~ENTERPRISE_BIT
                elif index < scopes:
                    enterprise, element = V9_SCOPES.get(element, (V9_OTHER_SCOPE, element))
                if length:
                    fields.append((enterprise, element, length))
            if not fields:
                raise Malformed
            yield number, Template(tuple(fields), is_options)
    except struct.error:
        raise Malformed from None
