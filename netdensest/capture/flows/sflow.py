"""sFlow version 5 (sflow.org/sflow_version_5.txt). A flow sample is one packet, however many records describe it."""

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.decode import find_ip
from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.samples import ADDRESS_GIVEN, NO_SOURCE, Samples
from netdensest.capture.layers import ETHERNET, LINK, PPP, RAW, WIFI
from netdensest.capture.octets import u32, u64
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
            has_whole_header = find_ip(data[body + 16 : body + 16 + length], LINK + link, 0)[0] >= 0
        elif kind == SAMPLED_IPV4 and size >= 12 and not has_address:
            out.high[row], out.low[row], has_address = IPV4, u32(data, body + 8), True
        elif kind == SAMPLED_IPV6 and size >= 24 and not has_address:
            out.high[row], out.low[row], has_address = u64(data, body + 8), u64(data, body + 16), True
    if has_address and not has_whole_header:
        frames.link[row] = ADDRESS_GIVEN
    return remaining == 0


@inline_parser
def _link(protocol: int) -> int:
    if protocol == HEADER_ETHERNET:
        return ETHERNET - LINK
    if protocol in (HEADER_IPV4, HEADER_IPV6):
        return RAW - LINK
    if protocol in (HEADER_PPP, HEADER_POS):
        return PPP - LINK
    return WIFI - LINK if protocol == HEADER_WIFI else NO_SOURCE
