"""Spreading flow records over time."""

from collections import Counter

import numpy as np
import pytest

from netdensest.capture.batch import IPV4, Batch
from netdensest.capture.sampler import Sampler
from netdensest.windows.spreader import FlowSpreader

INTERVAL = 1000


def test_pieces_follow_the_even_spread_and_add_up_wherever_the_input_is_cut():
    rng = np.random.default_rng(0)
    time = np.sort(rng.integers(10**6, 10**6 + 20 * INTERVAL, 300))
    (span, lead) = rng.integers(200, 6 * INTERVAL, (2, 300))
    weight = rng.integers(1, 500, 300)
    whole = Batch(time, np.full(300, IPV4), np.arange(300, dtype=np.uint64), weight, octets=weight * 99)
    whole.columns = {"span": span, "lead": lead}
    results = []
    for step in (300, 7):
        spreader = FlowSpreader(INTERVAL)
        pieces = Batch.join(
            [*(spreader.add(whole[at : at + step]) for at in range(0, 300, step)), spreader.until(10**7)]
        )
        assert (np.diff(pieces.time) >= 0).all()
        assert (pieces.packets, pieces.bytes, spreader.packets) == (whole.packets, whole.bytes, 0)
        results.append(
            Counter(
                dict(
                    zip(
                        zip(pieces.low.tolist(), (pieces.time // INTERVAL).tolist(), strict=True),
                        pieces.weight.tolist(),
                        strict=True,
                    )
                )
            )
        )
    assert results[0] == results[1]
    for (i, interval), packets in results[0].items():
        begin = time[i] + lead[i]
        overlap = min(begin + span[i], (interval + 1) * INTERVAL) - max(begin, interval * INTERVAL)
        assert abs(packets - weight[i] * overlap / span[i]) <= 1


def crowded(sources, seed=0):
    """Return 20,000 records of six intervals each, which arrive over twelve. Source 0 has a tenth of the packets."""
    rng = np.random.default_rng(seed)
    time, weight = np.sort(rng.integers(10**6, 10**6 + 12 * INTERVAL, 20_000)), rng.integers(1, 99, 20_000)
    low = rng.integers(1, sources, 20_000).astype(np.uint64) * (rng.random(20_000) > 0.1)
    batch = Batch(time, np.full(20_000, IPV4), low, weight, octets=weight * 99)
    batch.columns = {
        "span": np.full(20_000, 6 * INTERVAL),
        "lead": np.zeros(20_000, int),
        "rate": np.ones(20_000),
    }
    Sampler(INTERVAL).pick(batch)
    return batch


def spread(batch, max_records, window_rows):
    """Return the pieces, the spreader, and the most records that it held."""
    spreader, pieces, most = FlowSpreader(INTERVAL), [], 0
    spreader.max_records, spreader.window_rows = max_records, window_rows
    for at in range(0, len(batch), 500):
        pieces.append(spreader.add(batch[at : at + 500]))
        most = max(most, sum(map(len, spreader._held)))
    return Batch.join([*pieces, spreader.until(10**7)]), spreader, most


@pytest.mark.parametrize("sources", [20, 10**6])
def test_too_many_records_are_merged_and_keep_their_packets_and_times(sources):
    batch = crowded(sources)
    exact, (pieces, spreader, most) = spread(batch, 10**6, 10**6)[0], spread(batch, 1000, 200)
    assert most <= 1000 + 4 * 200 and spreader.has_sampled == (sources > 20)
    assert (pieces.packets, pieces.bytes, spreader.packets) == (batch.packets, batch.bytes, 0)
    found, expected = (
        np.bincount(each.time // INTERVAL - 1000, each.weight, 20)[1:16] for each in (pieces, exact)
    )
    assert found == pytest.approx(expected, rel=0.1)
    heavy = [each.weight[each.low == 0].sum() for each in (pieces, batch)]
    assert heavy[0] == pytest.approx(heavy[1], rel=0.1 if spreader.has_sampled else 0)
    assert pieces.headers["packets"].sum() == pytest.approx(batch.packets, rel=0.1)
