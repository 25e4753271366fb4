"""The kernels of the flood signal, compared with plain dictionaries."""

from collections import Counter, defaultdict

import numpy as np
import pytest

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import LATER_FRAGMENT, Header
from netdensest.detect.floods import keys, peaks
from netdensest.detect.floods.counting import Reading, answered_rows, read_keys
from netdensest.detect.floods.keys import FloodKey, relations, vectors_of
from netdensest.detect.floods.peaks import KeyPeaks

IPV6 = 0x2001_0DB8 << 32


def random_sample(seed, size=600):
    rng, sample = np.random.default_rng(seed), np.zeros(size, Header)
    high = rng.choice(np.array([IPV4, IPV6, IPV6 + 1, IPV6 + (1 << 16)], np.uint64), size)
    sample["high"] = sample["to_high"] = high
    for name, values in {
        "low": [1, 2, 257], "to_low": [1, 2, 257, 513], "protocol": [1, 6, 6, 17, 17, 47], "flags": [2, 4, 16, 18, 20],
        "source_port": [123, 443, 5000], "destination_port": [123, 443, 80], "fragment": [0] * 9 + [LATER_FRAGMENT],
        "packets": [1, 1, 90], "size": [60, 1500], "samples": [1, 1, 3], "record_packets": [1],
    }.items():  # fmt: skip
        sample[name] = rng.choice(values, size)
    return sample


def plain_vector(row):
    if row["fragment"] == LATER_FRAGMENT:
        return keys.FRAGMENTS
    if row["protocol"] == 6:
        return {2: keys.TCP_SYN, 18: keys.TCP_SYN_ACK, 4: keys.TCP_RST, 20: keys.TCP_RST}.get(
            row["flags"], keys.PLAIN_TCP
        )
    if row["protocol"] != 17:
        return keys.ANY_ICMP if row["protocol"] == 1 else keys.FIRST_PROTOCOL + row["protocol"]
    if row["source_port"] == 123 and (row["destination_port"] != 123 or row["size"] > 127):
        return keys.FIRST_REPLY + 123
    return keys.QUIC if 443 in (row["source_port"], row["destination_port"]) else keys.PLAIN_UDP


def plain_place(row, scope):
    high, low, to_low = int(row["high"]), int(row["low"]), int(row["to_low"])
    is_ipv4 = high == IPV4
    return [
        (high, to_low),
        (high, to_low >> 8 << 8) if is_ipv4 else (high >> 16 << 16, 0),
        (high, low if is_ipv4 else 0),
        (0, 0),
    ][scope]


def pair(row, *, opposite=False):
    hosts = row["low"], row["to_low"]
    return row["high"], row["protocol"], *(hosts[::-1] if opposite else hosts)


def plain_answered(sample):
    packets, answers, observed = Counter(), Counter(), Counter()
    for row in sample:
        observed[pair(row)] += max(row["samples"], row["record_packets"])
        packets[pair(row)] += row["packets"]
        answers[pair(row)] += row["packets"] * (plain_vector(row) != keys.TCP_RST)
    return [
        answers[pair(row, opposite=True)] >= 0.02 * packets[pair(row)]
        and observed[pair(row)] > 1
        and plain_vector(row) not in (keys.TCP_SYN, keys.ANY_ICMP)
        for row in sample
    ]


@pytest.mark.parametrize("seed", range(3))
def test_readings_are_the_sums_of_the_quietest_part(seed):
    sample, ends, seconds = random_sample(seed), np.array([250, 400, 600]), np.array([1.0, 2.0, 1.5])
    assert vectors_of(sample).tolist() == [plain_vector(row) for row in sample]
    is_answered = plain_answered(sample)
    assert answered_rows(sample, vectors_of(sample)).tolist() == is_answered
    sums, seen = defaultdict(lambda: np.zeros((3, 3))), set()
    for index, row in enumerate(sample):
        part, vector = int(ends.searchsorted(index, "right")), plain_vector(row)
        is_counted = not is_answered[index] or vector >= keys.FIRST_REPLY
        owners = [
            (FloodKey(s, *plain_place(row, s), vector), is_answered[index]) for s in range(4) if is_counted
        ]
        owners += [(FloodKey(s, *plain_place(row, s), keys.ANY), False) for s in (0, 2)]
        for owner in owners:
            rate = row["packets"] / seconds[part]
            sums[owner][part] += rate, 8 * rate * row["size"], (part, pair(row)) not in seen
        seen.add((part, pair(row)))
    found = {
        (FloodKey.of(sample[r["example"] :], int(r["scope"]), int(r["vector"])), r["is_answered"]): r[
            "measures"
        ]
        for r in read_keys(sample, vectors_of(sample), ends, seconds, with_host_totals=True)
    }
    expected = {owner: parts.min(axis=0) for owner, parts in sums.items() if parts[:, 0].all()}
    assert found.keys() == expected.keys() != set()
    np.testing.assert_allclose([found[owner] for owner in expected], list(expected.values()), rtol=1e-4)


@pytest.mark.parametrize("scope", range(3))
def test_a_key_selects_its_rows_and_marks_the_answers(scope):
    sample = random_sample(scope)
    key = FloodKey(scope, *plain_place(sample[0], scope), keys.TCP_SYN)
    opposite = sample.copy()
    opposite["low"], opposite["to_low"] = sample["to_low"], sample["low"]
    expected = [
        keys.SELECTED
        if (scope, *plain_place(row, scope)) == key.place and plain_vector(row) == keys.TCP_SYN
        else keys.ANSWER
        * (
            (scope, *plain_place(back, scope)) == key.place
            and plain_vector(row) in (keys.TCP_SYN_ACK, keys.TCP_RST, keys.ANY_ICMP)
        )
        for row, back in zip(sample, opposite, strict=True)
    ]
    assert relations(sample, [key]).tolist() == expected
    assert set(expected) == {keys.UNRELATED, keys.SELECTED, keys.ANSWER}


def readings(numbers, values, group=10**9):
    found = np.zeros(len(numbers), Reading)
    found["key"], found["group"], found["measures"] = numbers, group, np.reshape(values, (-1, 1))
    return found


@pytest.mark.parametrize("seed", range(3))
def test_peaks_are_learned_two_rounds_late_like_a_dictionary(seed):
    rng, table = np.random.default_rng(seed), KeyPeaks()
    established, rounds, numbers = (
        Counter(),
        [Counter(), Counter()],
        np.append(np.arange(1, 40), 10**9).astype(np.uint64),
    )
    for turn in range(40):
        table.resize(rng.choice([1, 0.1]))
        batch = readings(rng.choice(numbers[:-1], 9, replace=False), rng.integers(1, 1000, 9))
        table.learn(batch, with_groups=True, at_once=False)
        for key, value in zip(batch["key"].tolist(), batch["measures"][:, 0].tolist(), strict=True):
            rounds[1] |= {key: value, 10**9: value - 2 * established[key]}
        if turn % 7 == 0:
            table.discard_pending(batch[:1], at_once=False)
            for pending in rounds:
                del pending[batch["key"].item(0)], pending[10**9]
        if turn % 3 == 0:
            table.end_round(0.9)
            established = Counter({key: 0.9 * peak for key, peak in established.items()}) | rounds[0]
            rounds = [rounds[1], Counter()]
        assert table.look_up(numbers)[:, 0].tolist() == pytest.approx(
            [established[key] for key in numbers.tolist()], abs=0.01
        )
    assert established[10**9] > 0


def test_many_small_keys_neither_grow_the_table_nor_evict_a_busy_key():
    table, busy = KeyPeaks(), readings(np.arange(1, 51), 1000)
    table.resize(0)
    table.learn(busy, with_groups=True, at_once=True)
    table.learn(readings(np.arange(100, 100_000), 5), with_groups=True, at_once=False)
    assert len(table.slots) < 1.1 * peaks.MIN_SLOTS
    assert table.look_up(np.append(busy["key"], np.uint64(10**9)))[:, 0].tolist() == [1000] * 51
