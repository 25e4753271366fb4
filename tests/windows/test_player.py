from collections import Counter

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.windows.player import Player

CELL = 1000


def test_pieces_follow_the_even_spread_and_add_up_wherever_the_input_is_cut():
    rng = np.random.default_rng(0)
    time = np.sort(rng.integers(10**6, 10**6 + 20 * CELL, 300))
    (span, lead) = rng.integers(200, 6 * CELL, (2, 300))
    weight = rng.integers(1, 500, 300)
    whole = Batch(time, np.full(300, IPV4), np.arange(300, dtype=np.uint64), weight, octets=weight * 99)
    whole.columns = {"span": span, "lead": lead}
    results = []
    for step in (300, 7):
        player = Player(CELL)
        pieces = Batch.join(
            [*(player.add(whole[at : at + step]) for at in range(0, 300, step)), player.until(10**7)]
        )
        assert (np.diff(pieces.time) >= 0).all()
        assert (pieces.packets, pieces.bytes, player.packets) == (whole.packets, whole.bytes, 0)
        results.append(
            Counter(
                dict(
                    zip(
                        zip(pieces.low.tolist(), (pieces.time // CELL).tolist(), strict=True),
                        pieces.weight.tolist(),
                        strict=True,
                    )
                )
            )
        )
    assert results[0] == results[1]
    for (i, cell), packets in results[0].items():
        begin = time[i] + lead[i]
        overlap = min(begin + span[i], (cell + 1) * CELL) - max(begin, cell * CELL)
        assert abs(packets - weight[i] * overlap / span[i]) <= 1
