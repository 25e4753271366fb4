"""Cutting packets into windows, also when their timestamps are wrong."""

from collections import Counter

import numpy as np
import pytest

from netdensest.capture.sampler import Sampler
from netdensest.windows import tally, windower
from netdensest.windows.windower import Windower
from tests import naive
from tests.builders import SECOND, START, TICK, WIDTH, batch, counts_by_address

GRACE = 50_000_000
STEADY = [START + i * 10_000_000 for i in range(170)]  # ten ticks of 17 packets


def cut(times, min_packets=1, size=10**9, sources=None):
    """Feed packets in batches of `size`, check that each is accounted for, and return the windows and the skips."""
    under_test, whole = Windower(WIDTH, min_packets, GRACE), batch(times, sources)
    windows = [
        w for i in range(0, len(times), size) for w in under_test.add(whole[i : i + size])
    ] + under_test.finish()
    assert (
        sum(w.sources.packets for w in windows)
        == under_test.packets
        == len(times) - under_test.skipped.total()
    )
    return windows, dict(under_test.skipped)


def sizes(windows):
    return [(window.tick - TICK, window.sources.packets) for window in windows]


def test_windows_hold_the_sources_of_their_ticks():
    sources = [["10.0.0.1", "::1", "0.0.0.1", "2001:db8::7", "10.0.0.1"][i % 5] for i in range(170)]
    windows, _ = cut(STEADY, sources=sources)
    assert {w.tick: counts_by_address(w.sources) for w in windows} == naive.windows(
        zip(STEADY, sources, strict=True), WIDTH
    )


@pytest.mark.parametrize("seed", range(4))
def test_short_ticks_that_are_counted_together_give_the_same_windows_as_one_by_one(seed):
    rng, hosts = np.random.default_rng(seed), ["10.0.0.1", "10.0.0.2", "0.0.0.1", "::1", "2001:db8::7"]
    times = START + np.cumsum(rng.exponential(20e6, 600)).astype(int) - rng.integers(80_000_000, size=600)
    whole = batch(times, rng.choice(hosts, 600).tolist(), rng.integers(1, 9, 600) if seed % 2 else None)
    whole.octets = rng.integers(1500, size=600).astype(np.int32)
    Sampler(WIDTH).pick(whole)

    def described(size):
        under_test = Windower(WIDTH, 16, GRACE)
        windows = [
            w for i in range(0, 600, size) for w in under_test.add(whole[i : i + size])
        ] + under_test.finish()
        return under_test.skipped, [
            (w.tick, w.duration, w.samples, w.bytes, counts_by_address(w.sources), w.headers.tobytes())
            for w in windows
        ]

    assert described(600) == described(250) == described(10)


def test_a_slightly_late_packet_lands_in_its_window_and_a_later_one_is_counted():
    windows, skipped = cut([*STEADY[:18], START + WIDTH - 300_000, *STEADY[18:40], START, *STEADY[40:]])
    assert (sizes(windows)[:2], skipped) == ([(0, 18), (1, 17)], {"late": 1})


@pytest.mark.parametrize("index", [0, 1, 60])
def test_one_time_far_ahead_costs_only_that_packet(index):
    windows, skipped = cut([*STEADY[:index], START + 18 * 3600 * SECOND, *STEADY[index:]])
    assert (sizes(windows), skipped) == ([(tick, 17) for tick in range(10)], {"ahead": 1})


@pytest.mark.parametrize(
    ("times", "count", "warning"),
    [
        (STEADY + [time - 1000 * WIDTH for time in STEADY], 20, "stepped back"),
        ([time - START + WIDTH for time in STEADY] + STEADY, 20, "jumped ahead"),
        ([0] * 100, 1, "no clock"),
    ],
)
def test_a_wrong_clock_loses_nothing_and_is_remarked_on(times, count, warning, caplog):
    windows, skipped = cut(times)
    assert (len(windows), skipped) == (count, {})
    assert warning in caplog.text


def test_sparse_ticks_join_until_they_have_enough_or_span_ten_seconds():
    assert sizes(cut(STEADY, 40)[0]) == [(0, 51), (3, 51), (6, 51), (9, 17)]
    windows, _ = cut([START + i * 3 * SECOND for i in range(8)], 16)
    assert [window.sources.packets for window in windows] == [4, 4]
    assert all(window.duration <= 10 * SECOND for window in windows)


def test_the_clock_closes_windows_when_no_packet_does():
    under_test = Windower(WIDTH, 1, GRACE)
    assert under_test.add(batch(STEADY[:3])) + under_test.advance(START + WIDTH + GRACE - 1) == []
    assert sizes(under_test.advance(START + WIDTH + GRACE)) == [(0, 3)]


@pytest.mark.parametrize("seed", range(25))
def test_disordered_times_get_the_naive_ticks_wherever_the_batches_are_cut(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([10**6, 3 * 10**7, 4 * SECOND, -60 * SECOND], 300, p=[0.5, 0.47, 0.02, 0.01])
    outliers = rng.choice([0, -(10**8), 5 * 10**8, 10**13, -(10**13)], 300, p=[0.9, 0.04, 0.02, 0.02, 0.02])
    times = (START + steps.cumsum() + outliers).tolist()
    windows, skipped = cut(times)
    found = sum((Counter({w.tick: w.sources.packets}) for w in windows), Counter(skipped))
    assert found == Counter(naive.ticks(times, WIDTH, GRACE, SECOND))
    for size in (1, 13):
        assert sizes(cut(times, 16, size)[0]) == sizes(cut(times, 16)[0])


def test_a_stopped_clock_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(tally, "MAX_PENDING_WORK", 50)
    monkeypatch.setattr(windower, "MAX_TICK_SOURCES", 100)
    windows, skipped = cut([0] * 1000, size=10, sources=list(range(1, 1001)))
    assert 100 < len(windows[0].sources) < 300
    assert list(skipped) == ["window_full"]


@pytest.mark.parametrize(
    ("odd", "skipped"), [([START + 10**14, *STEADY[60:]], {"ahead": 1}), ([t - 10**12 for t in STEADY], {})]
)
def test_pauses_in_the_input_do_not_make_a_wild_time_believable(odd, skipped):
    under_test = Windower(WIDTH, 1, GRACE)
    for time in STEADY[:60] + odd:
        under_test.add(batch([time])), under_test.advance()
    assert (under_test.packets + under_test.skipped.total(), under_test.skipped) == (60 + len(odd), skipped)
