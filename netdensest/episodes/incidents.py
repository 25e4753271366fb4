"""Finds the earlier episodes with the same traffic. Those that follow each other closely are one incident.

So are the episodes that several watches have of one attack.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from netdensest.episodes.same_traffic import TrafficProfile
from netdensest.records import EpisodeEnd, EpisodeRecord, incident_number
from netdensest.settings.units import SECOND, parse_time

MAX_EPISODES = 1000  # the latest so many are remembered
MAX_ONSET_DIFFERENCE = 12 * SECOND  # between two watches' episodes of one attack; a window may last 10 s


class _Known(NamedTuple):
    """An episode, with every main target and vector that it has had."""

    watch: str | None
    is_loss: bool
    profile: TrafficProfile
    incident: int
    began: str
    began_at: int  # nanoseconds since the epoch, as is `ended`
    ended: int | None


class IncidentIndex:
    """The traffic and the incident of each of the latest episodes."""

    def __init__(self) -> None:
        self._episodes: dict[int, _Known] = {}
        self.held: frozenset[int] = frozenset()  # the incidents whose traffic a rule may be hiding

    def __contains__(self, episode: int) -> bool:
        return episode in self._episodes

    def episodes_like(self, episode: int) -> tuple[int, list[int]]:
        """Return the incident of an episode, and all the episodes of that incident."""
        incident = known.incident if (known := self._episodes.get(episode)) else episode
        return incident, sorted(
            {episode, *(n for n, each in self._episodes.items() if each.incident == incident)}
        )

    def note(self, record: EpisodeRecord) -> None:
        """Remember an episode's latest record."""
        profile, earlier = TrafficProfile.of(record), self._episodes.get(record.episode)
        self._episodes[record.episode] = _Known(
            record.watch,
            record.kind == "loss",
            profile.after(earlier.profile) if earlier else profile,
            incident_number(record),
            record.began,
            parse_time(record.began),
            parse_time(record.ended) if isinstance(record, EpisodeEnd) else None,
        )
        if len(self._episodes) > MAX_EPISODES:
            ended = [number for number, known in self._episodes.items() if known.ended is not None]
            del self._episodes[min(ended or self._episodes)]

    def incident_of(self, record: EpisodeRecord, resolve_after: int, elsewhere: set[int]) -> int:
        """Return the incident of a like episode that is open, held or ended within `resolve_after`, or a new one.

        All outages of a watch are alike. If it was seen `elsewhere` too, the earliest of those incidents counts.
        """
        incidents = [self._episodes[number].incident for number in elsewhere]
        profile, began, is_loss = TrafficProfile.of(record), parse_time(record.began), record.kind == "loss"
        for _, other in self._before(record):
            is_recent = (
                other.ended is None
                or other.incident in self.held
                or abs(began - other.ended) <= resolve_after
            )
            is_comparable = is_recent and (other.watch, other.is_loss) == (record.watch, is_loss)
            if is_comparable and (is_loss or profile.is_same(other.profile)):
                incidents.append(other.incident)
                break
        return min(incidents, default=record.episode)

    def seen_elsewhere(self, record: EpisodeRecord, share_sources: Callable[[int], bool]) -> set[int]:
        """Return the episodes that other watches have of the same attack.

        They go on at the same time, and have a target in common, or began together with one vector and with
        common sources. `share_sources` says whether an episode has those.
        """
        if not record.watch or record.kind == "loss":
            return set()
        profile, began, found = TrafficProfile.of(record), parse_time(record.began), set()
        for number, other in self._episodes.items():
            if (
                other.watch == record.watch
                or other.is_loss
                or (other.ended is not None and other.ended <= began)
            ):
                continue
            began_together = abs(other.began_at - began) <= MAX_ONSET_DIFFERENCE
            is_spread = began_together and not profile.vectors.isdisjoint(other.profile.vectors)
            if (
                other.incident == record.incident
                or profile.shares_target(other.profile)
                or (is_spread and share_sources(number))
            ):
                found.add(number)
        return found

    def last_with_same_vector(
        self, record: EpisodeRecord, left_out: set[int]
    ) -> tuple[int, str] | tuple[None, None]:
        """Return the number and the start of the latest earlier episode with the same largest target and vector.

        That is all that spoofed floods have in common.
        """
        leading = TrafficProfile.of(record).leading
        alike = [
            (number, other.began)
            for number, other in self._before(record)
            if leading & other.profile.leading and number not in left_out
        ]
        return max(alike) if alike else (None, None)

    def _before(self, record: EpisodeRecord) -> Iterator[tuple[int, _Known]]:
        """Yield the episodes with lower numbers, the latest first."""
        return (each for each in reversed(self._episodes.items()) if each[0] < record.episode)
