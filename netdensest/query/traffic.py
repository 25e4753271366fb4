"""The traffic that `compare` and `search` work on, and how it is read from the memory."""

from collections.abc import Sequence
from dataclasses import dataclass

from netdensest.errors import InputError
from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.talkers import Dimension, Table
from netdensest.history.archive.view import ArchiveView
from netdensest.query.period import Totals
from netdensest.query.ranges import coverage_notes, stored_period, unrecorded_notes
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import format_count
from netdensest.windows.counts import NO_SOURCES, SourceCounts


@dataclass(frozen=True)
class TrafficRef:
    """The traffic that an argument refers to."""

    label: str  # how the text was read
    sources: SourceCounts
    archived: BlockSummary | None = None  # set if it came from the archive; `sources` is then an estimate
    since: int = 0  # its own time in the archive, if it has one
    until: int = 0
    totals: Totals | None = None  # None if its rates are unknown
    table: Table | None = None  # its targets or services, if those were asked for
    notes: Sequence[str] = ()  # on what is missing from it

    @property
    def summary(self) -> BlockSummary:
        return self.archived or BlockSummary.of(self.sources)


def stored_traffic(view: ArchiveView, since: int, until: int, by: Dimension) -> TrafficRef:
    """Returns the mixture of the archived blocks that cover a time or range."""
    period = stored_period(view, since, until)
    notes, heads = coverage_notes(period, since, until), view.heads[period.blocks]
    first, last = int(heads["start"].min()), int(heads["end"].max())
    label = f"{span_in_words(since, until)}, by {format_count(len(heads), 'block')} of {span_in_words(first, last)}"
    if by != "source":
        notes += unrecorded_notes(period, ", so that time is left out")
        if not len((period := period.with_talkers()).blocks):
            raise InputError(f"{by}s were not recorded for {span_in_words(first, last)}; compare by source")
        return TrafficRef(label, NO_SOURCES, None, first, last, period.totals, period.table(by), notes)
    if not (summary := view.mixture(period.blocks)):
        raise InputError(f"{span_in_words(first, last)} has just expired; choose a later time")
    sources = summary.sources(int(heads["packets"].sum()))
    return TrafficRef(label, sources, summary, first, last, period.totals, notes=notes)
