"""Finds the last episode with the same service and target, which is all that spoofed floods have in common."""

from collections.abc import Sequence

from netdensest.describe.names import is_attack
from netdensest.records import EpisodeRecord, Service, Target

MAX_EPISODES = 1000
MIN_MAIN_SHARE_RATIO = 0.75  # as the largest service or target, which chance alone may have put first

TargetService = tuple[object, ...]


class LastByVector:
    """The main targets and services of the latest episodes."""

    def __init__(self) -> None:
        self._episodes: dict[int, tuple[str, set[TargetService]]] = {}

    def note(self, record: EpisodeRecord) -> None:
        self._episodes[record.episode] = record.began, _target_services(record.targets, record.services)
        if len(self._episodes) > MAX_EPISODES:
            del self._episodes[min(self._episodes)]

    def before(
        self, number: int, targets: Sequence[Target], services: Sequence[Service]
    ) -> tuple[int, str] | tuple[None, None]:
        """Return the number and start of the latest earlier episode that shares a target and service."""
        keys = _target_services(targets, services)
        alike = [(n, began) for n, (began, theirs) in self._episodes.items() if n < number and keys & theirs]
        return max(alike) if alike else (None, None)


def _target_services(targets: Sequence[Target], services: Sequence[Service]) -> set[TargetService]:
    """Return a key for each pair of a main target and a main service. Fragments count only if there is nothing else."""
    services = [service for service in services if not service.fragments] or services
    return {
        (target.target, service.protocol, *service_key(service))
        for target in targets
        for service in services
        if target.share >= MIN_MAIN_SHARE_RATIO * targets[0].share
        and service.share >= MIN_MAIN_SHARE_RATIO * services[0].share
    }


def service_key(service: Service) -> TargetService:
    """Return what identifies a service: a reflection's source port, and a flood's destination port."""
    source, destination = service.source_port, service.destination_port
    if is_attack(service.name) and service.protocol == "udp":
        return "from", source
    if is_attack(service.name):
        return service.name, destination
    is_from_a_server = source is not None and (destination is None or source < destination)
    return ("from", source) if is_from_a_server else ("to", destination)
