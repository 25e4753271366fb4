"""sFlow version 5 (sflow.org/sflow_version_5.txt). A flow sample is one packet, however many records describe it."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.container import on_the_wire
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.samples import ADDRESS_GIVEN, NO_SOURCE, Given
from netdensest.capture.headers import UNKNOWN
from netdensest.capture.layers.kinds import ETHERNET, LINK, MPLS, PPP, RAW, WIFI
from netdensest.capture.layers.walk import OUTERMOST, find_ip
from netdensest.capture.octets import u32, u64
from netdensest.kernels.jit import inline_parser, parser, wide

FLOW_SAMPLE, EXPANDED_FLOW_SAMPLE = 1, 3
RAW_HEADER, SAMPLED_IPV4, SAMPLED_IPV6, EXTENDED_SWITCH = 1, 3, 4, 1001
HEADER_KINDS = np.array([(1, ETHERNET), (7, PPP), (11, RAW), (12, RAW), (13, MPLS), (14, PPP), (15, WIFI)])
ADDRESS_SIZES = 0, 4, 16  # of an agent's, by its type
SMALLEST_SAMPLE = 40
NO_SINGLE_INTERFACE = 2**30 - 1  # from here up: the device itself, a discard, or several


class Envelope(NamedTuple):
    """What each sample says beside its packet."""

    datagram: np.ndarray
    source: np.ndarray  # the data source that took it
    rate: np.ndarray
    drops: np.ndarray  # so far, for want of resources
    ingress: np.ndarray
    egress: np.ndarray
    vlan: np.ndarray


def read_samples(data: np.ndarray, datagrams: Datagrams) -> tuple[Frames, Given, Envelope, int]:
    """The samples, and the number of datagrams that broke off. Whole samples before a break are used."""
    size = int(datagrams.length.sum()) // SMALLEST_SAMPLE + 1
    columns = [*np.zeros((4, size), np.uint64), np.zeros(size), *np.full((4, size), UNKNOWN)]
    frames, envelope = Frames.allocate(size), Envelope(*np.zeros((7, size), np.int64))
    count, malformed = _walk(data, datagrams, OUTERMOST, frames, Given(*columns), envelope)
    given = Given(*(column[:count] for column in columns))
    return frames.first(count), given, Envelope(*(column[:count] for column in envelope)), malformed


@parser
def _walk(
    data: np.ndarray,
    datagrams: Datagrams,
    no_ports: np.ndarray,
    frames: Frames,
    given: Given,
    envelope: Envelope,
) -> tuple[int, int]:
    count = malformed = 0
    for i in range(len(datagrams.time)):
        start, end = datagrams.start[i], datagrams.start[i] + datagrams.length[i]
        at = start + 24 + ADDRESS_SIZES[u32(data, start + 4)]
        remaining = u32(data, at - 4) if at <= end else 1
        while remaining and at + 8 <= end:
            kind, body, at = u32(data, at), at + 8, at + 8 + u32(data, at + 4)
            if at > end:
                break
            if kind in (FLOW_SAMPLE, EXPANDED_FLOW_SAMPLE):
                records_at = body + (32 if kind == FLOW_SAMPLE else 44)
                if records_at > at:
                    break
                _read_envelope(data, body, kind == EXPANDED_FLOW_SAMPLE, envelope, count)
                if not _read_records(data[:at], records_at, no_ports, frames, given, envelope, count):
                    break
                frames.time[count], envelope.datagram[count] = datagrams.time[i], i
                count += 1
            remaining -= 1
        malformed += remaining > 0
    return count, malformed


@inline_parser
def _read_envelope(data: np.ndarray, at: int, is_expanded: bool, envelope: Envelope, row: int) -> None:
    """The expanded form gives a word of its own to the type of each source and interface."""
    at += 4 + 4 * is_expanded
    envelope.source[row] = u32(data, at)
    envelope.rate[row] = u32(data, at + 4)
    envelope.drops[row] = u32(data, at + 12)
    for column, place in ((envelope.ingress, at + 16), (envelope.egress, at + 20 + 4 * is_expanded)):
        interface = u32(data, place) << 30 | u32(data, place + 4) if is_expanded else u32(data, place)
        column[row] = interface * (interface < NO_SINGLE_INTERFACE)
    envelope.vlan[row] = 0


@inline_parser
def _read_records(
    data: np.ndarray,
    at: int,
    no_ports: np.ndarray,
    frames: Frames,
    given: Given,
    envelope: Envelope,
    row: int,
) -> bool:
    """A header that reaches its source address is preferred, and then a decoded address."""
    remaining, has_address, has_whole_header = u32(data, at - 4), False, False
    frames.link[row] = NO_SOURCE
    while remaining and at + 8 <= len(data):
        kind, body, size = u32(data, at), at + 8, u32(data, at + 4)
        at, remaining = body + size + -size % 4, remaining - 1
        if body + size > len(data):
            return False
        header = _header_kind(u32(data, body)) if kind == RAW_HEADER and size >= 16 else 0
        if header and not has_whole_header:
            length = min(u32(data, body + 12), size - 16)
            frames.start[row], frames.length[row], frames.link[row] = body + 16, length, header - LINK
            frames.wire[row] = on_the_wire(u32(data, body + 4), length)
            has_whole_header = (
                find_ip(data[body + 16 : body + 16 + length], header, wide(0), no_ports)[0] >= 0
            )
        elif size >= (12 if kind == SAMPLED_IPV4 else 24) and kind in (SAMPLED_IPV4, SAMPLED_IPV6):
            if not has_address:
                _read_decoded(data[body : body + size], kind == SAMPLED_IPV6, given, row)
            has_address = True
        elif kind == EXTENDED_SWITCH and size >= 4:
            envelope.vlan[row] = u32(data, body) * (u32(data, body) < 4096)
    if has_address and not has_whole_header:
        frames.link[row] = ADDRESS_GIVEN
    return remaining == 0


@inline_parser
def _read_decoded(record: np.ndarray, is_ipv6: bool, given: Given, row: int) -> None:
    """The length, the protocol, two addresses, two ports and TCP's flags."""
    given.size[row], given.protocol[row], ports = u32(record, 0), u32(record, 4), 40 if is_ipv6 else 16
    given.high[row], given.low[row] = _address(record, 8, is_ipv6)
    if ports + 12 <= len(record):
        given.to_high[row], given.to_low[row] = _address(record, 24 if is_ipv6 else 12, is_ipv6)
        given.source_port[row], given.destination_port[row] = u32(record, ports), u32(record, ports + 4)
        given.flags[row] = u32(record, ports + 8)


@inline_parser
def _address(record: np.ndarray, at: int, is_ipv6: bool) -> tuple[np.uint64, np.uint64]:
    return (u64(record, at), u64(record, at + 8)) if is_ipv6 else (IPV4, np.uint64(u32(record, at)))


@inline_parser
def _header_kind(protocol: int) -> int:
    for row in range(len(HEADER_KINDS)):
        if HEADER_KINDS[row, 0] == protocol:
            return HEADER_KINDS[row, 1]
    return 0
