"""Thins a block's conversations to a sample of a bounded size, whose sums are unbiased for any selection.

A conversation is kept with a probability in proportion to its size, and then counts for as much more. Those with
more than about one part in `size` of the block are sure to be kept, so they stay exact. Where such large ones have
most of the traffic, the sample needs fewer rows for the same error.

Two things set this apart from plain priority sampling:

- The draws are systematic, along an order in which the conversations of each busy host, prefix, service and place
  are neighbours. The errors of neighbours cancel, so the sum of such a group is off by about one row.
- A part of the rows is shared out as if no target or service had much of the traffic. So a flood from forged
  sources leaves rows for the rest of its block.
"""

import numpy as np

from netdensest.history.archive.conversations import without_side
from netdensest.kernels.hashing import combined, random_share
from netdensest.kernels.numbering import numbered
from netdensest.windows.prefixes import NETWORKS, WIDE_NETWORKS

MAX_ROWS = 4096  # in a block of the whole input
MAX_WATCH_ROWS = 1024  # in a block of a watch; where there are many, it has fewer
MIN_ROWS = 448  # a block with no more conversations keeps them all
RESERVED_ROW_SHARE = 0.25  # of the rows, which are shared out under the next limits
# The most of those that one service, one wide prefix, one prefix and one target may take. They apply in this order.
MAX_RESERVED_SHARES = 1 / 2, 1 / 2, 1 / 2, 1 / 8
MIN_GROUP_SHARE = 0.002  # of the rows, for a group's conversations to be made neighbours


def thinned_conversations(rows: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Return at most about `size` of these distinct conversations, in the order of the draws."""
    if len(rows) <= MIN_ROWS:
        return rows
    packets, octets = rows["packets"], rows["bytes"]
    shares = packets / packets.sum() + octets / max(octets.sum(), 1)
    shares /= shares.sum()
    source = rows["high"].copy(), rows["low"].copy()
    target = rows["to_high"].copy(), rows["to_low"].copy()
    place = rows["exporter_high"], rows["exporter_low"], rows["ingress"], rows["watches"]
    service = (without_side(rows["service"]),)
    keys = [service, WIDE_NETWORKS.cut(*target), NETWORKS.cut(*target), target]
    keys += [source, NETWORKS.cut(*source), WIDE_NETWORKS.cut(*source), place]
    groups = [numbered(combined(*each))[0] for each in keys]

    limited = shares
    for group, limit in zip(groups, MAX_RESERVED_SHARES, strict=False):
        limited = _limited(limited, group, limit)
    weights = (1 - RESERVED_ROW_SHARE) * shares + RESERVED_ROW_SHARE * limited
    chances = np.minimum(weights * max(size, _scale_for(weights, MIN_ROWS)), 1)
    order = _order(groups, weights)
    steps = np.floor(np.cumsum(chances[order]) + random_share(seed))
    picks = order[np.diff(steps, prepend=0) > 0]

    kept, chances = rows.take(picks), chances[picks]
    for name in "packets", "bytes":
        kept[name] /= chances
        kept[f"{name}_variance"] /= chances
        kept[f"{name}_thinning_variance"] /= chances
        kept[f"{name}_thinning_variance"] += kept[name] ** 2 * (1 - chances)
    return kept


def _limited(shares: np.ndarray, groups: np.ndarray, limit: float) -> np.ndarray:
    """Scale down the largest groups, until none has more than `limit` of the sum or all are equal."""
    totals = np.bincount(groups, shares)
    largest = np.sort(totals)[::-1]
    for count, total in enumerate(largest[: round(1 / limit)].tolist()):
        ceiling = largest[count:].sum() * limit / (1 - count * limit)
        if total <= ceiling:
            break
    else:
        ceiling = total
    scaled = shares * np.minimum(ceiling / totals, 1)[groups]
    return scaled / scaled.sum()


def _scale_for(weights: np.ndarray, size: int) -> float:
    """Return the factor at which the weights add up to `size`, if none counts for more than 1."""
    ascending = np.sort(weights)
    sums, rows_left = np.cumsum(ascending)[-size:], np.arange(1, size + 1)
    last = np.flatnonzero(ascending[-size:] * rows_left <= sums)[-1]
    return rows_left[last] / sums[last]


def _order(groups: list[np.ndarray], shares: np.ndarray) -> np.ndarray:
    """Sort the rows by the smallest of their busy groups, then by the second smallest, and so on.

    A small group would have the largest relative error, so keeping its rows together comes first.
    """
    totals = [np.bincount(group, shares) for group in groups]
    busy = np.sort(np.concatenate([each[each >= MIN_GROUP_SHARE] for each in totals]))
    ranks = np.empty((len(shares), len(groups)), np.uint16)
    for column, (group, total) in enumerate(zip(groups, totals, strict=True)):
        rank, is_busy = np.full(len(total), len(busy), np.uint16), total >= MIN_GROUP_SHARE
        rank[is_busy] = busy.searchsorted(total[is_busy])
        ranks[:, column] = rank[group]
    ranks.sort()
    return np.lexsort(ranks.T[::-1])
