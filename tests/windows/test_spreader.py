"""Spreading flow records over time."""

from collections import Counter

import numpy as np

from netdensest.capture.batch import IPV4, Batch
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
