"""The running watches, and what they share: patterns, episode numbers, the state folder and `memory_limit`."""

import logging
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from netdensest.episodes.signatures import SignatureIndex
from netdensest.history.archive.conversation_format import HarmlessTraffic
from netdensest.history.archive.retention_clock import MAX_TRUSTED_STEP, RetentionClock
from netdensest.pipeline import Analysis
from netdensest.service.input_memory import InputMemory
from netdensest.service.watch_runner import WatchRunner
from netdensest.settings import Settings
from netdensest.settings.memory_budget import FIXED_WATCH_BYTES, MemoryBudget
from netdensest.settings.options import settings_of
from netdensest.settings.units import Automatic, format_count
from netdensest.storage.address_databases import ASNS, AddressDatabase
from netdensest.storage.checkpoint import InputCheckpoint, WatchCheckpoint, WatchSetCheckpoint
from netdensest.storage.encoding import from_stored
from netdensest.storage.folder import INPUT, StateFolder, comparability_settings
from netdensest.storage.watch_folders import WATCHES
from netdensest.windows.blocks import RollUp
from netdensest.windows.cutter import InputWindow
from netdensest.windows.dispatcher import ticks_per_window

log = logging.getLogger(__name__)

# A watch with fewer windows, such as a forged exporter makes, does not reduce the others' memory, and gets no
# checkpoint unless it is configured.
MIN_ESTABLISHED_WINDOWS = 8
MIN_HISTORY_WINDOWS = 64  # an automatic history shrinks to no less, however many watches there are
HISTORY_HEADROOM = 2  # so many times its present size is reserved for a history, so that it can grow


class _Checkpoint(NamedTuple):
    """A checkpoint that is being taken, one watch at a time."""

    input: InputCheckpoint  # as it stood at the beginning
    unsaved: dict[WatchRunner, int]  # each watch that is still to come, with its `latest` at the beginning


class WatchSet:
    """Opens, retires and checkpoints the `WatchRunner` of each watch.

    Without named watches there is one runner, under the name None. `by_name` is replaced, never changed in
    place, since other threads read it.
    """

    def __init__(
        self, settings: Settings, timeline_age: int | None, *, is_live: bool = False, is_shown: bool = True
    ) -> None:
        """Timelines drop what is older than `timeline_age` nanoseconds.

        `is_shown` says whether a page or a report may ask for the watches' archives. If none may and nothing is
        stored, the archives keep no conversations.
        """
        self._is_live, self._is_shown = is_live, is_shown
        self.by_name: dict[str | None, WatchRunner] = {}
        self.signatures, self.retention_clock = SignatureIndex(), RetentionClock()
        self.input = InputCheckpoint()  # as it was restored, or last given for a checkpoint
        self._rereads_input = False
        self.window_sources = 0  # as `rebalance_memory` was last told
        self._timeline_age = timeline_age
        self._state: StateFolder | None = None
        # For each watch on disk: the time of its latest window, and whether `split` made it and it still runs.
        self._stored: dict[str, tuple[int, bool]] = {}
        self._retired: dict[Path, object] = {}  # by folder, the unwritten checkpoints of retired watches
        self._checkpoint: _Checkpoint | None = None  # that is being taken
        self.input_memory: InputMemory | None = None  # while there are named watches
        self._saved_roll_up: RollUp | None = None  # restored, until `input_memory` takes it
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        """Apply new settings and read the ASN databases again. A running watch keeps its window and history sizes."""
        names = [None, *(watch.name for watch in settings.watches)]
        paths = {settings_of(settings, name).asn_database for name in names}
        self._asn_databases = {path: AddressDatabase(path, ASNS).networks for path in paths if path}
        self._settings = settings
        if self.input_memory:
            self.input_memory.archive.settings = settings
        for name, runner in self.by_name.items():
            kept = {
                key: getattr(runner.analysis.settings, key) for key in ("window", "history", "long_history")
            }
            own = msgspec.structs.replace(settings_of(settings, name), **kept)
            runner.analysis.reconfigure(own, self._asn_databases.get(own.asn_database))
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
        is_comparable = stored.get("settings") == comparability_settings(self._settings)
        if not is_comparable:
            self.input.input.windower = self.input.input.watches = None
        if not self._settings.has_watches:
            return []
        saved = from_stored(WatchSetCheckpoint, shared)
        self._stored, self.retention_clock = saved.watches, saved.retention_clock
        if is_comparable:
            self._saved_roll_up = saved.roll_up
        is_same_split = saved.split == self._settings.split
        return [
            name
            for name, (latest, is_split) in self._stored.items()
            if is_split and is_same_split and latest >= self._expiry
        ]

    def open(self, name: str | None, watch_count: int) -> WatchRunner:
        """Create the runner of a watch, one of `watch_count`, and restore its state.

        Where watches are many, each has wider windows and needs fewer of them, so a history whose size is
        automatic is shorter.
        """
        if name is None and self.input_memory:  # the unnamed watch takes over its files
            self.input_memory.remember_open_blocks()
            self.input_memory = None
        settings = settings_of(self._settings, name)
        widening = ticks_per_window(watch_count) if name else 1
        if isinstance(settings.history, Automatic):
            settings = msgspec.structs.replace(
                settings, history=max(settings.history // widening, MIN_HISTORY_WINDOWS)
            )
        if isinstance(settings.long_history, Automatic):
            settings = msgspec.structs.replace(settings, long_history=settings.long_history // widening)
        analysis = Analysis(
            settings,
            self.signatures,
            name,
            is_live=self._is_live,
            keeps_conversations=self._keeps_conversations,
        )
        analysis.on_harmless = self._note_harmless
        analysis.reconfigure(settings, self._asn_databases.get(settings.asn_database))
        runner = WatchRunner(
            analysis, self._timeline_age, MemoryBudget(self._settings.memory_limit, watch_count)
        )
        if self._state:
            if self._retired:  # this watch may be one of them, and must find its latest state on disk
                self._state.save_each(self._take_retired())
            self._state.wait()
            input_sequence = self.input.sequence if self._rereads_input else None
            if runner.restore(self._state, input_sequence) and name is None:
                log.info(
                    "restored %s from %s",
                    format_count(runner.status().history_windows, "window"),
                    settings.state_dir,
                )
        self.signatures.next_number = max(self.signatures.next_number, runner.analysis.next_episode)
        if name is None and not self.by_name:
            self.retention_clock = runner.analysis.archive.retention_clock
        self.by_name = self.by_name | {name: runner}  # other threads may be reading the old one
        return runner

    @property
    def _keeps_conversations(self) -> bool:
        return self._is_shown or self._state is not None

    def remember_input(self, event: InputWindow) -> None:
        """Add a window to the memory of the whole input. The unnamed watch has that memory for as long as it runs."""
        if not self._keeps_conversations or None in self.by_name:
            return
        if not self.input_memory:
            folder = self._state.path if self._state else None
            self.input_memory = InputMemory(self._settings, folder, self._saved_roll_up)
            self._saved_roll_up = None
            self.rebalance_memory(self.window_sources)
        is_learning = all(runner.analysis.is_learning_floods for runner in self.by_name.values())
        self.input_memory.add(event, is_learning=is_learning)

    def _note_harmless(self, found: list[HarmlessTraffic]) -> None:
        if self.input_memory:
            self.input_memory.note_harmless(found)

    def retire(self, runner: WatchRunner) -> None:
        """Remove a runner. Its state is saved with the next checkpoint, and kept until it expires."""
        self.by_name = {name: other for name, other in self.by_name.items() if other is not runner}
        if self._checkpoint:
            self._checkpoint.unsaved.pop(runner, None)
        if (
            not runner.status().is_catching_up
            and (state := self._snapshot(runner, self.input.sequence))
            and runner.folder
        ):
            self._retired[runner.folder] = state

    def observe(self, runner: WatchRunner, time: int) -> None:
        """Advance the shared retention clock. Small steps back are ignored, as watches' windows come out of order."""
        if runner.analysis.archive.retention_clock is self.retention_clock:
            return  # the unnamed watch advances it itself
        if not self.retention_clock.last - MAX_TRUSTED_STEP < time <= self.retention_clock.last:
            self.retention_clock.observe(time)

    def rebalance_memory(self, window_sources: int) -> None:
        """Divide `memory_limit` among the watches, whose latest windows have so many sources together.

        The histories get equal shares, and what a small one leaves of its share goes to the others.
        """
        runners = sorted(self.by_name.values(), key=lambda runner: runner.analysis.history.nbytes)
        claimants = max(sum(map(_is_established, runners)), len(self._settings.watches), 1)
        unestablished_bytes = max(len(runners) - claimants, 0) * FIXED_WATCH_BYTES
        self.budget = budget = MemoryBudget(self._settings.memory_limit - unestablished_bytes, claimants)
        archive_bytes = sum(runner.analysis.archive.nbytes for runner in runners)
        if memory := self.input_memory:
            memory.roll_up.max_sources = budget.input_block_sources
            memory.archive.max_bytes = 0 if memory.folder else budget.input_archive_bytes
            archive_bytes += memory.archive.nbytes
        bytes_left = budget.history_bytes(min(window_sources, budget.window_sources), archive_bytes)
        self.signatures.max_sources, self.window_sources = budget.signature_sources, window_sources
        for runner in runners:
            share = bytes_left // claimants
            runner.analysis.fit(budget, share)
            if _is_established(runner) and claimants > 1:
                bytes_left -= min(HISTORY_HEADROOM * runner.analysis.history.nbytes, share)
                claimants -= 1

    @property
    def is_checkpointing(self) -> bool:
        return self._checkpoint is not None

    def begin_checkpoint(self) -> None:
        """Begin a checkpoint of the input as it stands, and of all watches. `continue_checkpoint` takes it."""
        if any(runner.status().is_catching_up for runner in self.by_name.values()):
            return  # the last checkpoint will do, and its episodes have their real numbers
        self.input = replace(self.input, sequence=self.input.sequence + 1)
        self._checkpoint = _Checkpoint(
            replace(self.input), {each: each.latest for each in self.by_name.values()}
        )

    def continue_checkpoint(self, *, is_waiting: bool) -> None:
        """Give the writer the state of one more watch or, after the last watch, the rest of the checkpoint.

        So the analysis goes on between two watches, and only one copy takes memory. Without `is_waiting`, this
        returns at once while the writer is busy. A watch with an open step is left for later, and one that has
        gone on since the beginning is marked as ahead of the input.
        """
        checkpoint, state = self._checkpoint, self._state
        if not checkpoint or (state and state.busy and not is_waiting):
            return
        if not checkpoint.unsaved:
            self._checkpoint = None
            self._finish_checkpoint(checkpoint.input)
            return
        runner = next((each for each in checkpoint.unsaved if not each.analysis.waiting_windows), None)
        if not runner:
            return
        is_ahead = checkpoint.unsaved.pop(runner) != runner.latest
        # The copy of a lone watch would not fit under a tight limit.
        is_copy = not is_waiting and not (self.budget.is_tight and len(self.by_name) == 1)
        snapshot = self._snapshot(runner, checkpoint.input.sequence + is_ahead, is_copy=is_copy)
        if snapshot and state and runner.folder:
            state.stage(runner.folder, snapshot)
            if not is_copy:
                state.wait()

    def _finish_checkpoint(self, input_state: InputCheckpoint) -> None:
        """Write the newly retired watches, what the watches share, and last the input."""
        states = self._take_retired()
        if self.input_memory:
            self.input_memory.remember_open_blocks()
        if not self._state:
            return
        if self._settings.has_watches:
            self._expire(self._state)
            shared = WatchSetCheckpoint(
                dict(self._stored),
                self._settings.split,
                replace(self.retention_clock),
                deepcopy(self.input_memory.roll_up) if self.input_memory else self._saved_roll_up,
            )
            states[self._state.path / WATCHES] = shared
        self._state.save_each(states | {self._state.path / INPUT: input_state})

    def _snapshot(
        self, runner: WatchRunner, sequence: int, *, is_copy: bool = True
    ) -> WatchCheckpoint | None:
        """Return a runner's checkpoint, if it is to have one, and list a named one in `_stored`."""
        is_configured = any(watch.name == runner.name for watch in self._settings.watches)
        if runner.name and not is_configured and not _is_established(runner):
            return None
        if runner.name:
            self._stored[runner.name] = runner.latest, not is_configured and runner.name in self.by_name
        return runner.snapshot(sequence, is_copy=is_copy)

    def _take_retired(self) -> dict[Path, object]:
        retired, self._retired = self._retired, {}
        return retired

    @property
    def _expiry(self) -> int:
        """A stored watch whose latest window is older than this time has expired."""
        return (self.retention_clock.trusted or 0) - self._settings.remember

    def _expire(self, state: StateFolder) -> None:
        """Delete the folders of watches that are not running and have had no traffic for the `remember` period."""
        for name, (latest, _) in list(self._stored.items()):
            if latest < self._expiry and name not in self.by_name:
                state.remove_watch(name)
                del self._stored[name]


def _is_established(runner: WatchRunner) -> bool:
    return (
        len(runner.analysis.history) >= MIN_ESTABLISHED_WINDOWS
        or runner.stats.windows >= MIN_ESTABLISHED_WINDOWS
    )
