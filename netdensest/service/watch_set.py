"""The running watches, and what they share: patterns, episode numbers, the state folder and `memory_limit`."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import msgspec

from netdensest.episodes.signatures import SignatureIndex
from netdensest.history.archive.retention_clock import MAX_TRUSTED_STEP, RetentionClock
from netdensest.service.watch_runner import WatchRunner
from netdensest.settings import Settings
from netdensest.settings.memory_budget import FIXED_WATCH_BYTES, MemoryBudget
from netdensest.settings.options import settings_of
from netdensest.settings.units import format_count
from netdensest.storage.asn_database import AsnDatabase
from netdensest.storage.checkpoint import InputCheckpoint, WatchSetCheckpoint
from netdensest.storage.encoding import from_stored
from netdensest.storage.folder import INPUT, StateFolder, comparability_settings
from netdensest.storage.watch_folders import WATCHES
from netdensest.windows.dispatcher import MAX_NARROW_WATCHES, ticks_per_window

log = logging.getLogger(__name__)

# A watch with fewer windows, such as a forged exporter makes, does not reduce the others' memory, and gets no
# checkpoint unless it is configured.
MIN_ESTABLISHED_WINDOWS = 8
MIN_HISTORY_WINDOWS = 64  # the default history shrinks to no less, however many watches there are
HISTORY_HEADROOM = 2  # so many times its present size is reserved for a history, so that it can grow


class WatchSet:
    """Opens, retires and checkpoints the `WatchRunner` of each watch.

    Without named watches there is one runner, under the name None. `by_name` is replaced, never changed in
    place, since other threads read it.
    """

    def __init__(self, settings: Settings, timeline_age: int | None, *, is_shown: bool = True) -> None:
        """Timelines drop what is older than `timeline_age` nanoseconds.

        `is_shown` says whether a page or a report may ask for the watches' archives. If none may and nothing is
        stored, the archives do not count the busiest addresses.
        """
        self._is_shown = is_shown
        self.by_name: dict[str | None, WatchRunner] = {}
        self.signatures, self.retention_clock = SignatureIndex(), RetentionClock()
        self.input = InputCheckpoint()  # as it was restored, or last given for a checkpoint
        self._rereads_input = False
        self.window_sources = 0  # as `rebalance_memory` was last told
        self._timeline_age = timeline_age
        self._state: StateFolder | None = None
        # For each watch on disk: the time of its latest window, and whether `split` made it and it still runs.
        self._stored: dict[str, tuple[int, bool]] = {}
        self._retired: dict[
            Path, object
        ] = {}  # by folder, the checkpoints of retired watches yet to be written
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        """Apply new settings and read the ASN databases again. A running watch keeps its window and history sizes."""
        names = [None, *(watch.name for watch in settings.watches)]
        paths = {settings_of(settings, name).asn_database for name in names}
        self._asn_databases = {path: AsnDatabase(path) for path in paths if path}
        self._settings = settings
        for name, runner in self.by_name.items():
            kept = {
                key: getattr(runner.analysis.settings, key) for key in ("window", "history", "long_history")
            }
            runner.analysis.reconfigure(msgspec.structs.replace(settings_of(settings, name), **kept))
            runner.analysis.tracker.records.asn_lookup = self._asn_databases.get(
                runner.analysis.settings.asn_database
            )
        self.rebalance_memory(self.window_sources)

    def restore(self, state: StateFolder, *, rereads_input: bool) -> list[str]:
        """Load the checkpoint of the input, and the one that named watches share.

        Returns the unexpired watches that the same `split` setting made, which the caller should open again.
        """
        self._state, self._rereads_input = state, rereads_input
        shared = state.load(state.path / WATCHES, must_compare=False)
        # Before format 3, the input's state was in the checkpoint of the only watch or in the shared one.
        stored = state.load(state.path / INPUT, must_compare=False) or (
            (shared if self._settings.has_watches else {}) or state.load(must_compare=False) or shared
        )
        self.input = from_stored(InputCheckpoint, stored)
        if stored and stored["settings"] != comparability_settings(self._settings):
            self.input.input.windower = self.input.input.watches = None
        if not self._settings.has_watches:
            return []
        saved = from_stored(WatchSetCheckpoint, shared)
        self._stored, self.retention_clock = saved.watches, saved.retention_clock
        is_same_split = saved.split == self._settings.split
        expiry = (self.retention_clock.trusted or 0) - self._settings.remember
        return [
            name
            for name, (latest, is_split) in self._stored.items()
            if is_split and is_same_split and latest >= expiry
        ]

    def open(self, name: str | None, watch_count: int) -> WatchRunner:
        """Create the runner of a watch, one of `watch_count`, and restore its state.

        Where watches are many, each has wider windows and needs fewer of them, so the default history sizes are
        reduced.
        """
        settings = settings_of(self._settings, name)
        defaults = Settings()
        if name and (settings.history, settings.long_history) == (defaults.history, defaults.long_history):
            widening = ticks_per_window(watch_count)
            history, long_history = settings.history // widening, settings.long_history // widening
            settings = msgspec.structs.replace(
                settings, history=max(history, MIN_HISTORY_WINDOWS), long_history=long_history
            )
        runner = WatchRunner(
            name,
            settings,
            self.signatures,
            self._timeline_age,
            MemoryBudget(self._settings.memory_limit, watch_count),
        )
        runner.analysis.tracker.records.asn_lookup = self._asn_databases.get(settings.asn_database)
        runner.analysis.counts_talkers = self._is_shown or self._state is not None
        if self._state:
            if self._retired:  # this watch may be one of them, and must find its latest state on disk
                self._state.save_each(self._take_retired())
            self._state.wait()
            if (
                runner.restore(self._state, self.input.sequence if self._rereads_input else None)
                and name is None
            ):
                log.info(
                    "restored %s from %s",
                    format_count(len(runner.analysis.history), "window"),
                    settings.state_dir,
                )
        self.signatures.next_number = max(
            self.signatures.next_number, runner.analysis.tracker.state.next_number
        )
        if name is None and not self.by_name:
            self.retention_clock = runner.analysis.archive.retention_clock
        self.by_name = self.by_name | {name: runner}  # other threads may be reading the old one
        return runner

    def retire(self, runner: WatchRunner) -> None:
        """Remove a runner. Its state is saved with the next checkpoint, and kept until it expires."""
        self.by_name = {name: other for name, other in self.by_name.items() if other is not runner}
        if not runner.analysis.tracker.is_catching_up:
            self._retired |= self._snapshots([runner])

    def observe(self, time: int) -> None:
        """Advance the shared retention clock. Small steps back are ignored, as watches' windows come out of order."""
        if not self.retention_clock.last - MAX_TRUSTED_STEP < time <= self.retention_clock.last:
            self.retention_clock.observe(time)

    def rebalance_memory(self, window_sources: int = 0) -> None:
        """Divide `memory_limit` among the watches, whose latest windows have so many sources together.

        The histories get equal shares, and what a small one leaves of its share goes to the others.
        """
        runners = sorted(self.by_name.values(), key=lambda runner: runner.analysis.history.store.nbytes)
        claimants = max(sum(map(_is_established, runners)), len(self._settings.watches), 1)
        unestablished_bytes = max(len(runners) - claimants, 0) * FIXED_WATCH_BYTES
        self.budget = budget = MemoryBudget(self._settings.memory_limit - unestablished_bytes, claimants)
        archive_bytes = sum(tier.nbytes for runner in runners for tier in runner.analysis.archive.tiers)
        bytes_left = budget.history_bytes(min(window_sources, budget.window_sources), archive_bytes)
        self.signatures.max_sources, self.window_sources = budget.signature_sources, window_sources
        for runner in runners:
            share = bytes_left // claimants
            runner.analysis.fit(budget, share)
            if _is_established(runner) and claimants > 1:
                bytes_left -= min(HISTORY_HEADROOM * runner.analysis.history.store.nbytes, share)
                claimants -= 1

    def checkpoint(self) -> None:
        """Start writing the checkpoints of all running and newly retired watches, the shared one and the input's.

        Copies of many watches would take too much memory, so those are written before this returns.
        """
        if any(runner.analysis.tracker.is_catching_up for runner in self.by_name.values()):
            return  # the last checkpoint will do, and its episodes have their real numbers
        self.input = replace(self.input, sequence=self.input.sequence + 1)
        at_once = len(self.by_name) > MAX_NARROW_WATCHES or self.budget.is_tight
        states = self._snapshots(self.by_name.values(), at_once=at_once) | self._take_retired()
        if not self._state:
            return
        if self._settings.has_watches:
            self._expire(self._state)
            shared = WatchSetCheckpoint(
                dict(self._stored), self._settings.split, replace(self.retention_clock)
            )
            states[self._state.path / WATCHES] = shared
        self._state.save_each(states | {self._state.path / INPUT: replace(self.input)})

    def _snapshots(self, runners: Iterable[WatchRunner], *, at_once: bool = False) -> dict[Path, object]:
        """Return the runners' checkpoints by folder, or write them `at_once`. List the named ones in `_stored`."""
        configured = {watch.name for watch in self._settings.watches}
        states: dict[Path, object] = {}
        for runner in runners:
            if runner.name and runner.name not in configured and not _is_established(runner):
                continue
            if (snapshot := runner.snapshot(self.input.sequence, is_copy=not at_once)) and runner.folder:
                if at_once and self._state:
                    self._state.stage(runner.folder, snapshot)
                else:
                    states[runner.folder] = snapshot
            if runner.name:
                self._stored[runner.name] = (
                    runner.latest,
                    runner.name not in configured and runner.name in self.by_name,
                )
        return states

    def _take_retired(self) -> dict[Path, object]:
        retired, self._retired = self._retired, {}
        return retired

    def _expire(self, state: StateFolder) -> None:
        """Delete the folders of watches that are not running and have had no traffic for the `remember` period."""
        for name, (latest, _) in list(self._stored.items()):
            if (
                latest < (self.retention_clock.trusted or 0) - self._settings.remember
                and name not in self.by_name
            ):
                state.remove_watch(name)
                del self._stored[name]


def _is_established(runner: WatchRunner) -> bool:
    return (
        len(runner.analysis.history) >= MIN_ESTABLISHED_WINDOWS
        or runner.stats.windows >= MIN_ESTABLISHED_WINDOWS
    )
