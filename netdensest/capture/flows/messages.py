"""The framing of NetFlow v5, NetFlow v9 (RFC 3954) and IPFIX (RFC 7011): headers, sets and templates."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from netdensest.capture.flows.fields import Template
from netdensest.capture.flows.roles import Field

SFLOW, V5, V9, IPFIX = 0, 5, 9, 10  # the first two bytes of a datagram
PROTOCOLS = {SFLOW: "sflow", V5: "netflow5", V9: "netflow9", IPFIX: "ipfix"}
FIRST_DATA_SET = 256
OPTIONS_SETS, TEMPLATE_SETS = {V9: 1, IPFIX: 3}, {V9: (0, 1), IPFIX: (2, 3)}
MOST_FIELDS = 512
_V5_FIELDS = (  # as the elements of version 9; 0 is one that is not used
    (8, 4), (12, 4), (0, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4),
    (7, 2), (11, 2), (0, 1), (6, 1), (4, 1), (0, 9),
)  # fmt: skip
V5_RECORD = Template(tuple((0, *field) for field in _V5_FIELDS))
# Version 9 numbers its scopes apart from its fields. Those of an interface and of a template have a twin
# among the elements; the rest get an enterprise number that nobody has.
V9_SCOPES, V9_OTHER_SCOPE = {2: (0, 10), 5: (0, 145)}, 2**32


class Malformed(Exception):
    pass


class Header(NamedTuple):
    version: int
    domain: int
    sequence: int
    size: int
    rate: int = 0


def is_export(message: memoryview, size: int) -> bool:
    """Stricter than `read_header`, for a payload of this size that nobody has called flow data."""
    if not (header := read_header(message)):
        return False
    stated = int.from_bytes(message[2:4])
    first_set = int.from_bytes(message[header.size + 2 : header.size + 4])
    if header.version == V9:
        return 0 < stated < 256 and 8 <= first_set <= size - header.size
    return header.version == SFLOW or size == (
        stated if header.version == IPFIX else 24 + stated * V5_RECORD.shortest
    )


def read_header(message: memoryview) -> Header | None:
    """None if this is no flow datagram."""
    if len(message) < 16:
        return None
    version, second, word1, word2, word3 = struct.unpack_from("!HHIII", message)
    if version == IPFIX and second >= 16:
        return Header(IPFIX, word3, word2, 16)
    if version == V9 and len(message) >= 20:
        return Header(V9, int.from_bytes(message[16:20]), word3, 20)
    if version == V5 and len(message) >= 24 and 0 < second <= 1364:
        sequence, engine, sampling = struct.unpack_from("!IHH", message, 16)
        return Header(V5, engine, sequence, 24, sampling & 0x3FFF)
    agent_end = {0: 8, 1: 12, 2: 24}.get(word1, len(message))
    if (version, second) == (SFLOW, 5) and len(message) >= agent_end + 16:
        sub_agent, sequence = struct.unpack_from("!II", message, agent_end)
        return Header(
            SFLOW, int.from_bytes(message[agent_end - 4 : agent_end]) << 32 | sub_agent, sequence, 0
        )
    return None


def sets(message: memoryview, header: Header) -> Iterator[tuple[int, int, int]]:
    """Each whole set's number, start and end; then Malformed, if the message breaks off."""
    stated = int.from_bytes(message[2:4])
    if header.version == V5:
        end = header.size + stated * V5_RECORD.shortest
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
    """Those in a set, and whether it was whole. Exporters repeat them, some in every message."""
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
                (extra,), at = struct.unpack_from("!H", body, at), at + 2
                scopes, count = (count // 4, (count + extra) // 4) if version == V9 else (0, count)
            if number < FIRST_DATA_SET or count > MOST_FIELDS:
                raise Malformed
            fields: list[Field] = []
            for place in range(count):
                (element, length), at, enterprise = struct.unpack_from("!HH", body, at), at + 4, 0
                if version == IPFIX and element & 0x8000:
                    (enterprise,), at, element = struct.unpack_from("!I", body, at), at + 4, element & 0x7FFF
                elif place < scopes:
                    enterprise, element = V9_SCOPES.get(element, (V9_OTHER_SCOPE, element))
                if length:
                    fields.append((enterprise, element, length))
            if not fields:
                raise Malformed
            yield number, Template(tuple(fields), is_options)
    except struct.error:
        raise Malformed from None
