from collections import Counter

import numpy as np
import pytest

from netdensest.windows import tally, windower
from netdensest.windows.windower import Windower
from tests import naive
from tests.builders import SECOND, START, TICK, WIDTH, batch, named

GRACE = 50_000_000
STEADY = [START + i * 10_000_000 for i in range(170)]  # ten ticks of 17 packets


def cut(times, min_packets=1, size=10**9, sources=None):
    cutter, whole = Windower(WIDTH, min_packets, GRACE), batch(times, sources)
    windows = [
        w for i in range(0, len(times), size) for w in cutter.add(whole[i : i + size])
    ] + cutter.finish()
    assert sum(w.sources.packets for w in windows) == cutter.packets == len(times) - cutter.skipped.total()
    return windows, dict(cutter.skipped)


def sizes(windows):
    return [(window.tick - TICK, window.sources.packets) for window in windows]


def test_windows_hold_the_sources_of_their_ticks():
    sources = [["10.0.0.1", "::1", "0.0.0.1", "2001:db8::7", "10.0.0.1"][i % 5] for i in range(170)]
    windows, _ = cut(STEADY, sources=sources)
    assert {w.tick: named(w.sources) for w in windows} == naive.windows(
        zip(STEADY, sources, strict=True), WIDTH
    )


def test_a_slightly_late_packet_lands_in_its_window_and_a_later_one_is_counted():
    windows, skipped = cut([*STEADY[:18], START + WIDTH - 300_000, *STEADY[18:40], START, *STEADY[40:]])
    assert (sizes(windows)[:2], skipped) == ([(0, 18), (1, 17)], {"late": 1})


@pytest.mark.parametrize("place", [0, 1, 60])
def test_one_time_far_ahead_costs_only_that_packet(place):
    windows, skipped = cut([*STEADY[:place], START + 18 * 3600 * SECOND, *STEADY[place:]])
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


def test_thin_ticks_join_until_they_have_enough_or_span_ten_seconds():
    assert sizes(cut(STEADY, 40)[0]) == [(0, 51), (3, 51), (6, 51), (9, 17)]
    windows, _ = cut([START + i * 3 * SECOND for i in range(8)], 16)
    assert [window.sources.packets for window in windows] == [4, 4]
    assert all(window.duration <= 10 * SECOND for window in windows)


def test_the_clock_closes_windows_when_no_packet_does():
    cutter = Windower(WIDTH, 1, GRACE)
    assert cutter.add(batch(STEADY[:3])) + cutter.advance(START + WIDTH + GRACE - 1) == []
    assert sizes(cutter.advance(START + WIDTH + GRACE)) == [(0, 3)]


@pytest.mark.parametrize("seed", range(25))
def test_disorder_gets_the_naive_verdicts_wherever_the_batches_are_cut(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([10**6, 3 * 10**7, 4 * SECOND, -60 * SECOND], 300, p=[0.5, 0.47, 0.02, 0.01])
    strays = rng.choice([0, -(10**8), 5 * 10**8, 10**13, -(10**13)], 300, p=[0.9, 0.04, 0.02, 0.02, 0.02])
    times = (START + steps.cumsum() + strays).tolist()
    windows, skipped = cut(times)
    found = sum((Counter({w.tick: w.sources.packets}) for w in windows), Counter(skipped))
    assert found == Counter(naive.ticks(times, WIDTH, GRACE, SECOND))
    for size in (1, 13):
        assert sizes(cut(times, 16, size)[0]) == sizes(cut(times, 16)[0])


def test_a_stopped_clock_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(tally, "MOST_UNCOUNTED", 50)
    monkeypatch.setattr(windower, "MOST_SOURCES", 100)
    windows, skipped = cut([0] * 1000, size=10, sources=list(range(1, 1001)))
    assert 100 < len(windows[0].sources) < 300
    assert list(skipped) == ["window_full"]


@pytest.mark.parametrize(
    ("odd", "skipped"), [([START + 10**14, *STEADY[60:]], {"ahead": 1}), ([t - 10**12 for t in STEADY], {})]
)
def test_pauses_in_the_input_do_not_make_a_wild_time_believable(odd, skipped):
    cutter = Windower(WIDTH, 1, GRACE)
    for time in STEADY[:60] + odd:
        cutter.add(batch([time])), cutter.advance()
    assert (cutter.packets + cutter.skipped.total(), cutter.skipped) == (60 + len(odd), skipped)
