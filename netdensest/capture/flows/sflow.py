"""Parses sFlow version 5 (sflow.org/sflow_version_5.txt).

A flow sample is one packet, however many records describe it. Samples and records each begin with a tag of two
32-bit words: their format and their length.
"""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4, Frames
from netdensest.capture.container import plausible_wire_length
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.samples import FROM_FIELDS, NO_SOURCE, FlowFields
from netdensest.capture.headers import UNKNOWN
from netdensest.capture.layers.kinds import ETHERNET, LINK, MPLS, PPP, RAW, WIFI
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS, find_ip
from netdensest.capture.octets import u32, u64
from netdensest.kernels.jit import as_int64, inline_parser, parser

FLOW_SAMPLE, EXPANDED_FLOW_SAMPLE = 1, 3  # formats of samples
RAW_HEADER, SAMPLED_IPV4, SAMPLED_IPV6, EXTENDED_SWITCH = 1, 3, 4, 1001  # formats of records
# sFlow's number for the protocol of a raw header, and the kind of layer that it begins with.
HEADER_KINDS = np.array([(1, ETHERNET), (7, PPP), (11, RAW), (12, RAW), (13, MPLS), (14, PPP), (15, WIFI)])
SFLOW_VERSION = 5
ADDRESS_SIZES = 0, 4, 16  # the bytes of an agent's address, by its type: none, IPv4, IPv6
IPV4_ADDRESS_TYPE = 1

DATAGRAM_HEADER_BYTES = 24  # without the agent's address; the last word counts the samples
ADDRESS_TYPE_AT = 4
SEQUENCE_AT = 12  # plus the size of the agent's address; the words before it identify the agent
TAG_BYTES = 8
SAMPLE_HEADER_BYTES = 32  # the last word counts the records
EXPANDED_SAMPLE_HEADER_BYTES = 44
MIN_SAMPLE_BYTES = TAG_BYTES + SAMPLE_HEADER_BYTES
FRAME_LENGTH_AT, HEADER_LENGTH_AT, HEADER_AT = 4, 12, 16  # offsets in a raw header record

NO_SINGLE_INTERFACE = 2**30 - 1  # from here up, an interface means the device itself, a discard, or several
SOURCE_INDEX_MASK, EXPANDED_INDEX_MASK = 2**24 - 1, 2**32 - 1  # the bits of a data source's index
VLAN_IDS = 4096  # a number from here up is no VLAN


class SampleMetadata(NamedTuple):
    """What each sFlow sample says beside its packet. An unknown interface or VLAN is 0."""

    datagram: np.ndarray  # the index of the datagram that held it
    source: np.ndarray  # the index of the data source that took it, which is its interface
    rate: np.ndarray
    drops: np.ndarray  # that data source's running total of samples lost for lack of resources
    ingress: np.ndarray
    egress: np.ndarray
    vlan: np.ndarray


def read_samples(data: np.ndarray, datagrams: Datagrams) -> tuple[Frames, FlowFields, SampleMetadata, int]:
    """Return the flow samples, and the number of malformed datagrams. Whole samples before a fault are used."""
    size = int(datagrams.length.sum()) // MIN_SAMPLE_BYTES + 1
    columns = [*np.empty((4, size), np.uint64), np.empty(size), *np.empty((4, size), np.int64)]
    frames, metadata = Frames.allocate(size), SampleMetadata(*np.empty((7, size), np.int64))
    count, malformed = _walk(data, datagrams, NO_TUNNEL_PORTS, frames, FlowFields(*columns), metadata)
    fields = FlowFields(*(column[:count] for column in columns))
    return frames.first(count), fields, SampleMetadata(*(column[:count] for column in metadata)), malformed


@parser
def _walk(
    data: np.ndarray,
    datagrams: Datagrams,
    no_ports: np.ndarray,
    frames: Frames,
    fields: FlowFields,
    metadata: SampleMetadata,
) -> tuple[int, int]:
    """Write a row for each flow sample, and return the numbers of samples and of malformed datagrams."""
    count = malformed = 0
    for i in range(len(datagrams.time)):
        start, end = datagrams.start[i], datagrams.start[i] + datagrams.length[i]
        # `read_header` has checked the type of the address.
        at = start + DATAGRAM_HEADER_BYTES + ADDRESS_SIZES[u32(data, start + ADDRESS_TYPE_AT)]
        remaining = u32(data, at - 4) if at <= end else 1
        while remaining and at + TAG_BYTES <= end:
            kind, body = u32(data, at), at + TAG_BYTES
            at = body + u32(data, at + 4)
            if at > end:
                break
            if kind in (FLOW_SAMPLE, EXPANDED_FLOW_SAMPLE):
                records_at = body + (
                    SAMPLE_HEADER_BYTES if kind == FLOW_SAMPLE else EXPANDED_SAMPLE_HEADER_BYTES
                )
                if records_at > at:
                    break
                _read_metadata(data, body, kind == EXPANDED_FLOW_SAMPLE, metadata, count)
                if not _read_records(data[:at], records_at, no_ports, frames, fields, metadata, count):
                    break
                frames.time[count], metadata.datagram[count] = datagrams.time[i], i
                count += 1
            remaining -= 1
        malformed += remaining > 0
    return count, malformed


@inline_parser
def _read_metadata(data: np.ndarray, at: int, is_expanded: bool, metadata: SampleMetadata, row: int) -> None:
    """Read a sample's header.

    The expanded form gives a word of its own to the type of each source and interface.
    """
    at += 4 + 4 * is_expanded
    metadata.source[row] = u32(data, at) & (EXPANDED_INDEX_MASK if is_expanded else SOURCE_INDEX_MASK)
    metadata.rate[row] = u32(data, at + 4)
    metadata.drops[row] = u32(data, at + 12)
    for column, offset in ((metadata.ingress, at + 16), (metadata.egress, at + 20 + 4 * is_expanded)):
        interface = u32(data, offset + 4 * is_expanded)
        if is_expanded:  # its first word is the format, which is 0 for a single interface
            is_single = u32(data, offset) == 0 and interface not in (NO_SINGLE_INTERFACE, EXPANDED_INDEX_MASK)
        else:
            is_single = interface < NO_SINGLE_INTERFACE
        column[row] = interface * is_single
    metadata.vlan[row] = 0


@inline_parser
def _read_records(
    data: np.ndarray,
    at: int,
    no_ports: np.ndarray,
    frames: Frames,
    fields: FlowFields,
    metadata: SampleMetadata,
    row: int,
) -> bool:
    """Read a sample's records, and return whether they were whole.

    A raw header that reaches its source address is preferred to a record of decoded fields.
    """
    remaining, has_address, header_has_ip = u32(data, at - 4), False, False
    frames.link[row] = NO_SOURCE
    fields.high[row] = fields.low[row] = fields.to_high[row] = fields.to_low[row] = fields.size[row] = 0
    fields.protocol[row] = fields.source_port[row] = fields.destination_port[row] = fields.flags[row] = (
        UNKNOWN
    )
    while remaining and at + TAG_BYTES <= len(data):
        kind, body, size = u32(data, at), at + TAG_BYTES, u32(data, at + 4)
        at, remaining = body + size + -size % 4, remaining - 1  # records are padded to whole words
        if body + size > len(data):
            return False
        header = _header_kind(u32(data, body)) if kind == RAW_HEADER and size >= HEADER_AT else 0
        if header and not header_has_ip:
            length = min(u32(data, body + HEADER_LENGTH_AT), size - HEADER_AT)
            frames.start[row] = body + HEADER_AT
            frames.length[row] = length
            frames.link[row] = header - LINK
            frames.wire_length[row] = plausible_wire_length(u32(data, body + FRAME_LENGTH_AT), length)
            header_has_ip = (
                find_ip(data[body + HEADER_AT : body + HEADER_AT + length], header, as_int64(0), no_ports)[0]
                >= 0
            )
        elif size >= (12 if kind == SAMPLED_IPV4 else 24) and kind in (SAMPLED_IPV4, SAMPLED_IPV6):
            if not has_address:
                _read_decoded(data[body : body + size], kind == SAMPLED_IPV6, fields, row)
            has_address = True
        elif kind == EXTENDED_SWITCH and size >= 4:
            metadata.vlan[row] = u32(data, body) * (u32(data, body) < VLAN_IDS)
    if has_address and not header_has_ip:
        frames.link[row] = FROM_FIELDS
    return remaining == 0


@inline_parser
def _read_decoded(record: np.ndarray, is_ipv6: bool, fields: FlowFields, row: int) -> None:
    """Read a record of decoded fields: the length, the protocol, two addresses, two ports and the TCP flags."""
    fields.size[row], fields.protocol[row] = u32(record, 0), u32(record, 4)
    ports = 40 if is_ipv6 else 16  # their offset, after the two addresses
    fields.high[row], fields.low[row] = _address(record, 8, is_ipv6)
    if ports + 12 <= len(record):
        fields.to_high[row], fields.to_low[row] = _address(record, 24 if is_ipv6 else 12, is_ipv6)
        fields.source_port[row], fields.destination_port[row] = u32(record, ports), u32(record, ports + 4)
        fields.flags[row] = u32(record, ports + 8)


@inline_parser
def _address(record: np.ndarray, at: int, is_ipv6: bool) -> tuple[np.uint64, np.uint64]:
    return (u64(record, at), u64(record, at + 8)) if is_ipv6 else (IPV4, np.uint64(u32(record, at)))


@inline_parser
def _header_kind(protocol: int) -> int:
    """Return the kind of layer for sFlow's header protocol, or 0 if it is not supported."""
    for row in range(len(HEADER_KINDS)):
        if HEADER_KINDS[row, 0] == protocol:
            return HEADER_KINDS[row, 1]
    return 0
