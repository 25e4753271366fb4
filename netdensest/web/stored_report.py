"""Makes the report from a state folder alone."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from netdensest.detect.constants import NOVEL_SPREADS, SCALE_TICKS
from netdensest.episodes.signatures import Signature
from netdensest.query.memory import Memory
from netdensest.query.ranges import overlaps
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.render import watchlist
from netdensest.render.run_stats import MAX_KEPT_EPISODES
from netdensest.render.summary import episode_count
from netdensest.render.text import printable
from netdensest.render.watch_state import open_episode_state, recent_majors, recent_phrase, worst_first
from netdensest.settings import Settings
from netdensest.settings.time_words import zone_name
from netdensest.settings.units import parse_time
from netdensest.storage.status_file import STATES, WatchStatus
from netdensest.web import views
from netdensest.web.documents import WatchDocuments
from netdensest.web.site import Site


class StoredReport:
    """The report on a range of time. `memories` opens the memory of each watch."""

    def __init__(
        self,
        name: str,
        memories: Mapping[str | None, Callable[[], Memory]],
        span: tuple[int, int],
        asked: tuple[int, int] | None,
        episodes: Sequence[EpisodeRecord],
        patterns: Sequence[Signature],
        settings: Settings,
        notes: Sequence[str],
    ) -> None:
        """`asked` is the range as the user gave it, if they gave one. `span` is that of its blocks."""
        self._name, self._memories, self._span, self._asked = printable(name), memories, span, asked
        self._patterns, self._settings, self._notes = patterns, settings, notes
        self._episodes: dict[str | None, list[EpisodeRecord]] = {watch: [] for watch in memories}
        for record in episodes:
            if record.watch in self._episodes and overlaps(record, *span):
                self._episodes[record.watch].append(record)

    def html(self) -> bytes:
        return Site(self._watches_document, self._documents).report()

    def _watches_document(self) -> dict[str, Any]:
        rows = [self._row(watch) for watch in self._memories if watch and len(self._memories) > 1]
        rows.sort(key=lambda row: (STATES.index(row.state), -row.major_episodes, -row.packets))
        worst = self._watch_status(rows[0].watch) if rows else None
        return {
            "input": self._name,
            "verdict": watchlist.verdict(rows) if rows else "",
            "problem": None,
            "silences": [],
            "warnings": self._notes,
            "timezone": zone_name(),
            "worst": worst if worst and worst.open_episodes else None,
            "watches": rows,
            "exporters": [],
            "exporter_table": [[]],
        }

    def _row(self, watch: str) -> watchlist.WatchRow:
        packets, state = self._packets(self._memories[watch]()), self._watch_status(watch).state
        return watchlist.WatchRow(watch, "", state, *self._counts(watch), packets, 0, is_judged=packets > 0)

    def _packets(self, memory: Memory) -> int:
        return int(memory.view.heads["packets"][memory.view.between(*self._span)].sum())

    def _counts(self, watch: str | None) -> tuple[int, int]:
        majors = sum(record.severity == "major" for record in self._episodes[watch])
        return majors, len(self._episodes[watch]) - majors

    def _watch_status(self, watch: str | None) -> WatchStatus:
        """Returns the state at the end of the range."""
        episodes, until = self._episodes[watch], self._span[1]
        ranked = worst_first(
            [r for r in episodes if not isinstance(r, EpisodeEnd) or parse_time(r.ended) > until]
        )
        if ranked:
            return WatchStatus(watch, *open_episode_state(ranked), [record.episode for record in ranked])
        recent = recent_majors(episodes, until)
        return WatchStatus(
            watch, "normal", f"No episode is open{f', after {recent_phrase(recent)}' if recent else ''}.", []
        )

    def _documents(self, watch: str | None) -> WatchDocuments:
        watch = watch or next(iter(self._memories))
        memory, episodes = cache(self._memories[watch]), self._episodes[watch]
        status = views.headline(self._watch_status(watch), recent_majors(episodes, self._span[1])) | {
            "input": self._name,
            "verdict": f"{episode_count(*self._counts(watch))}." if episodes else "There was no episode.",
            "packets": self._packets(memory()),
            "novel_from": NOVEL_SPREADS / self._settings.sensitivity,
            "scales_ready": len(SCALE_TICKS),
            "warnings": self._notes,
        }
        return WatchDocuments(
            lambda: status,
            lambda: views.episodes(episodes[-MAX_KEPT_EPISODES:], self._patterns, memory().view.grouping),
            memory,
            span=self._asked,
        )
