"""Frames to a batch: the one decoder that every input shares."""

from collections import Counter

import numpy as np

from netdensest.capture.batch import IPV4, Batch, Frames
from netdensest.capture.dissect import dissect
from netdensest.capture.fallback import find_ip_with_scapy
from netdensest.capture.layers import (
    ETHERNET,
    LINK,
    MALFORMED,
    NOT_IP,
    TRUNCATED,
    UNKNOWN_LINK,
)
from netdensest.capture.octets import u32
from netdensest.capture.sampler import Sampler
from netdensest.capture.walk import chosen_ip, source_at
from netdensest.kernels.jit import parser

FOUND = 0
REASONS = {
    NOT_IP: "not_ip",
    TRUNCATED: "truncated",
    MALFORMED: "malformed",
    UNKNOWN_LINK: "unknown_link_type",
}
PLAIN_IPV4, PLAIN_IPV4_SOURCE = 0x0800_45, 26  # the EtherType and the first byte of IP; an offset


def decode(
    data: np.ndarray,
    frames: Frames,
    *,
    inner: bool,
    weight: np.ndarray | None = None,
    sampler: Sampler | None = None,
) -> Batch:
    """The source of each frame: of its outermost IP header or, with `inner`, its innermost."""
    count = len(frames.time)
    high, low, status = np.empty(count, np.uint64), np.empty(count, np.uint64), np.empty(count, np.int8)
    failures = _read_sources(data, frames, inner, high, low, status)
    if failures and find_ip_with_scapy(data, frames, np.flatnonzero(status == UNKNOWN_LINK)):
        failures = _read_sources(data, frames, inner, high, low, status)
    octets = frames.wire.copy() if weight is None else frames.wire * weight
    batch, places = Batch(frames.time.copy(), high, low, weight, octets=octets), None
    if failures:
        skipped = Counter({reason: batch[status == code].packets for code, reason in REASONS.items()})
        places = np.flatnonzero(status == FOUND)
        batch = batch[places]
        batch.skipped.update(+skipped)
    if sampler:
        sampler.pick(batch)
        picked = batch.picked if places is None else places[batch.picked]
        dissect(data, frames, picked, inner, sampler.keeps_frames, batch.headers)
    return batch


@parser
def _read_sources(
    data: np.ndarray, frames: Frames, inner: bool, high: np.ndarray, low: np.ndarray, status: np.ndarray
) -> int:
    failures = 0
    for i in range(len(status)):
        start, length = frames.start[i], frames.length[i]
        is_ethernet = LINK + frames.link[i] == ETHERNET and length >= PLAIN_IPV4_SOURCE + 4
        if is_ethernet and not inner and u32(data, start + 12) >> 8 == PLAIN_IPV4:  # nearly every packet
            high[i], low[i], status[i] = IPV4, u32(data, start + PLAIN_IPV4_SOURCE), FOUND
            continue
        frame = data[start : start + length]
        kind, at, _ = chosen_ip(frame, LINK + frames.link[i], inner)
        status[i] = min(kind, FOUND)
        if kind < 0:
            failures += 1
        else:
            high[i], low[i] = source_at(frame, kind, at)
    return failures
