"""The source of a report that is made from a state folder alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from netdensest.describe.limits import Limits
from netdensest.detect.constants import NOVEL_SPREADS, SCALE_TICKS
from netdensest.query.memory import Memory
from netdensest.query.period import Period, rates
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.render.summary import episode_count
from netdensest.render.text import printable
from netdensest.render.timeline import Point
from netdensest.render.watch_state import (
    open_episode_state,
    ranked_statuses,
    recent_majors,
    recent_phrase,
    worst_first,
)
from netdensest.render.watchlist import WatchRow, ranked_rows
from netdensest.settings import Settings
from netdensest.settings.units import parse_time
from netdensest.settings.watches import Watch
from netdensest.storage.status_file import WatchStatus
from netdensest.web.source import RunStatus, Snapshot


@dataclass
class StoredSource:
    """The watches `names` of a state folder, as they were at the end of `span`."""

    input: str
    settings: Settings
    names: Sequence[str | None]
    span: tuple[int, int]
    episodes: Sequence[EpisodeRecord]
    watches: Sequence[Watch]
    notes: Sequence[str]
    open_memory: Callable[[str | None], Memory]
    stored_limits: Callable[[str | None], Limits]

    def snapshot(self, *, is_fresh: bool = False) -> Snapshot:
        return self._snapshot

    def run_status(self, watch: str | None) -> RunStatus:
        counts = self._counts(watch)
        return RunStatus(
            verdict=f"{episode_count(*counts)}." if any(counts) else "There was no episode.",
            packets=self._packets(watch),
            novel_from=NOVEL_SPREADS / self.settings.sensitivity,
            scales_ready=len(SCALE_TICKS),
        )

    def points(self, watch: str | None) -> tuple[Sequence[Point], int]:
        return (), 1

    def memory(self, watch: str | None) -> Memory | None:
        """Return the memory of a watch or of the whole input, which a report on one watch must not hold."""
        return self.open_memory(watch) if watch in self.names or len(self.names) > 1 else None

    def limits(self, watch: str | None) -> Limits:
        return self.stored_limits(watch)

    @cached_property
    def _snapshot(self) -> Snapshot:
        still_open = list(filter(self._is_open, self.episodes))
        statuses = ranked_statuses(map(self._status, self.names), still_open, self.watches)
        memory = self.open_memory(self.names[0])
        return Snapshot(
            input=printable(self.input),
            now=self.span[1],
            has_run=False,
            notices=self.notes,
            rows=ranked_rows([self._row(each.watch, each) for each in statuses if each.watch]),
            statuses=statuses,
            watches=self.watches,
            episodes=self.episodes,
            patterns=memory.patterns,
            grouping=memory.view.grouping,
            selections=memory.selections,
        )

    def _is_open(self, record: EpisodeRecord) -> bool:
        return not isinstance(record, EpisodeEnd) or parse_time(record.ended) > self.span[1]

    def _status(self, watch: str | None) -> WatchStatus:
        episodes = [record for record in self.episodes if record.watch == watch]
        if ranked := worst_first(list(filter(self._is_open, episodes))):
            return WatchStatus(watch, *open_episode_state(ranked), [record.episode for record in ranked])
        recent = recent_majors(episodes, self.span[1])
        return WatchStatus(
            watch, "normal", f"No episode is open{f', after {recent_phrase(recent)}' * bool(recent)}.", []
        )

    def _row(self, watch: str, status: WatchStatus) -> WatchRow:
        packets, view = self._packets(watch), self.open_memory(watch).view
        means = rates(Period.of(view, *self.span).totals) if packets else (None, None)
        return WatchRow(watch, "", status.state, *self._counts(watch), packets, 0, packets > 0, *means)

    def _packets(self, watch: str | None) -> int:
        view = self.open_memory(watch).view
        return int(view.heads["packets"][view.between(*self.span)].sum())

    def _counts(self, watch: str | None) -> tuple[int, int]:
        severities = [record.severity for record in self.episodes if record.watch == watch]
        return severities.count("major"), severities.count("minor")
