"""Gives the console its data while a session runs. Its methods run on the server's threads, and only read."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache

from msgspec.structs import replace

from netdensest.describe.limits import Limits
from netdensest.history.archive.view import ArchiveView
from netdensest.query.memory import Memory
from netdensest.records import EpisodeEnd
from netdensest.render import episode_text
from netdensest.render.mitigations import hook_sentences
from netdensest.render.readiness_text import blind_spots
from netdensest.render.summary import advice, verdict
from netdensest.render.text import printable
from netdensest.render.timeline import Point
from netdensest.render.traffic import listed, overview_lines
from netdensest.render.watchlist import watch_rows
from netdensest.service.session import Session
from netdensest.service.session_summary import SessionSummary
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import format_duration
from netdensest.settings.watches import Watch
from netdensest.storage.block_index import BlockIndex
from netdensest.storage.open_alerts import Mitigation
from netdensest.web.cache import TimedCache
from netdensest.web.source import RunStatus, Snapshot

MAX_KEPT_INDEXES = 4  # of the watches that were looked at last


class SessionSource:
    """A session as the console sees it. All readers share one snapshot."""

    def __init__(self, session: Session, problem: Callable[[], str | None]) -> None:
        """`problem` says why the input is not open."""
        self._session, self._summary, self._problem = session, SessionSummary(session), problem
        self._snapshots, self._lock = TimedCache[Snapshot](), threading.Lock()
        self._index_of = lru_cache(MAX_KEPT_INDEXES)(BlockIndex)

    @property
    def settings(self) -> Settings:
        return self._session.settings

    def snapshot(self, *, is_fresh: bool = False) -> Snapshot:
        with self._lock:
            if is_fresh:
                self._snapshots.clear()
            return self._snapshots.get_or_make(None, self._take_snapshot)

    def run_status(self, watch: str | None) -> RunStatus | None:
        session = self._session
        if not (runner := session.watch_set.by_name.get(watch)):
            return None
        status, stats = runner.status(), runner.stats
        totals = None if session.is_live or watch else self._summary.totals()
        last = stats.recent[-1] if stats.recent else None
        blind = last.blind if last else {}
        return RunStatus(
            verdict=verdict(stats, totals) if last else "",
            packets=stats.packets,
            novel_from=status.novel_from,
            scales_ready=status.scales_ready,
            learning_progress=status.learning_progress,
            windows=stats.windows,
            blind=blind,
            blind_spots=f"It cannot see {blind_spots(blind)}." if blind and stats.is_judging else "",
            lookback=status.lookbacks,
            looking_back=episode_text.lookback_lines(status.lookbacks),
            typical_distance=stats.distance_quantile(0.5) if stats.matched_windows else None,
            advice=list(advice(stats, runner.analysis.settings)),
            last_window=last,
            skipped=dict(session.intake.skipped),
            overview=list(overview_lines(totals)) if totals else [],
        )

    def points(self, watch: str | None) -> tuple[Sequence[Point], int]:
        runner = self._session.watch_set.by_name.get(watch)
        return (runner.stats.detailed_points(), runner.analysis.settings.window) if runner else ((), 1)

    def memory(self, watch: str | None) -> Memory | None:
        watch_set = self._session.watch_set
        if runner := watch_set.by_name.get(watch):
            folder, archive = runner.folder, runner.analysis.archive
        elif watch is None and (whole := watch_set.input_memory):
            folder, archive = whole.folder, whole.archive
        else:
            return None
        # Only the disk has all the blocks.
        view = self._index_of(folder).view(archive.settings.remember) if folder else ArchiveView.of(archive)
        criteria = (
            next((each for each in self.settings.watches if each.name == watch), Watch(watch))
            if watch
            else None
        )
        return Memory(view, archive.settings, criteria, is_in_daemon=True)

    def limits(self, watch: str | None) -> Limits:
        settings = settings_of(self.settings, watch)
        return Limits.of(settings.never_block, settings.own_networks)

    def _take_snapshot(self) -> Snapshot:
        session, summary = self._session, self._summary
        statuses, exporters = summary.watch_statuses(), summary.exporter_rows()
        stats = summary.stats_by_watch()
        earlier = [
            record
            for record in (session.recorder.past if session.recorder else [])
            if (own := stats.get(record.watch or "")) and record.episode not in own.episodes
        ]
        mitigations = list(session.alerts.open.mitigations.values()) if session.alerts else []
        problem, signatures = self._problem() or summary.input_stop(), session.watch_set.signatures
        episodes, notices = summary.episodes(), summary.notices()
        silent = min((each.unusual_silence() for each in session.watch_set.by_name.values()), default=0)
        if (
            silent
            and session.is_live
            and not problem
            and any(not isinstance(r, EpisodeEnd) for r in episodes)
        ):
            notices.append(
                f"No traffic has been read for {format_duration(round(silent))}, so the present rates are not known."
            )
            episodes = [
                replace(r, present_packets_per_second=None, present_bits_per_second=None) for r in episodes
            ]
        return Snapshot(
            input=printable(session.name),
            now=session.now(),
            is_live=session.is_live,
            problem=problem and printable(problem),
            faults=summary.faults(),
            notices=notices,
            rows=watch_rows(stats, statuses, exporters, earlier),
            statuses=statuses,
            watches=session.settings.watches,
            episodes=episodes,
            patterns=signatures.patterns,
            grouping=session.intake.cutter.grouping,
            selections=signatures.selections,
            silences=session.silences,
            mitigations=mitigations,
            actions=self._actions(mitigations),
            withdrawable=frozenset(each.incident for each in mitigations if not each.has_ended),
            exporters=exporters,
        )

    def _actions(self, mitigations: Sequence[Mitigation]) -> dict[int, list[str]]:
        """Return for each incident what the hook and the alerts have done."""
        actions, receivers = hook_sentences(mitigations), defaultdict[tuple[int, bool], set[str]](set)
        for incident, setting, is_waiting in self._session.alerts.receivers() if self._session.alerts else ():
            receivers[incident, is_waiting].add(setting)
        for (incident, is_waiting), settings in receivers.items():
            verb = "Alerts are waiting for" if is_waiting else "An alert went to"
            actions.setdefault(incident, []).append(f"{verb} {listed(sorted(settings))}.")
        return actions
