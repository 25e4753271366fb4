"""Finds the runs in which an sFlow agent's datagrams follow each other, so that a run is accounted for in one step."""

import numpy as np
from msgspec import Struct

from netdensest.capture.flows.datagrams import Datagrams
from netdensest.capture.flows.exporters import BURST_GAP
from netdensest.capture.flows.sflow import (
    ADDRESS_SIZES,
    ADDRESS_TYPE_AT,
    DATAGRAM_HEADER_BYTES,
    SEQUENCE_AT,
    SFLOW_VERSION,
)
from netdensest.capture.octets import u32
from netdensest.kernels.hashing import GOLDEN, slot_of
from netdensest.kernels.jit import inline_parser, parser

LONGEST_HEADER_BYTES = DATAGRAM_HEADER_BYTES + max(ADDRESS_SIZES)
SENDER_SLOTS = 1024  # senders that share a slot interrupt each other's runs, which only costs time


class DatagramRun(Struct):
    """Consecutive datagrams of one sFlow agent, or any other single datagram.

    The first seven fields describe the run's first datagram, as in `Datagrams`.
    """

    time: int
    start: int
    length: int
    port: int
    to_port: int
    high: int
    low: int
    first: int  # the index of that datagram
    count: int
    last_time: int


def describe_runs(datagrams: Datagrams, leaders: np.ndarray) -> list[DatagramRun]:
    """Return the runs in the order of their first datagrams, given the `run_leaders`."""
    counts, last_times = np.bincount(leaders), np.zeros_like(datagrams.time)
    np.maximum.at(last_times, leaders, datagrams.time)
    firsts = counts.nonzero()[0]
    columns = *datagrams.take(firsts), firsts, counts[firsts], last_times[firsts]
    return list(map(DatagramRun, *(column.tolist() for column in columns)))


def run_leaders(data: np.ndarray, datagrams: Datagrams) -> np.ndarray:
    """Return for each datagram the index of the first in its run.

    An sFlow datagram continues the run of its sender's last one if that is of the same agent, came just before, and
    has the sequence number before. Every other datagram begins a run.
    """
    leaders = np.empty(len(datagrams.time), np.int64)
    _find_leaders(data, datagrams, np.zeros(SENDER_SLOTS, np.int32), leaders)
    return leaders


@parser
def _find_leaders(data: np.ndarray, datagrams: Datagrams, latest: np.ndarray, leaders: np.ndarray) -> None:
    """Fill in `leaders`. `latest` is a hash table by sender, of 1 + the index of its last datagram."""
    for i in range(len(leaders)):
        slot = slot_of(datagrams.high[i] * GOLDEN ^ datagrams.low[i], len(latest))
        before, latest[slot] = latest[slot] - 1, i + 1
        leaders[i] = leaders[before] if before >= 0 and _follows(data, datagrams, before, i) else i


@inline_parser
def _follows(data: np.ndarray, datagrams: Datagrams, before: int, later: int) -> bool:
    first, second = datagrams.start[before], datagrams.start[later]
    if (
        datagrams.high[before] != datagrams.high[later]
        or datagrams.low[before] != datagrams.low[later]
        or not 0 <= datagrams.time[later] - datagrams.time[before] <= BURST_GAP
        or min(datagrams.length[before], datagrams.length[later]) < LONGEST_HEADER_BYTES
        or u32(data, first) != SFLOW_VERSION
        or u32(data, first + ADDRESS_TYPE_AT) >= len(ADDRESS_SIZES)
    ):
        return False
    sequence_at = SEQUENCE_AT + ADDRESS_SIZES[u32(data, first + ADDRESS_TYPE_AT)]
    for at in range(0, sequence_at, 4):
        if u32(data, first + at) != u32(data, second + at):
            return False
    return u32(data, second + sequence_at) == u32(data, first + sequence_at) + 1
