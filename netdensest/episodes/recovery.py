"""Goes on with the episodes that were open when the last run stopped.

The episode store is the authority on which episodes are open, since the checkpoint may be minutes older.
"""

from collections.abc import Sequence
from typing import NamedTuple

from netdensest.capture.headers import NO_HEADERS
from netdensest.detect.link import LinkModel
from netdensest.episodes.episode import Episode
from netdensest.episodes.record_builder import EpisodeSnapshot, RecordBuilder, interrupted
from netdensest.episodes.signatures import SignatureIndex
from netdensest.episodes.tracker import Tracker
from netdensest.history.history import LATEST, History
from netdensest.records import EpisodeStart
from netdensest.settings.units import SECOND, rfc3339
from netdensest.windows.counts import NO_SOURCES
from netdensest.windows.windower import Window

# Episodes that are found again while catching up are numbered from here; they are never reported.
FIRST_SCRATCH_NUMBER = 1 << 40
SEEN_TO_STOP_SECONDS = 3  # an episode that had been quiet for this long at a stop had ended by then
RESTART_GRACE_WINDOWS = 12  # this many may be missing after a start, while exporters resend their templates
RESTART_LOSS_SECONDS = 60  # of silence from the start on, before it is a loss


class OpenOnRecord(NamedTuple):
    """An episode that the store has as open. Times are in nanoseconds since the epoch."""

    record: EpisodeStart
    saved: Episode | None  # as it stood at that record; only a daemon saves this
    active_at: int  # when it was last seen to be active; 0 if that is not on record
    followed_until: int  # when the run last looked at it; likewise

    def best_copy(self, tracked: Sequence[Episode]) -> Episode | None:
        """Return the most recent state of the episode, from the store or from among a tracker's open ones."""
        number, began = self.record.episode, self.record.began
        same = [
            e for e in tracked if rfc3339(e.began_at) == began or (e.record and e.record.episode == number)
        ]
        return max(filter(None, [*same, self.saved]), key=lambda episode: episode.ended_at, default=None)

    def resumed(self, tracked: Sequence[Episode]) -> Episode | None:
        """Bring the best copy up to what is on record, and return it."""
        if not (episode := self.best_copy(tracked)):
            return None
        last = episode.record
        if not last or (last.episode, last.time) != (self.record.episode, self.record.time):
            episode.record = episode.announced = self.record
        if self.active_at > episode.ended_at:
            episode.ended_at = self.active_at
            episode.count_unobserved_until(self.active_at)
        return episode


class _CatchUp(NamedTuple):
    """The state while traffic is read again whose episodes are on record already."""

    until: int
    on_record: Sequence[OpenOnRecord]
    signatures: SignatureIndex  # the real one, which must not learn those episodes twice


class Recovery:
    """Makes a restored tracker agree with the episode store, and keeps it from reporting anything twice."""

    def __init__(self, tracker: Tracker, link: LinkModel, history: History, records: RecordBuilder) -> None:
        self._tracker, self._link, self._history, self._records = tracker, link, history, records
        self._catch_up: _CatchUp | None = None
        self._lost: list[EpisodeSnapshot] = []  # the ends of episodes that could not be resumed
        self._has_had_window = False  # in this run
        self._followed_until = 0  # the last run's latest time that is on record

    @property
    def is_catching_up(self) -> bool:
        return self._catch_up is not None

    @property
    def open_records(self) -> list[EpisodeStart]:
        """The records of the episodes that are open, as far as anyone has been told."""
        if catch_up := self._catch_up:
            return [each.record for each in catch_up.on_record]
        return [episode.record for episode in self._tracker.episodes.open if episode.record]

    def can_resume(self, each: OpenOnRecord) -> bool:
        return each.best_copy(self._tracker.episodes.open) is not None

    def progress(self) -> list[tuple[int, int, int]]:
        """Return for each open episode its number, when it was last active, and when it was last looked at."""
        episodes = [] if self._catch_up else self._tracker.episodes.open
        looked_at = self._link.clock.last_end or 0
        return [
            (e.record.episode, e.ended_at, looked_at) for e in episodes if e.record and not e.is_unconfirmed
        ]

    def resume(self, on_record: Sequence[OpenOnRecord], catch_up_until: int) -> None:
        """Make these the episodes that are open. Call this before the first window.

        If the input is read again from the checkpoint on, nothing is reported until `catch_up_until`; otherwise
        that is 0.
        """
        if catch_up_until <= (self._link.clock.last_end or 0):
            self._adopt(on_record)
            return
        signatures, scratch = self._records.signatures, SignatureIndex()
        scratch.patterns, scratch.next_number = signatures.patterns, FIRST_SCRATCH_NUMBER
        self._catch_up, self._records.signatures = _CatchUp(catch_up_until, on_record, signatures), scratch

    def before_step(self, first: Window, last: Window) -> None:
        """Take a step's first and last window. Stop catching up at the first step that is not on record.

        At the run's first step, note any gap since the last run.
        """
        if (catch_up := self._catch_up) and last.start >= catch_up.until:
            self._catch_up, self._records.signatures = None, catch_up.signatures
            self._tracker.next_number = catch_up.signatures.next_number
            self._adopt(catch_up.on_record)
        if not self._has_had_window:
            self._has_had_window, clock = True, self._link.clock
            if clock.last_end is None or clock.gap_before(first):
                self._mark_unconfirmed()

    def take_silence(self, seconds: float) -> bool:
        """Note a silence, and return whether it is to be judged.

        It is not while catching up, nor for the first RESTART_GRACE_WINDOWS of a run. A longer one at the start means
        that the open episodes may have ended unseen.
        """
        if self._catch_up or self._has_had_window:
            return not self._catch_up
        if seconds < RESTART_GRACE_WINDOWS * self._link.clock.intervals.median:
            return False
        self._mark_unconfirmed()
        return True

    def may_be_loss(self, silent_seconds: float) -> bool:
        """Whether a silence of this length may be a loss. One before a run's first window must be long."""
        return self._has_had_window or silent_seconds > RESTART_LOSS_SECONDS

    def pop_snapshots(self) -> list[EpisodeSnapshot]:
        """Return what has become of episodes since the last call, unless that is on record already."""
        snapshots, lost, self._lost = self._tracker.pop_snapshots(), self._lost, []
        return [] if self._catch_up else lost + snapshots

    def _adopt(self, on_record: Sequence[OpenOnRecord]) -> None:
        """Open the episodes that are on record, end those that cannot be resumed, and close all others."""
        clock, episodes, adopted = self._link.clock, self._tracker.episodes, []
        tracked = episodes.open
        for each in on_record:
            if not (episode := each.resumed(tracked)):
                self._lost.append(
                    EpisodeSnapshot(
                        interrupted(each.record), NO_SOURCES, NO_SOURCES, NO_HEADERS, is_announced=True
                    )
                )
                continue
            clock.now = max(clock.now, episode.selector.ended)  # both are in seconds of traffic
            self._followed_until = max(self._followed_until, each.followed_until)
            adopted.append(episode)
        episodes.all += [episode for episode in adopted if episode not in tracked]
        for episode in tracked:
            if episode not in adopted:  # its end is on record
                self._tracker.close(episode)
        if adopted and not tracked:
            # The history must keep the normal windows from before the episodes.
            self._history.pin_normal(until=LATEST)

    def _mark_unconfirmed(self) -> None:
        """Mark the episodes that may have stopped unseen, between the last run and this one."""
        followed_until = max(self._followed_until, self._link.clock.last_end or 0)
        for episode in self._tracker.episodes.open:
            episode.is_unconfirmed |= followed_until - episode.ended_at < SEEN_TO_STOP_SECONDS * SECOND
