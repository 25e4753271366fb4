"""The traffic that `compare` and `search` work on, and how it is read from the memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from netdensest.errors import InputError
from netdensest.history.archive.conversation_filter import EVERYTHING, ConversationFilter
from netdensest.history.archive.summary import BlockSummary
from netdensest.query.breakdown import breakdown
from netdensest.query.dimensions import SOURCE, Dimension
from netdensest.query.memory import Memory
from netdensest.query.period import Totals
from netdensest.query.ranges import coverage_notes, stored_period
from netdensest.query.sums import COLUMN_OF, Order, Sums
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import format_count
from netdensest.windows.counts import NO_SOURCES, SourceCounts


class Aspect(NamedTuple):
    """In what respect traffic is compared."""

    by: tuple[Dimension, ...] = (SOURCE,)
    order: Order = "packets"
    selection: ConversationFilter = EVERYTHING

    @property
    def is_by_sources(self) -> bool:
        """Whether it is the packets of all sources. Captures, episodes, patterns and all blocks have those."""
        return self == BY_SOURCES


BY_SOURCES = Aspect()


@dataclass(frozen=True)
class TrafficRef:
    """The traffic that an argument of `compare` or `search` refers to."""

    label: str  # how the text was read
    sources: SourceCounts
    estimated: BlockSummary | None = None  # set unless `sources` has it exactly
    since: int = 0  # its own time in the archive, if it has one
    until: int = 0
    totals: Totals | None = None  # None if its rates are unknown
    sums: Sums | None = None  # set unless the aspect is that of the sources
    notes: Sequence[str] = ()  # on what is missing from it
    is_whole_link: bool = False  # it is all the stored traffic of its time

    @property
    def summary(self) -> BlockSummary:
        return self.estimated or BlockSummary.of(self.sources)


def summary_of(sums: Sums, totals: Totals, order: Order) -> BlockSummary:
    totals.check_known(order)
    return sums.summary(COLUMN_OF[order], totals.amount(order))


def stored_traffic(memory: Memory, since: int, until: int, aspect: Aspect = BY_SOURCES) -> TrafficRef:
    """Returns the mixture of the archived blocks that cover a time or range."""
    view = memory.view
    period = stored_period(view, since, until)
    notes, heads = coverage_notes(period, since, until), view.heads[period.blocks]
    first, last = int(heads["start"].min()), int(heads["end"].max())
    label = f"{span_in_words(since, until)}, by {format_count(len(heads), 'block')} of {span_in_words(first, last)}"
    if not aspect.is_by_sources:
        found = breakdown(memory, period, *aspect)
        if not len(found.period.blocks):
            raise InputError(f"{found.notes[0]} Until then, only the packets of sources can be compared")
        summary = summary_of(found.sums, totals := found.totals(), aspect.order)
        return TrafficRef(
            label, NO_SOURCES, summary, first, last, totals, found.sums, notes + found.notes, True
        )
    if not (mixture := memory.mixture(period.blocks)):
        raise InputError(f"{span_in_words(first, last)} has just expired; choose a later time")
    sources = mixture.sources(int(heads["packets"].sum()))
    return TrafficRef(label, sources, mixture, first, last, period.totals, None, notes, True)
