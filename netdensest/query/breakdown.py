"""Breaks the traffic of a period down by dimensions and by time, from as many of its blocks as can tell."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.query.dimensions import SOURCE, Dimension
from netdensest.query.earlier_blocks import TABLES, earlier_sums
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.period import Period, Totals, packets_of
from netdensest.query.ranges import no_conversations_notes, unrecorded_notes
from netdensest.query.sums import BYTES, COLUMN_OF, MIN_KEPT_KEYS, PACKETS, VARIANCE, Order, Sums, by_block


class Breakdown(NamedTuple):
    """The selected traffic of a period."""

    period: Period  # without the blocks that cannot tell
    sums: Sums
    by_block: np.ndarray  # counts as in `sums`, with a row for each block of the view
    notes: list[str]  # on what is left out

    def totals(self, part: Period | None = None) -> Totals:
        """Return the totals of the period, or of a part of it."""
        part = part or self.period
        packets, octets = self.by_block[part.blocks, :VARIANCE].sum(axis=0).tolist()
        return Totals(part.totals.seconds, packets, part.totals.bytes and octets)


def breakdown(
    memory: Memory,
    whole: Period,
    by: tuple[Dimension, ...],
    order: Order,
    selection: ConversationFilter,
    max_keys: int = MIN_KEPT_KEYS,
) -> Breakdown:
    """Return the sums by these dimensions, if there are any, and by block."""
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

    def work(rows: ConversationChunk) -> Sums:
        if selection:
            counts[rows.blocks] = by_block(rows)
        return Sums.of(memory, rows, by, max_keys) if by else Sums.empty(by)

    parts = memory.scan(period.blocks, work, selection) if by or selection else ()
    sums = Sums.added(by, chain(parts, earlier_sums(view, period.blocks, by[0]) if by else ()), max_keys)
    return Breakdown(period, sums.named(memory, COLUMN_OF[order]) if by else sums, counts, notes)
