"""Numbers incidents: runs of episodes with the same target and vector that follow each other closely."""

from collections.abc import Set
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_network

from netdensest.episodes.constants import MIN_ANNOUNCED_SHARE, MIN_SPECIFIC_PREFIX_LENGTH
from netdensest.episodes.last_by_vector import MAX_EPISODES, TargetService, service_key
from netdensest.records import EpisodeEnd, EpisodeRecord, incident_number
from netdensest.settings.units import parse_time


@dataclass
class _Traffic:
    """Every main target and vector that an episode has had."""

    watch: str | None
    is_loss: bool
    targets: set[IPv4Network | IPv6Network] = field(default_factory=set)
    vectors: set[TargetService] = field(default_factory=set)
    sources: set[str] = field(default_factory=set)  # the largest of its latest record
    incident: int = 0
    ended: int | None = None  # nanoseconds since the epoch

    @classmethod
    def of(cls, record: EpisodeRecord) -> "_Traffic":
        least = min(MIN_ANNOUNCED_SHARE, record.targets[0].share / 2) if record.targets else 0
        targets = {ip_network(target.target) for target in record.targets if target.share >= least}
        services = [service for service in record.services if not service.fragments] or record.services
        return cls(
            record.watch,
            record.kind == "loss",
            {target for target in targets if target.prefixlen >= MIN_SPECIFIC_PREFIX_LENGTH},
            {
                (s.protocol, *service_key(s))
                for s in services
                if s is services[0] or s.share >= MIN_ANNOUNCED_SHARE
            },
            {each.source for each in record.top_sources},
        )

    def is_like(self, other: "_Traffic") -> bool:
        """Where neither has a target, as with two scans, the sources decide. All outages of a watch are alike."""
        if (self.watch, self.is_loss) != (other.watch, other.is_loss):
            return False
        if self.targets or other.targets:
            has_same_ends = any(a.overlaps(b) for a in self.targets for b in other.targets)
        else:
            has_same_ends = _share_something(self.sources, other.sources)
        return self.is_loss or (has_same_ends and _share_something(self.vectors, other.vectors))


def _share_something(first: Set[object], second: Set[object]) -> bool:
    """Whether the sets have a common member, or are both empty."""
    return first == second or not first.isdisjoint(second)


class IncidentIndex:
    """The incidents of the latest episodes."""

    def __init__(self) -> None:
        self._episodes: dict[int, _Traffic] = {}

    def note(self, record: EpisodeRecord) -> None:
        traffic = _Traffic.of(record)
        if earlier := self._episodes.get(record.episode):
            traffic.targets |= earlier.targets
            traffic.vectors |= earlier.vectors
        traffic.incident = incident_number(record)
        traffic.ended = parse_time(record.ended) if isinstance(record, EpisodeEnd) else None
        self._episodes[record.episode] = traffic
        if len(self._episodes) > MAX_EPISODES:
            del self._episodes[min(self._episodes)]

    def incident_of(self, record: EpisodeRecord, resolve_after: int) -> int:
        """Return the incident of a like episode that is open or ended within `resolve_after`, or else a new one."""
        traffic, began = _Traffic.of(record), parse_time(record.began)
        for number, other in reversed(self._episodes.items()):
            is_recent = other.ended is None or abs(began - other.ended) <= resolve_after
            if number < record.episode and is_recent and traffic.is_like(other):
                return other.incident
        return record.episode
