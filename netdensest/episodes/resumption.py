"""What a tracker needs to go on with the episodes that were open when the last run stopped.

The episode store is the authority on which episodes are open, since the checkpoint may be minutes older.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from netdensest.episodes.episode import Episode
from netdensest.episodes.signatures import SignatureIndex
from netdensest.records import EpisodeStart
from netdensest.settings.units import rfc3339

# Episodes that are found again while catching up are numbered from here; they are never reported.
FIRST_SCRATCH_NUMBER = 1 << 40


class OpenOnRecord(NamedTuple):
    """An episode that the store has as open. Times are in nanoseconds since the epoch."""

    record: EpisodeStart
    saved: Episode | None  # as it stood at that record; only a daemon saves this
    active_at: int  # when it was last seen to be active; 0 if that is not on record
    followed_until: int  # when the run last looked at it; likewise

    def best_copy(self, own: Sequence[Episode]) -> Episode | None:
        """Return the most recent state of the episode, from the store or from among a tracker's open ones."""
        number, began = self.record.episode, self.record.began
        same = [e for e in own if rfc3339(e.began_at) == began or (e.record and e.record.episode == number)]
        return max(filter(None, [*same, self.saved]), key=lambda episode: episode.ended_at, default=None)

    def resumed(self, own: Sequence[Episode]) -> Episode | None:
        """Bring the best copy up to what is on record, and return it."""
        if not (episode := self.best_copy(own)):
            return None
        if not episode.record or (episode.record.episode, episode.record.time) != (
            self.record.episode,
            self.record.time,
        ):
            episode.record = episode.announced = self.record
        if self.active_at > episode.ended_at:
            episode.ended_at = self.active_at
            episode.count_unobserved_until(self.active_at)
        return episode


@dataclass
class CatchUp:
    """A tracker's state while it reads traffic again whose episodes are on record already."""

    until: int
    on_record: Sequence[OpenOnRecord]
    signatures: SignatureIndex  # the real one, which must not learn those episodes twice

    def scratch_signatures(self) -> SignatureIndex:
        scratch = SignatureIndex()
        scratch.patterns, scratch.next_number = self.signatures.patterns, FIRST_SCRATCH_NUMBER
        return scratch
