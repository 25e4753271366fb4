"""Finds the earlier episodes with the same traffic. Those that follow each other closely are one incident."""

from collections.abc import Iterator
from typing import NamedTuple

from netdensest.episodes.same_traffic import TrafficProfile
from netdensest.records import EpisodeEnd, EpisodeRecord, incident_number
from netdensest.settings.units import parse_time

MAX_EPISODES = 1000  # the latest so many are remembered


class _Known(NamedTuple):
    """An episode, with every main target and vector that it has had."""

    watch: str | None
    is_loss: bool
    profile: TrafficProfile
    incident: int
    began: str
    ended: int | None  # nanoseconds since the epoch


class IncidentIndex:
    """The traffic and the incident of each of the latest episodes."""

    def __init__(self) -> None:
        self._episodes: dict[int, _Known] = {}

    def note(self, record: EpisodeRecord) -> None:
        profile, earlier = TrafficProfile.of(record), self._episodes.get(record.episode)
        self._episodes[record.episode] = _Known(
            record.watch,
            record.kind == "loss",
            profile.after(earlier.profile) if earlier else profile,
            incident_number(record),
            record.began,
            parse_time(record.ended) if isinstance(record, EpisodeEnd) else None,
        )
        if len(self._episodes) > MAX_EPISODES:
            del self._episodes[min(self._episodes)]

    def incident_of(self, record: EpisodeRecord, resolve_after: int) -> int:
        """Return the incident of a like episode that is open or ended within `resolve_after`, or else a new one.

        All outages of a watch are alike.
        """
        profile, began, is_loss = TrafficProfile.of(record), parse_time(record.began), record.kind == "loss"
        for _, other in self._before(record):
            is_recent = other.ended is None or abs(began - other.ended) <= resolve_after
            is_comparable = is_recent and (other.watch, other.is_loss) == (record.watch, is_loss)
            if is_comparable and (is_loss or profile.is_same(other.profile)):
                return other.incident
        return record.episode

    def last_with_same_vector(self, record: EpisodeRecord) -> tuple[int, str] | tuple[None, None]:
        """Return the number and the start of the latest earlier episode with the same largest target and vector.

        That is all that spoofed floods have in common.
        """
        leading = TrafficProfile.of(record).leading
        alike = [
            (number, other.began) for number, other in self._before(record) if leading & other.profile.leading
        ]
        return max(alike) if alike else (None, None)

    def _before(self, record: EpisodeRecord) -> Iterator[tuple[int, _Known]]:
        """Yield the episodes with lower numbers, the latest first."""
        return (each for each in reversed(self._episodes.items()) if each[0] < record.episode)
