"""Breaks the traffic of a period down by dimensions and by time, from those of its blocks that record them."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.query.dimensions import SOURCE, Dimension
from netdensest.query.earlier_blocks import TABLES, earlier_sums
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.period import Period, Totals, packets_of
from netdensest.query.ranges import no_conversations_notes, steps_of, unrecorded_notes
from netdensest.query.sums import BYTES, COLUMN_OF, MIN_KEPT_KEYS, PACKETS, VARIANCE, Order, Sums, by_block

KEPT_KEYS_PER_STEP = 512  # the heaviest, in the sums of each step of time


class Breakdown(NamedTuple):
    """The selected traffic of a period."""

    period: Period  # without the blocks that do not record what is asked for
    sums: Sums
    by_block: np.ndarray  # counts as in `sums`, with a row for each block of the view
    notes: list[str]  # on what is left out
    steps: list[tuple[Period, Sums]]  # if they were asked for, each with its heaviest keys

    def totals(self, part: Period | None = None) -> Totals:
        """Return the totals of the period, or of a part of it."""
        part = part or self.period
        packets, octets = self.by_block[part.blocks, :VARIANCE].sum(axis=0).tolist()
        return part.totals.with_counts(packets, octets)


def breakdown(
    memory: Memory,
    whole: Period,
    by: tuple[Dimension, ...],
    order: Order,
    selection: ConversationFilter,
    max_keys: int = MIN_KEPT_KEYS,
    *,
    max_steps: int | None = None,
    blocks_per_step: int | None = None,
) -> Breakdown:
    """Return the sums by these dimensions, if there are any, and by block.

    With `max_steps`, they are also kept for each block or, if those are more, for each round step of time. With
    `blocks_per_step`, a step is estimated from at most so many of its blocks, and the variances are then too low.
    """
    view, period = memory.view, whole
    if selection or len(by) > 1 or (by and by[0] not in TABLES):
        period, notes = whole.only_with("has_conversations"), no_conversations_notes(whole)
    else:
        if by not in ((), (SOURCE,)) or order == "bits":
            period = whole.only_with("counted_packets")
        notes = unrecorded_notes(whole, "" if period is whole else ", so that time is left out")
    for dimension in by:
        if dimension.database:
            memory.database(dimension.database)

    counts = np.zeros((len(view.heads), 2 * VARIANCE))
    if not selection:
        heads = view.heads.take(period.blocks)
        counts[period.blocks, PACKETS], counts[period.blocks, BYTES] = packets_of(heads), heads["bytes"]

    column, weights, steps = COLUMN_OF[order], np.ones(len(view.heads)), list[tuple[Period, Sums]]()

    def work(rows: ConversationChunk) -> Sums:
        if blocks_per_step and len(rows):
            rows.columns |= {name: rows[name] * weights[rows["block"]] for name in ("packets", "bytes")}
        if selection:
            counts[rows.blocks] = by_block(rows)
        return Sums.of(memory, rows, by, max_keys) if by else Sums.empty(by)

    def sums_of(blocks: np.ndarray) -> Sums:
        parts = memory.scan(blocks[weights[blocks] > 0], work, selection) if by or selection else ()
        return Sums.added(by, chain(parts, earlier_sums(view, blocks, by[0]) if by else ()), max_keys)

    def sums_of_steps(count: int) -> Iterator[Sums]:
        starts = view.heads["start"][period.blocks]
        for step in steps_of(period, count) if len(starts) > count else period.split(starts[1:]):
            own = step.only_with("has_conversations").blocks
            if blocks_per_step and len(own) > blocks_per_step:
                sizes = view.heads["bytes" if order == "bits" else "counted_packets"][own]
                weights[own] = sample_weights(sizes.clip(1).astype(float), blocks_per_step)
            yield (sums := sums_of(step.blocks))
            steps.append((step, sums.heaviest(KEPT_KEYS_PER_STEP).named(memory, column) if by else sums))

    sums = Sums.added(by, sums_of_steps(max_steps), max_keys) if max_steps else sums_of(period.blocks)
    return Breakdown(period, sums.named(memory, column) if by else sums, counts, notes, steps)


def sample_weights(sizes: np.ndarray, draws: int) -> np.ndarray:
    """Return the weights of a systematic sample in proportion to size. They are 0 for what is not drawn.

    A block with a flood is large, so it is seldom missed. The weighted sizes add up to the true total.
    """
    spacing = sizes.sum() / draws
    drawn = np.cumsum(sizes).searchsorted((np.arange(draws) + 0.5) * spacing)
    return np.bincount(drawn, minlength=len(sizes)) * spacing / sizes
