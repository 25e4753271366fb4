"""The part that a replay and the daemon share: the watches, the state folder, the recorder and the alerts."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import takewhile

from netdensest.alerts.destinations import routes
from netdensest.alerts.dispatch import AlertDispatcher
from netdensest.capture.files import Captures
from netdensest.capture.live.base import LiveInputState
from netdensest.episodes.record_builder import interrupted
from netdensest.episodes.silences import MAX_WATCH_LAG, Silence
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.pipeline import Analysis, Results
from netdensest.records import EpisodeEnd, EpisodeRecord, EpisodeStart, Record, WindowRecord
from netdensest.render.episode_text import episode_text
from netdensest.render.overview import Overview
from netdensest.service.input_faults import InputMonitor
from netdensest.service.watch_runner import WatchRunner
from netdensest.service.watch_set import WatchSet
from netdensest.settings import Settings
from netdensest.settings.memory_budget import with_fitting_limit
from netdensest.settings.time_words import with_zone
from netdensest.settings.time_zones import use_time_zone
from netdensest.settings.units import SECOND, parse_time, rfc3339
from netdensest.storage.checkpoint import InputState
from netdensest.storage.folder import StateFolder
from netdensest.storage.recorder import Recorder
from netdensest.windows.cutter import Event, InputWindow
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

log = logging.getLogger(__name__)

STOP_CHECK_INTERVAL = SECOND // 2  # of the traffic's time, between two checks for exporters that have stopped
ALERT_CHECK_INTERVAL = SECOND // 10  # likewise, between two checks for what is due
REBALANCE_STEPS = 16  # `memory_limit` is divided anew when the windows have grown by a 16th of their limit
REBALANCE_EVERY_WINDOWS = 4  # for each watch, between two divisions of `memory_limit` among the watches
MIN_REBALANCE_WINDOWS = 128  # of all watches together, between two such divisions


class Session:
    """Passes each event to the analysis of its watch, and the resulting records to metrics, alerts and storage.

    Call `open` first, then `process` for each event of `intake`, and `close_steps` and `checkpoint` at the end.
    """

    def __init__(
        self,
        settings: Settings,
        name: str = "",
        *,
        flows: bool = False,
        timeline_age: int | None = None,
        is_live: bool = False,
        is_shown: bool = True,
    ) -> None:
        """`name` is that of the input. Timelines drop what is older than `timeline_age` nanoseconds.

        `is_shown` says whether a page or a report may be made of the session.
        """
        self.settings = settings = with_fitting_limit(settings)
        self.name, self.is_live = name, is_live
        use_time_zone(settings.timezone)
        self.intake = Intake(settings, flows=flows, headers=True, watches=True, logs_width=True)
        self.watch_set = WatchSet(settings, timeline_age, is_live=is_live, is_shown=is_shown)
        self.overview = Overview(self.intake.cutter.grouping)
        self.input_monitor = InputMonitor(self.intake, is_real_time=is_live and not settings.follow)
        self._stops_checked_at = self._passed_at = 0
        self.state: StateFolder | None = None
        self.recorder: Recorder | None = None
        self.alerts: AlertDispatcher | None = None
        # If set, this is called with each record and the seconds that it took to make.
        self.observe: Callable[[WatchRunner, Record, float], None] | None = None
        self._routes = routes(settings)
        self._windows_since_rebalance = self._total_sources = 0
        self._sources_by_watch: dict[str | None, int] = {}  # in the latest window of each
        self._open_steps: dict[WatchRunner, float] = {}  # when each began, in monotonic seconds and in order
        self._has_logged_shrinking = self._has_had_window = False
        self.latest, self._latest_at = 0, time.monotonic()  # the traffic's time, and when it was seen
        self.latest_traffic = 0  # the end of the latest window; unlike `latest`, it stands still in a silence
        if not flows and (settings.split == "exporter" or any(watch.exporter for watch in settings.watches)):
            log.warning("watches by exporter need flow data; add --flows if this input has any")

    def lock_state_folder(self, resources: ExitStack) -> None:
        """Lock the state folder, if there is one, until `resources` is closed. A second call does nothing."""
        if self.settings.state_dir and not self.state:
            self.state = resources.enter_context(closing(StateFolder(self.settings)))

    def open(self, resources: ExitStack) -> None:
        """Restore each watch, start the recorder and the alerts, and end the episodes that a crash left open."""
        self.lock_state_folder(resources)
        watch_set, intake = self.watch_set, self.intake
        rereads_input = self.is_live and bool(self.settings.follow)
        for name in watch_set.restore(self.state, rereads_input=rereads_input) if self.state else []:
            if intake.dispatcher:
                intake.dispatcher.admit(name)
        self.sync_watches()
        for watch, cutter in intake.cutters.items():
            if watch and (ticks := watch_set.by_name[watch].analysis.ticks_per_window):
                cutter.keep_width(ticks)
        if self.is_live and not rereads_input:
            self.interrupt()
        if intake.flows:
            intake.flows.domains.restore(watch_set.input.templates)
            intake.flows.agents.restore(watch_set.input.senders)
        folder = self.state.path if self.state else None
        self.latest = max([watch_set.retention_clock.last, *(r.latest for r in watch_set.by_name.values())])
        self.latest_traffic = self.latest
        alerts = AlertDispatcher(folder, "" if self.is_live else self.name, is_replay=not self.is_live)
        if self.state:
            recorder = Recorder(
                self.state,
                self.settings,
                watch_set.signatures,
                watch_set.retention_clock,
                self._analyses,
                self.now,
                is_live=self.is_live,
                rereads_input=rereads_input,
                announced=alerts.open,
            )
            self.recorder = resources.enter_context(closing(recorder))
            recorder.sync()
        self.alerts = resources.enter_context(closing(alerts))
        alerts.configure(self.settings, self._routes)
        self.input_monitor.restore(alerts.open)
        signatures = watch_set.signatures
        for record in alerts.noted_records():
            signatures.next_number = max(signatures.next_number, record.episode + 1)
            if record.episode not in signatures.incidents:
                signatures.incidents.note(record if isinstance(record, EpisodeEnd) else interrupted(record))
        if self.recorder:
            for end in self.recorder.interrupted:
                log.info("%s", episode_text(end))
            still_open = self.open_episodes()
            alerts.resume(still_open, self.recorder.interrupted, self.recorder.past)
        signatures.incidents.held = alerts.mitigations.held_incidents

    def pass_time(self, now: int) -> None:
        """Let the alerts do what is due at this time of the traffic, and what users have asked for."""
        if not (alerts := self.alerts):
            return
        while self.recorder and self.recorder.accepted_incidents:
            alerts.accept(self.recorder.accepted_incidents.pop())
        # Until its first event, a run has only the checkpoint's time.
        if self.is_live and not self.settings.follow:
            now = max(now, 0 if self._stops_checked_at else time.time_ns())
        if abs(now - self._passed_at) < ALERT_CHECK_INTERVAL:  # the windows of all watches close together
            return
        self._passed_at = now
        alerts.pass_time(now, self._is_explained_loss)
        self.watch_set.signatures.incidents.held = alerts.mitigations.held_incidents
        alerts.repeat_if_due(self.open_episodes)

    def report_faults(self) -> None:
        """Give the alerts the present faults. The first windows of a run must have shown what the time is."""
        if self.alerts and self._stops_checked_at:
            self.alerts.report_faults(self.input_monitor.faults, self.now())
            self.alerts.expect_exporters(self.input_monitor.usual_pauses)

    def _check_stops(self) -> None:
        if not -MAX_WATCH_LAG < self.latest - self._stops_checked_at < STOP_CHECK_INTERVAL:
            self._stops_checked_at = self.latest
            self.input_monitor.check_stops(self.latest)
            self.watch_set.signatures.unseen_onsets = self.input_monitor.unseen_onsets
            self.report_faults()

    def _is_explained_loss(self, record: EpisodeRecord) -> bool:
        return record.kind == "loss" and self.watch_set.signatures.is_unseen(parse_time(record.began))

    def interrupt(self) -> list[Record]:
        """Close the steps, and take the time before each watch's next window as a gap, as when the clock jumps."""
        records = self.close_steps()
        self.input_monitor.note_clock_step()
        for analysis in self._analyses().values():
            analysis.interrupt()
        return records

    def close_steps(self, min_seconds: float = 0) -> list[Record]:
        """Judge the steps that have waited so long for more windows, and publish and return their records."""
        records, latest_start = [], time.monotonic() - min_seconds
        for runner in list(takewhile(lambda each: self._open_steps[each] <= latest_start, self._open_steps)):
            started = time.perf_counter()
            records += self._publish(runner, runner.keep(runner.analysis.close_step()), started)
        return records

    def open_episodes(self) -> list[EpisodeStart]:
        """Return the latest record of each open episode of every watch."""
        return [
            record for runner in self.watch_set.by_name.values() for record in runner.status().open_episodes
        ]

    def now(self) -> int:
        """Return the traffic's latest time, or 0 if it is unknown. While a live input is silent, it runs on."""
        silent_seconds = time.monotonic() - self._latest_at if self.is_live and self.latest else 0
        return self.latest + round(silent_seconds * SECOND)

    @property
    def silences(self) -> list[Silence]:
        return [silence for silence in self.watch_set.signatures.silences if silence.is_active(self.now())]

    def process(self, event: Event, query: Query | None = None) -> list[Record]:
        """Analyse a window or a silence, and publish and return its records. A new watch is opened as needed."""
        started, watch_set = time.perf_counter(), self.watch_set
        if isinstance(event, InputWindow):
            watch_set.remember_input(event)
            return []
        runner = watch_set.by_name.get(event.watch) or watch_set.open(event.watch, len(self.intake.cutters))
        is_first, self._latest_at = not self.latest, time.monotonic()
        self.latest = event.start + event.duration if isinstance(event, Window) else event.until
        if is_first and self.recorder:  # silences that had no stored time to begin at begin now
            self.recorder.sync(at_once=True)
        self._check_stops()
        if isinstance(event, Window):
            self.latest_traffic = self.latest
            if not self._has_had_window:
                self._note_first_window(event)
            if watch_set.input.is_wide != self.intake.is_wide:
                self._note_width()
            self.overview.add(event)
            watch_set.observe(runner, event.start)
            self._rebalance_if_due(event)
        return self._publish(runner, runner.process(event, query), started)

    def _note_first_window(self, window: Window) -> None:
        """Warn a replay if the state folder already holds this time."""
        self._has_had_window = True
        known_until = max(runner.status().judged_until for runner in self.watch_set.by_name.values())
        if not self.is_live and window.start + window.duration < known_until:
            log.warning(
                "the state folder already holds the traffic until %s, so episodes before that may be recorded twice; "
                "use a new --state-dir",
                with_zone(rfc3339(known_until)),
            )

    def _note_width(self) -> None:
        """Learn afresh if the windows have another width than those that were learned from."""
        if self.watch_set.input.is_wide is not None:
            log.info("the windows have another width than before, so what is normal is learned afresh")
            for analysis in self._analyses().values():
                analysis.request_relearning()
        self.watch_set.input.is_wide = self.intake.is_wide

    def _rebalance_if_due(self, window: Window) -> None:
        """Divide `memory_limit` anew now and then, and at once when the windows have grown much."""
        watch_set, sources = self.watch_set, len(window.sources)
        self._total_sources += sources - self._sources_by_watch.get(window.watch, 0)
        self._sources_by_watch[window.watch] = sources
        self._windows_since_rebalance += 1
        has_grown = (
            self._total_sources > watch_set.window_sources + watch_set.budget.window_sources / REBALANCE_STEPS
        )
        if has_grown or self._windows_since_rebalance >= max(
            REBALANCE_EVERY_WINDOWS * len(watch_set.by_name), MIN_REBALANCE_WINDOWS
        ):
            self._windows_since_rebalance = 0
            watch_set.rebalance_memory(self._total_sources)
            if not self._has_logged_shrinking and (notice := self.memory_notice()):
                self._has_logged_shrinking = True
                log.warning("%s", notice)

    def memory_notice(self) -> str | None:
        """Return a sentence on what has been made smaller to fit `memory_limit`, if anything."""
        budget = self.watch_set.budget
        statuses = [runner.status() for runner in self.watch_set.by_name.values()]
        is_shrunk = {
            f"baselines have {budget.table_share / budget.even_share:.0%} of their size": budget.is_tight,
            "the history is shorter": any(status.evicted_early for status in statuses),
            "the largest windows are sampled": any(
                c.windower.thinned_windows or c.spreader.has_sampled for c in self.intake.cutters.values()
            ),
            "lookbacks skip some blocks": any(status.skips_blocks for status in statuses),
        }
        parts = ", ".join(words for words, holds in is_shrunk.items() if holds)
        return f"To fit memory_limit {self.settings.memory_limit}, {parts}." if parts else None

    def sync_watches(self) -> list[Record]:
        """Open a runner for each watch that the intake has, and retire the others.

        Returns the records that end the open episodes of the retired watches.
        """
        names, records, before = self.intake.cutters, [], self.watch_set.by_name
        for name, runner in self.watch_set.by_name.items():
            if name not in names:
                records += self._publish(runner, runner.keep(runner.analysis.retire()), time.perf_counter())
                self.watch_set.retire(runner)
                self._total_sources -= self._sources_by_watch.pop(name, 0)
        for name in names:
            if name not in self.watch_set.by_name:
                self.watch_set.open(name, len(names))
        if before.keys() - names.keys():
            self.watch_set.rebalance_memory(self._total_sources)
        return records

    def reconfigure(self, settings: Settings) -> None:
        """Apply new settings. The intake, which another thread may be running, is left to the caller."""
        self._routes = routes(settings)
        self.watch_set.reconfigure(settings)
        self.settings = settings
        use_time_zone(settings.timezone)
        if self.alerts:
            self.alerts.configure(settings, self._routes)
        if self.recorder:
            self.recorder.settings = settings

    def end_replay(self, captures: Captures) -> None:
        """Take the last checkpoint of a replay. It says which rows of flow logs were read, for `--follow`."""
        earlier, end = self.watch_set.input.input.source, captures.archive.end
        if len(earlier.records):
            log.warning(
                "the last %s flows that --follow had read are dropped, unless this replay had them",
                f"{len(earlier.records):,}",
            )
        self.checkpoint(InputState(replace(end, files=earlier.files | end.files)) if end else None)

    def checkpoint(self, position: InputState | None = None) -> None:
        """Take a whole checkpoint now, as at the end of a run. Its last part is written in the background.

        The caller closes the steps first if it wants their records.
        """
        self.close_steps()
        self.begin_checkpoint(position)
        while self.watch_set.is_checkpointing:
            self.watch_set.continue_checkpoint(is_waiting=True)

    def begin_checkpoint(self, position: InputState | None) -> None:
        """Begin a checkpoint that the watch set continues. `position` is the daemon's position in its input."""
        if position:
            self.watch_set.input.input = position
        elif (earlier := self.watch_set.input.input).source.played_until or len(earlier.source.records):
            # Another input has taken over from a flow log, so that must go on from the state's own time.
            self.watch_set.input.input = replace(earlier, source=LiveInputState(earlier.source.files))
        if self.intake.flows:
            self.watch_set.input.templates = self.intake.flows.domains.snapshot()
            self.watch_set.input.senders = self.intake.flows.agents.snapshot()
        self.watch_set.begin_checkpoint()

    def check_saved(self) -> None:
        """Wait for the last checkpoint, and raise InputError if it could not be written."""
        if self.state and not self.state.wait():
            raise InputError(f"the state was not saved in {self.state.path}: {self.state.problem}")

    def _publish(self, runner: WatchRunner, results: Results, started: float) -> list[Record]:
        """Pass the results to the recorder, the metrics and the alerts, and return their records.

        The recorder comes first, so that the commands which an alert or a hook runs find the episode.
        """
        if (waiting := runner.analysis.waiting_windows) <= 1:
            self._open_steps.pop(runner, None)
            if waiting:
                self._open_steps[runner] = self._latest_at
        if self.recorder:
            self.recorder.sync(results.snapshots)
        records = results.records
        for record in records:
            if self.observe:
                self.observe(runner, record, time.perf_counter() - started)
            if not isinstance(record, WindowRecord) and self.alerts:
                self.alerts.send(record, is_deferred=self._is_explained_loss(record))
        self.pass_time(self.latest)
        return records

    def _analyses(self) -> dict[str | None, Analysis]:
        return {name: runner.analysis for name, runner in self.watch_set.by_name.items()}
