"""The roster and the regulars against dictionaries."""

import statistics

import numpy as np
import pytest

from netdensest.episodes import roster
from netdensest.episodes.ceilings import BUSY, Ceilings
from netdensest.episodes.regulars import TERM, Regulars
from netdensest.episodes.roster import Roster
from netdensest.episodes.tuning import HOLD, MEMORY
from netdensest.windows.blocks import Block
from tests.builders import window


@pytest.mark.parametrize("seed", range(4))
def test_the_roster_answers_like_a_dictionary(seed):
    rng, table, stays, now = np.random.default_rng(seed), Roster(), {}, 0.0
    for _ in range(60):
        now += rng.choice([1, MEMORY / 7])
        sources = window(0, rng.integers(200, size=rng.integers(1, 60))).sources
        stays = {key: stay for key, stay in stays.items() if stay[1] >= now - MEMORY}
        keys = sources.keys.tolist()
        expected = (
            sum(key not in stays for key in keys),
            sum(key in stays and stays[key][0] == stays[key][1] >= now - HOLD for key in keys),
        )
        for key, count in zip(keys, sources.counts.tolist(), strict=True):
            since, _, packets = stays.get(key, (now, now, 0))
            stays[key] = since, now, packets + count
        since, *counts = table.visit(sources, now)
        assert (since.tolist(), tuple(counts)) == ([stays[key][0] for key in keys], expected)
        assert table.stays_of(sources.keys).tolist() == [(key, *stays[key]) for key in keys]


def test_a_flood_neither_grows_the_roster_nor_pushes_out_the_regulars():
    table, regulars = Roster(most=4096), window(0, np.arange(500)).sources
    for now in range(1, 60):
        table.visit(regulars if now < 40 else window(0, np.arange(10_000) + now * 10_000).sources, now)
    assert (len(table.slots), table.visit(regulars, 60)[1]) == (4096 + roster.PROBES, 0)


def test_strangers_beyond_the_limit_arrive_without_a_seat_and_get_one_if_they_stay():
    keys = np.arange(3 * roster.MOST_STRANGERS) * 7
    counts = 1 + (np.arange(len(keys)) % 100 == 0)
    table, crowd = Roster(), window(0, keys, counts).sources
    since, arrivals, _ = table.visit(crowd, 1.0)
    is_seated = table.stays_of(crowd.keys)["packets"] > 0
    assert (set(since), arrivals, is_seated[counts > 1].all()) == ({1.0}, len(keys), True)
    assert [part.mean() for part in np.split(is_seated, 2)] == pytest.approx([1 / 3] * 2, abs=0.03)
    assert [table.visit(crowd, now)[1] for now in (2.0, 3.0, 4.0)][-1] < len(keys) / 1000


@pytest.mark.parametrize("seed", range(10))
def test_the_roll_call_agrees_with_a_plain_one(seed):
    rng, regulars = np.random.default_rng(seed), Regulars()
    rates = rng.choice([1, 5, 40], 30)
    past = [window(0, np.repeat(np.arange(30), rng.poisson(rates))) for _ in range(2 * TERM)]
    for earlier in past:
        regulars.learn(Block.of(earlier), earlier.sources)
    seen = [dict(zip(w.sources.keys.tolist(), w.sources.counts.tolist(), strict=True)) for w in past]
    usual = {key: sum(s[key] for s in seen[:TERM]) / TERM for key in range(30) if all(key in s for s in seen)}
    counts = rng.poisson(rates * rng.choice([0.3, 1, 4])) * (rng.random(30) > 0.3)
    level = statistics.median_low(counts[key] / usual[key] for key in usual if counts[key])
    expected = [key for key in usual if usual[key] * min(level, 1) >= 3]
    found = regulars.attendance(Block.of(window(0, np.repeat(np.arange(30), counts))))
    assert (found.level, found.expected) == (pytest.approx(level), len(expected))
    assert found.missing.keys.tolist() == [key for key in expected if not counts[key]]
    assert found.shortfall == max((usual[key] for key in usual if not counts[key]), default=0)


@pytest.mark.parametrize("seed", range(5))
def test_ceilings_agree_with_a_dictionary(seed):
    rng, ceilings, plain = np.random.default_rng(seed), Ceilings(), {}
    for _ in range(30):
        keys = np.unique(rng.integers(900, size=rng.choice([3, 400])))
        counts = rng.permutation(2000)[: len(keys)] + 1
        pairs = list(zip(counts.tolist(), keys.tolist(), strict=True))
        sources = window(0, keys, counts).sources
        excesses = [max(count - 2 * max(plain.get(key, 0) * 1.5, 100), 0) for count, key in pairs]
        total, largest = ceilings.beyond(sources, 1.5, 100.0, allowed := np.zeros(len(keys)))
        assert (total, largest) == pytest.approx((sum(excesses), max(excesses)))
        np.testing.assert_allclose((counts - allowed) * (allowed > 0), excesses, atol=1e-3)
        assert ceilings.learn(sources) == max(counts)
        plain |= {key: max(count, plain.get(key, 0)) for count, key in sorted(pairs)[-BUSY:]}
        ceilings.fade(0.9)
        plain = {key: height * 0.9 for key, height in plain.items()}
