"""Counts a few seconds of sampled headers by key, and finds the rate that each key sustained throughout.

The seconds are divided into up to three parts, and a key's reading is that of its quietest part. So a short burst,
a scan that moves on and a spoofed source have no reading at all. Conversations between two hosts that answer each other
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
        ("samples", "f4"),  # the effective number of its observations, in all parts
        ("example", "i4"),  # the index of one of its rows
        ("vector", "i4"),
        ("scope", "u1"),
        ("is_answered", "?"),
    ],
    align=True,
)
_Pair = np.dtype(
    [("key", "u8"), ("packets", "f4"), ("answers", "f4"), ("observed", "f4"), ("latest_run", "i4")]
)
_Run = np.dtype(
    [
        ("packets", "f8"),
        ("bytes", "f8"),
        ("variance", "f8"),  # of `packets`
        ("example", "i4"),  # the index of its first row
        ("vector", "i4"),
        ("pair", "i4"),  # the slot of its pair
        ("is_new_pair", "?"),  # it is the first of its pair in its part
        ("is_answered", "?"),
    ],
    align=True,
)
"""The rows of one pair of hosts in one part, for as long as they have one vector. They all have the same keys."""

_Sums = np.dtype(
    [("key", "u8"), ("sums", "f4", (SPAN_PARTS, MEASURE_COUNT)), ("packets", "f8"), ("variance", "f8")],
    align=True,
)


def answered_rows(sample: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return for each row whether its target sends enough of the same protocol back to its source."""
    runs, _, run_of_row = _find_runs(sample, vectors, np.array([len(sample)]))
    return runs["is_answered"].take(run_of_row)


def read_keys(
    sample: np.ndarray, vectors: np.ndarray, ends: np.ndarray, seconds: np.ndarray, *, with_host_totals: bool
) -> np.ndarray:
    """Return a `Reading` for each key that has packets in every part.

    The parts end at the indices `ends` and last `seconds`. With `with_host_totals`, each host also gets keys for
    all its traffic.
    """
    runs, ends, _ = _find_runs(sample, vectors, ends)
    # A key must be in every part, so the smallest part decides which keys there are.
    size, first = min((end - begin, part) for part, (begin, end) in enumerate(pairwise([0, *ends.tolist()])))
    most = size * (SCOPE_COUNT + 2 * with_host_totals) + 1
    slots, sums, readings = np.zeros(2 * most, np.int32), np.empty(most, _Sums), np.empty(most, Reading)
    return readings[: _read(sample, runs, ends, seconds, first, with_host_totals, slots, sums, readings)]


def _find_runs(
    sample: np.ndarray, vectors: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sample's runs, the index of the run at which each part ends, and the run of each row."""
    runs, ends, run_of_row = np.empty(len(sample), _Run), ends.copy(), np.empty(len(sample), np.int32)
    _count_pairs(sample, vectors, ends, np.zeros(len(sample) * 3 // 2 + 1, _Pair), runs, run_of_row)
    return runs[: ends.item(-1)], ends, run_of_row


@inline
def key_hash(scope: int, high: np.uint64, low: np.uint64, vector: int, is_answered: bool) -> np.uint64:
    """Return the hash of a key. It is never 0, which marks a free slot."""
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
    runs: np.ndarray,
    run_of_row: np.ndarray,
) -> None:
    """Do the work of `_find_runs`, and overwrite `ends`.

    A reset is no answer. SYNs, ICMP and a lone packet count as unanswered, because a flood of them is answered too.
    """
    count = begin = as_int64(0)
    for part in range(len(ends)):
        first_run = count
        for i in range(begin, ends[part]):
            row, key = sample[i], _pair_hash(sample[i], False)
            slot = _pair_slot(pairs, key)
            pair = pairs[slot]
            is_new_pair = pair["key"] == 0 or pair["latest_run"] < first_run
            if is_new_pair or runs[pair["latest_run"]]["vector"] != vectors[i]:
                run, pair["key"], pair["latest_run"] = runs[count], key, count
                run["packets"] = run["bytes"] = run["variance"] = 0
                run["example"], run["vector"] = i, vectors[i]
                run["pair"], run["is_new_pair"] = slot, is_new_pair
                count += 1
            run, run_of_row[i] = runs[pair["latest_run"]], pair["latest_run"]
            run["packets"] += row["packets"]
            run["bytes"] += row["packets"] * row["size"]
            run["variance"] += row["packets"] * row["packets"] / row["samples"]
            pair["observed"] += max(row["samples"], row["record_packets"])
            pair["packets"] += row["packets"]
            pair["answers"] += row["packets"] * (vectors[i] != TCP_RST)
        begin, ends[part] = ends[part], count
    for run in runs[:count]:
        answers = pairs[_pair_slot(pairs, _pair_hash(sample[run["example"]], True))]["answers"]
        run["is_answered"] = (
            answers > 0
            and pairs[run["pair"]]["observed"] > 1
            and run["vector"] != TCP_SYN
            and run["vector"] != ANY_ICMP
            and answers >= MIN_ANSWER_RATIO * pairs[run["pair"]]["packets"]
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
    runs: np.ndarray,
    ends: np.ndarray,
    seconds: np.ndarray,
    first: int,
    with_host_totals: bool,
    slots: np.ndarray,
    sums: np.ndarray,
    readings: np.ndarray,
) -> int:
    """Sum the runs by key, starting with the part `first`, which alone adds keys. Return the number of readings."""
    size = 0
    for turn in range(len(ends)):
        part = (first + turn) % len(ends)
        for run in runs[ends[part - 1] if part else 0 : ends[part]]:
            i, is_answered = as_int64(run["example"]), run["is_answered"]
            row = sample[i]
            has_target = row["to_high"] != 0 or row["to_low"] != 0
            is_transfer = is_answered and run["vector"] < FIRST_REPLY
            packets, bits = run["packets"] / seconds[part], 8 * run["bytes"] / seconds[part]
            for each in range((1 + with_host_totals) * SCOPE_COUNT):
                scope, is_total = each % SCOPE_COUNT, each >= SCOPE_COUNT
                if is_total and not is_among(scope, (TO_HOST, FROM_HOST)):
                    continue
                if (scope < FROM_HOST and not has_target) or (is_transfer and not is_total):
                    continue
                vector, answered = (ANY, False) if is_total else (as_int64(run["vector"]), is_answered)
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
                entry["sums"][part, PEERS] += run["is_new_pair"]
                entry["packets"] += run["packets"]
                entry["variance"] += run["variance"]
    return _keep_sustained(sums[:size], len(ends), readings)


@inline
def _start_key(
    entry: np.void, reading: np.void, key: np.uint64, scope: int, vector: int, is_answered: bool, example: int
) -> None:
    entry["key"], entry["packets"], entry["variance"] = key, 0, 0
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
        reading["samples"], reading["highest"] = sums[index]["packets"] ** 2 / sums[index]["variance"], 0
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
