"""Counts a few seconds of sampled headers by key, and finds the rate that each key sustained throughout.

The seconds are divided into up to three parts, and a key's reading is that of its quietest part. So a short burst,
a scan that moves on and a spoofed source have no reading at all. Packets between two hosts that answer each other
are left out, which keeps downloads from raising the thresholds for floods. Only replies that may be amplified are
counted then too, apart from the unanswered ones.
"""

from itertools import pairwise

import numpy as np

from netdensest.capture.headers import UNKNOWN
from netdensest.detect.constants import MIN_ANSWER_RATIO, SPAN_PARTS
from netdensest.detect.floods.keys import (
    ANY,
    ANY_ICMP,
    FIRST_REPLY,
    FROM_HOST,
    SCOPE_COUNT,
    TCP_RST,
    TCP_SYN,
    TO_HOST,
    WHOLE_LINK,
    key_address,
)
from netdensest.kernels.hashing import GOLDEN, mix64, slot_of
from netdensest.kernels.jit import as_int64, inline, kernel
from netdensest.kernels.machine import is_among

PACKETS, BITS, PEERS = range(3)  # the measures: two rates a second, and the pairs of hosts in a part
MEASURE_COUNT = 3
RATES = slice(PEERS)  # selects the packets and the bits from the measures

Reading = np.dtype(
    [
        ("key", "u8"),  # a hash of the scope, the address, the vector and `is_answered`
        ("group", "u8"),  # the same without the address
        ("measures", "f4", (MEASURE_COUNT,)),
        ("highest", "f4"),  # the packets a second of the busiest part
        ("rows", "i4"),  # of the sample, in all parts
        ("example", "i4"),  # the index of one of them
        ("vector", "i4"),
        ("scope", "u1"),
        ("is_answered", "?"),
    ],
    align=True,
)
_Pair = np.dtype([("key", "u8"), ("packets", "f4"), ("answers", "f4"), ("part", "i8")])
_Sums = np.dtype([("key", "u8"), ("sums", "f4", (SPAN_PARTS, MEASURE_COUNT)), ("rows", "i4")])


def answered_rows(sample: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return for each row whether its target sends enough of the same protocol back to its source."""
    return _pair_up(sample, vectors, np.array([len(sample)]))[0]


def read_keys(
    sample: np.ndarray, vectors: np.ndarray, ends: np.ndarray, seconds: np.ndarray, *, with_host_totals: bool
) -> np.ndarray:
    """Return a `Reading` for each key that has packets in every part.

    The parts end at the indices `ends` and last `seconds`. With `with_host_totals`, each host also gets keys for
    all its traffic. The whole link always has one.
    """
    is_answered, is_new_pair = _pair_up(sample, vectors, ends)
    # A key must be in every part, so the smallest part decides which keys there are.
    size, first = min((end - begin, part) for part, (begin, end) in enumerate(pairwise([0, *ends.tolist()])))
    most = size * (SCOPE_COUNT + 2 * with_host_totals) + 1
    slots, sums, readings = np.zeros(2 * most, np.int32), np.empty(most, _Sums), np.empty(most, Reading)
    count = _read(
        sample,
        vectors,
        is_answered,
        is_new_pair,
        ends,
        seconds,
        first,
        with_host_totals,
        slots,
        sums,
        readings,
    )
    return readings[:count]


def _pair_up(sample: np.ndarray, vectors: np.ndarray, ends: np.ndarray) -> np.ndarray:
    flags = np.empty((2, len(sample)), np.bool_)
    _count_pairs(sample, vectors, ends, np.zeros(len(sample) * 3 // 2 + 1, _Pair), flags[0], flags[1])
    return flags


@inline
def key_hash(scope: int, high: np.uint64, low: np.uint64, vector: int, is_answered: bool) -> np.uint64:
    """Never 0, which marks a free slot."""
    kind = np.uint64(2 * (SCOPE_COUNT * vector + scope) + is_answered)
    return mix64(mix64(high + kind * GOLDEN) ^ low) | np.uint64(1)


@inline
def _pair_hash(row: np.void, is_reversed: bool) -> np.uint64:
    source, target = row["high"] * GOLDEN ^ row["low"], row["to_high"] * GOLDEN ^ row["to_low"]
    if is_reversed:
        source, target = target, source
    return mix64(mix64(source + np.uint64(row["protocol"] - UNKNOWN)) + target) | np.uint64(1)


@inline
def _pair_slot(pairs: np.ndarray, key: np.uint64) -> int:
    """Return the pair's slot or a free one, by linear probing."""
    slot = as_int64(slot_of(key, len(pairs)))
    while pairs[slot]["key"] != key and pairs[slot]["key"] != 0:
        slot = slot + 1 if slot + 1 < len(pairs) else 0
    return slot


@kernel
def _count_pairs(
    sample: np.ndarray,
    vectors: np.ndarray,
    ends: np.ndarray,
    pairs: np.ndarray,
    is_answered: np.ndarray,
    is_new_pair: np.ndarray,
) -> None:
    """Mark the rows that are answered, and those that are the first of their pair in their part.

    A reset is no answer. SYNs and ICMP count as unanswered, because a flood of them is answered too.
    """
    part = 0
    for i in range(len(sample)):
        while i >= ends[part]:
            part += 1
        key = _pair_hash(sample[i], False)
        pair = pairs[_pair_slot(pairs, key)]
        is_new_pair[i] = pair["key"] == 0 or pair["part"] != part
        pair["key"], pair["part"] = key, part
        pair["packets"] += sample[i]["packets"]
        pair["answers"] += sample[i]["packets"] * (vectors[i] != TCP_RST)
    for i in range(len(sample)):
        key, opposite_key = _pair_hash(sample[i], False), _pair_hash(sample[i], True)
        answers = pairs[_pair_slot(pairs, opposite_key)]["answers"]
        is_answered[i] = (
            answers > 0
            and vectors[i] != TCP_SYN
            and vectors[i] != ANY_ICMP
            and answers >= MIN_ANSWER_RATIO * pairs[_pair_slot(pairs, key)]["packets"]
        )


@inline
def _index_slot(slots: np.ndarray, sums: np.ndarray, key: np.uint64) -> int:
    """Return the slot that holds 1 + the key's index in `sums`, or a free one."""
    slot = as_int64(slot_of(key, len(slots)))
    while slots[slot] != 0 and sums[slots[slot] - 1]["key"] != key:
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return slot


@kernel
def _read(
    sample: np.ndarray,
    vectors: np.ndarray,
    is_answered: np.ndarray,
    is_new_pair: np.ndarray,
    ends: np.ndarray,
    seconds: np.ndarray,
    first: int,
    with_host_totals: bool,
    slots: np.ndarray,
    sums: np.ndarray,
    readings: np.ndarray,
) -> int:
    """Sum the rows by key, starting with the part `first`, which alone adds keys. Return the number of readings."""
    size = 0
    for turn in range(len(ends)):
        part = (first + turn) % len(ends)
        for i in range(ends[part - 1] if part else 0, ends[part]):
            row = sample[i]
            has_target = row["to_high"] != 0 or row["to_low"] != 0
            is_transfer = is_answered[i] and vectors[i] < FIRST_REPLY
            packets, bits = row["packets"] / seconds[part], 8 * row["packets"] * row["size"] / seconds[part]
            for each in range(2 * SCOPE_COUNT):
                scope, is_total = each % SCOPE_COUNT, each >= SCOPE_COUNT
                is_host = is_among(scope, (TO_HOST, FROM_HOST))
                if is_total and not (scope == WHOLE_LINK or (is_host and with_host_totals)):
                    continue
                if (scope < FROM_HOST and not has_target) or (is_transfer and not is_total):
                    continue
                vector, answered = (ANY, False) if is_total else (as_int64(vectors[i]), is_answered[i])
                high, low = key_address(row, scope)
                key = key_hash(scope, high, low, vector, answered)
                slot = _index_slot(slots, sums, key)
                if not slots[slot]:
                    if turn:
                        continue
                    _start_key(sums[size], readings[size], key, scope, vector, answered, i)
                    size += 1
                    slots[slot] = size
                entry = sums[slots[slot] - 1]
                entry["sums"][part, PACKETS] += packets
                entry["sums"][part, BITS] += bits
                entry["sums"][part, PEERS] += is_new_pair[i]
                entry["rows"] += 1
    return _keep_sustained(sums[:size], len(ends), readings)


@inline
def _start_key(
    entry: np.void, reading: np.void, key: np.uint64, scope: int, vector: int, is_answered: bool, example: int
) -> None:
    entry["key"], entry["rows"] = key, 0
    for part in range(SPAN_PARTS):
        for measure in range(MEASURE_COUNT):
            entry["sums"][part, measure] = 0
    reading["key"], reading["example"] = key, example
    reading["group"] = key_hash(scope, ~np.uint64(0), ~np.uint64(0), vector, is_answered)
    reading["scope"], reading["vector"], reading["is_answered"] = scope, vector, is_answered


@inline
def _keep_sustained(sums: np.ndarray, parts: int, readings: np.ndarray) -> int:
    """Give each reading the lowest sums of any part, and move those that are above 0 to the front."""
    count = 0
    for index in range(len(sums)):
        reading = readings[index]
        reading["rows"], reading["highest"] = sums[index]["rows"], 0
        for part in range(parts):
            reading["highest"] = max(reading["highest"], sums[index]["sums"][part, PACKETS])
        for measure in range(MEASURE_COUNT):
            lowest = sums[index]["sums"][0, measure]
            for part in range(1, parts):
                lowest = min(lowest, sums[index]["sums"][part, measure])
            reading["measures"][measure] = lowest
        if reading["measures"][PACKETS] > 0:
            readings[count] = reading
            count += 1
    return count
