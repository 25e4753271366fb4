"""Finds the traffic whose rate in a range is far from its rate in other stretches.

A *selector* fixes any of the source, the target and the service; an address may be fixed as a host or as a prefix.
Its score is its change, times the part of its traffic that the change is. Of the selectors with about the best score,
the narrowest is taken. Its traffic and the replies to it are then set aside, and the search goes on.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.kernels.hashing import combined
from netdensest.kernels.numbering import SLOTS_PER_SOUGHT_KEY, KeyNumbers, numbered
from netdensest.query.dimensions import DIMENSIONS
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.references import BlockSample, References
from netdensest.windows.counts import largest

MIN_LINK_SHARE = 0.05  # of the link's usual packets or bits, for a change to be reported
MIN_SHARE_OF_LARGEST = 0.1  # of the largest change, for another one to be reported
ALWAYS_REPORTED_LINK_SHARE = (
    0.5  # a change of this share of the link is reported however large the others are
)
MIN_SCALE_SHARE = 0.02  # of the range's rate, that stands for the usual one if that is lower
MIN_SCORE_SHARE = 0.9  # of the best selector's score, for a narrower one to be taken instead
# These quantiles of a selector's rates in the stretches give its low, its usual and its high rate.
USUAL_QUANTILES = 0.2, 0.5, 0.8
MIN_FACTOR = 2  # by which a rate must be outside those, to be more than noise
MIN_FACTOR_AT_OTHER_TIMES = 4  # likewise, to be more than the daily cycle; a loss is never sought there
MAX_DIFFERENCES = 5
MAX_VALUES = 24  # of a dimension, that are tried for each of the packets and the bytes of a chunk
REFERENCE_BLOCK_STRIDE = 4  # one in so many blocks of the usual stretches is read to find those values

PARTS = [DIMENSIONS[name] for name in ("source", "source-prefix", "target", "target-prefix", "service")]
SOURCE_HOST, SOURCE_PREFIX, TARGET_HOST, TARGET_PREFIX, SERVICE = range(len(PARTS))
REVERSED = [TARGET_HOST, TARGET_PREFIX, SOURCE_HOST, SOURCE_PREFIX, SERVICE]  # each part in a reply
CRITERIA = "source", "source", "target", "target", "service"
NARROWNESS = 4, 3, 4, 3, 4  # that fixing each part adds
SHAPES = sorted(
    (
        [part for part in parts if part is not None]
        for parts in product(
            (SOURCE_HOST, SOURCE_PREFIX, None), (TARGET_HOST, TARGET_PREFIX, None), (SERVICE, None)
        )
    ),
    key=lambda shape: -sum(NARROWNESS[part] for part in shape),
)
"""The parts that a selector may fix, the narrowest first. The last fixes none."""


class Change(NamedTuple):
    """Traffic that stands out. Rates are pairs of packets and bytes a second."""

    selector: ConversationFilter
    rates: np.ndarray  # in the range
    usual: np.ndarray
    bounds: np.ndarray  # the pairs between which it usually lies
    column: int  # of the pairs, by which it stands out most
    size: float  # the change in that, as a share of the link's usual rate


class _Table(NamedTuple):
    """The rates of each combination of the values that are tried, in each stretch. The range is stretch 0."""

    values: np.ndarray  # a line for each part, with indices of `labels`; 0 is any value that is not tried
    stretches: np.ndarray
    rates: np.ndarray  # a line for the packets, and one for the bytes

    def where(self, mask: np.ndarray) -> "_Table":
        return _Table(self.values[:, mask], self.stretches[mask], self.rates[:, mask])


class Changes(NamedTuple):
    """The result of a search."""

    found: list[Change]  # in the order in which they were set aside
    rates: np.ndarray  # of all that is selected
    usual: np.ndarray | None


def find_changes(
    memory: Memory, own: BlockSample, known: References, selection: ConversationFilter
) -> Changes:
    """Return the traffic that stands out in the range `own`.

    It is compared with what is usual first. What comes every day, or lasts long, stands out only against other times.
    """
    samples = [own, *known.usual, *known.other_times]
    tried = _tried_values(memory, [own, *known.usual], selection)
    table, labels = _table(memory, samples, tried, selection), [None, *tried.values()]
    totals = np.array([np.bincount(table.stretches, line, len(samples)) for line in table.rates])
    edges = np.cumsum([1, len(known.usual), len(known.other_times)])
    groups = [np.arange(*pair) for pair in (edges[:2], edges[1:]) if pair[0] < pair[1]]
    if not groups:
        return Changes([], totals[:, 0], None)
    usual = [np.median(totals[:, group], axis=1) for group in groups]
    # A selection that is usually absent is measured against its own rate.
    scale = np.maximum(np.max(usual, axis=0), MIN_SCALE_SHARE * totals[:, 0])
    scale, found = np.where(scale > 0, scale, np.inf), list[Change]()
    signs = np.zeros(len(table.stretches))  # of the change that each row has been set aside for, or 0
    for group in groups:
        while len(found) < MAX_DIFFERENCES:
            largest_size = max((change.size for change in found), default=0)
            least = min(max(MIN_SHARE_OF_LARGEST * largest_size, MIN_LINK_SHARE), ALWAYS_REPORTED_LINK_SHARE)
            shapes = SHAPES[:-1] if signs.any() or group is not groups[-1] else SHAPES
            rest, are_other_times = table.where(signs == 0), group is not groups[0]
            choices = list(
                _choices(rest, shapes, len(samples), group, scale, least, are_other_times=are_other_times)
            )
            # The whole link is named only if nothing narrower stands out.
            if not (choices := [each for each in choices if each[1]] or choices):
                break
            best = max(score for score, *_ in choices)
            _, shape, values, change = next(each for each in choices if each[0] >= MIN_SCORE_SHARE * best)
            is_own, is_reply = (
                (table.values[parts] == values[:, None]).all(axis=0)
                for parts in (shape, [REVERSED[p] for p in shape])
            )
            sign = np.sign(change.rates - change.usual)[change.column]
            # What is left of a prefix whose traffic has moved to one of its hosts is no loss, and the other way round.
            if not (signs[is_own] == -sign).any():
                criteria = {
                    CRITERIA[part]: (labels[n],) for part, n in zip(shape, values.tolist(), strict=True)
                }
                found.append(change._replace(selector=ConversationFilter(**criteria)))
            signs[(is_own | is_reply) & (signs == 0)] = sign
    return Changes(found, totals[:, 0], usual[0])


def _hashes(memory: Memory, rows: ConversationChunk, part: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return a part's hashes and its columns. An address has the same hash as a source and as a target."""
    columns = PARTS[part].keys(memory, rows)
    return combined(*columns) + np.uint64(part in (SOURCE_PREFIX, TARGET_PREFIX)), columns


def _tried_values(
    memory: Memory, samples: Sequence[BlockSample], selection: ConversationFilter
) -> dict[int, str]:
    """Return the label for the hash of each host, prefix and service that is heavy in the range or usually."""

    def heavy(rows: ConversationChunk) -> dict[int, str]:
        found = {}
        for part, dimension in enumerate(PARTS):
            hashes, columns = _hashes(memory, rows, part)
            numbers, examples = numbered(hashes)
            for measure in "packets", "bytes":
                sums = np.bincount(numbers, rows[measure])
                for row in examples[largest(sums, MAX_VALUES)].tolist():
                    if label := dimension.label(memory, tuple(column.item(row) for column in columns)):
                        found[hashes.item(row)] = label
        return found

    usual = np.unique([block for sample in samples[1:] for block in sample.blocks[::REFERENCE_BLOCK_STRIDE]])
    return {
        key: label
        for each in (samples[0].blocks, usual)
        for found in memory.scan(each.astype(int), heavy, selection)
        for key, label in found.items()
    }


def _table(
    memory: Memory, samples: Sequence[BlockSample], tried: dict[int, str], selection: ConversationFilter
) -> _Table:
    """Return the rates of the tried values in each sample, reading each block once."""
    known = KeyNumbers(len(tried), SLOTS_PER_SOUGHT_KEY)
    known.assign(np.array(list(tried), np.uint64), np.empty(len(tried), np.uint32))

    def work(rows: ConversationChunk) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct values of the parts with their block, and the counts of each."""
        keys = [*(known.find(_hashes(memory, rows, part)[0]) for part in range(len(PARTS))), rows["block"]]
        numbers, examples = numbered(combined(*keys))
        counts = [np.bincount(numbers, rows[measure], len(examples)) for measure in ("packets", "bytes")]
        return np.array([column[examples] for column in keys], np.int64), np.array(counts, float)

    parts = list(memory.scan(np.unique(np.concatenate([each.blocks for each in samples])), work, selection))
    keys, counts = (np.hstack(columns) for columns in zip(*parts, strict=True))
    values, stretches, rates = [], [], []
    for number, sample in enumerate(samples):
        weights = np.zeros(len(memory.view.heads))
        weights[sample.blocks] = sample.weights
        own = np.flatnonzero(weights[keys[-1]])
        numbers, examples = numbered(combined(*keys[:-1, own]))
        values.append(keys[:-1, own[examples]])
        stretches.append(np.full(len(examples), number))
        rates.append(
            [np.bincount(numbers, line[own] * weights[keys[-1, own]], len(examples)) for line in counts]
        )
    return _Table(np.hstack(values), np.concatenate(stretches), np.hstack(rates).astype(float))


def _choices(
    table: _Table,
    shapes: Sequence[list[int]],
    stretches: int,
    group: np.ndarray,
    scale: np.ndarray,
    least: float,
    *,
    are_other_times: bool,
) -> Iterator[tuple[float, list[int], np.ndarray, Change]]:
    """Yield the best unusual selector of each shape: its score, its shape, its values and its change."""
    for shape in shapes:
        own = table.where(table.values[shape].min(axis=0, initial=1) > 0)
        numbers, examples = numbered(combined(*own.values[shape], np.zeros_like(own.stretches)))
        is_heavy = np.any(
            [
                np.bincount(numbers, line, len(examples)) > least * s
                for line, s in zip(own.rates, scale, strict=True)
            ],
            0,
        )
        rows, examples = is_heavy[numbers], examples[is_heavy]
        if not len(examples):
            continue
        cells = (is_heavy.cumsum() - 1)[numbers[rows]] * stretches + own.stretches[rows]
        series = np.array([np.bincount(cells, line[rows], len(examples) * stretches) for line in own.rates])
        series = series.reshape(2, len(examples), stretches)
        rates = series[..., 0]
        low, usual, high = np.quantile(series[..., group], USUAL_QUANTILES, axis=2)
        sizes = np.abs(rates - usual) / scale[:, None]
        is_unusual = (rates > high * MIN_FACTOR) | (rates < low / MIN_FACTOR)
        if are_other_times:
            is_unusual = rates > high * MIN_FACTOR_AT_OTHER_TIMES
        scores = (
            (is_unusual & (sizes > least))
            * sizes
            * np.abs(rates - usual)
            / np.maximum(np.maximum(rates, usual), 1e-9)
        )
        column, best = divmod(int(scores.argmax()), len(examples))
        if score := scores.item(column, best):
            bounds = np.array([low[:, best], high[:, best]])
            change = Change(
                ConversationFilter(), rates[:, best], usual[:, best], bounds, column, sizes.item(column, best)
            )
            yield score, shape, own.values[shape, examples[best]], change
