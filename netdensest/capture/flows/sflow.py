"""sFlow version 5 (sflow.org/sflow_version_5.txt). A flow sample is one packet, however many records describe it."""

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.container import on_the_wire
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.samples import ADDRESS_GIVEN, NO_SOURCE, Given, Samples
from netdensest.capture.layers import ETHERNET, LINK, PPP, RAW, WIFI
from netdensest.capture.octets import u32, u64
from netdensest.capture.walk import find_ip
from netdensest.kernels.jit import inline_parser, parser

FLOW_SAMPLE, EXPANDED_FLOW_SAMPLE = 1, 3
RAW_HEADER, SAMPLED_IPV4, SAMPLED_IPV6 = 1, 3, 4
HEADER_ETHERNET, HEADER_PPP, HEADER_IPV4, HEADER_IPV6, HEADER_POS, HEADER_WIFI = 1, 7, 11, 12, 14, 15
SMALLEST_SAMPLE = 40


def read_samples(data: np.ndarray, datagrams: Datagrams, default_rate: int) -> tuple[Samples, int]:
    """The samples, and the number of datagrams that broke off. Whole samples before a break are used."""
    samples = Samples.allocate(int(datagrams.length.sum()) // SMALLEST_SAMPLE + 1)
    count, malformed = _walk(data, datagrams, default_rate, samples)
    return samples.first(count), malformed


@parser
def _walk(data: np.ndarray, datagrams: Datagrams, default_rate: int, out: Samples) -> tuple[int, int]:
    count = malformed = 0
    for i in range(len(datagrams.time)):
        start, end = datagrams.start[i], datagrams.start[i] + datagrams.length[i]
        at = start + (28 if u32(data, start + 4) == 1 else 40)  # after an IPv4 or an IPv6 agent address
        remaining = u32(data, at - 4) if at <= end else 1
        while remaining and at + 8 <= end:
            kind, body, at = u32(data, at), at + 8, at + 8 + u32(data, at + 4)
            if at > end:
                break
            if kind in (FLOW_SAMPLE, EXPANDED_FLOW_SAMPLE):
                rate_at, records_at = (body + 8, body + 32) if kind == FLOW_SAMPLE else (body + 12, body + 44)
                if records_at > at or not _read_records(data, records_at, at, out, count):
                    break
                out.frames.time[count] = datagrams.time[i]
                out.weight[count] = u32(data, rate_at) or default_rate
                count += 1
            remaining -= 1
        malformed += remaining > 0
    return count, malformed


@inline_parser
def _read_records(data: np.ndarray, at: int, end: int, out: Samples, row: int) -> bool:
    """A header that reaches its source address is preferred, and then a decoded address."""
    frames, remaining, has_address, has_whole_header = out.frames, u32(data, at - 4), False, False
    frames.link[row] = NO_SOURCE
    while remaining and at + 8 <= end:
        kind, body, size = u32(data, at), at + 8, u32(data, at + 4)
        at, remaining = body + size + -size % 4, remaining - 1
        if body + size > end:
            return False
        link = _link(u32(data, body)) if kind == RAW_HEADER and size >= 16 else NO_SOURCE
        if link >= 0 and not has_whole_header:
            length = min(u32(data, body + 12), size - 16)
            frames.start[row], frames.length[row], frames.link[row] = body + 16, length, link
            frames.wire[row] = on_the_wire(u32(data, body + 4), length)
            has_whole_header = find_ip(data[body + 16 : body + 16 + length], LINK + link, 0)[0] >= 0
        elif size >= (12 if kind == SAMPLED_IPV4 else 24) and kind in (SAMPLED_IPV4, SAMPLED_IPV6):
            if not has_address:
                _read_decoded(data[body : body + size], kind == SAMPLED_IPV6, out.given, row)
            has_address = True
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
def _link(protocol: int) -> int:
    if protocol == HEADER_ETHERNET:
        return ETHERNET - LINK
    if protocol in (HEADER_IPV4, HEADER_IPV6):
        return RAW - LINK
    if protocol in (HEADER_PPP, HEADER_POS):
        return PPP - LINK
    return WIFI - LINK if protocol == HEADER_WIFI else NO_SOURCE
