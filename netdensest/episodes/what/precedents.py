"""The last episode with the same service and target. Spoofed floods have nothing else in common."""

from collections.abc import Sequence

from netdensest.episodes.what.names import is_attack
from netdensest.records import EpisodeRecord, Service, Target

MOST_EPISODES = 1000
ABOUT_AS_LARGE = 0.75  # as the largest service or target, which chance alone may have put first

Aim = tuple[object, ...]


class Precedents:
    def __init__(self) -> None:
        self._episodes: dict[int, tuple[str, set[Aim]]] = {}

    def note(self, record: EpisodeRecord) -> None:
        self._episodes[record.episode] = record.began, _aims(record.targets, record.services)
        if len(self._episodes) > MOST_EPISODES:
            del self._episodes[min(self._episodes)]

    def before(
        self, number: int, targets: Sequence[Target], services: Sequence[Service]
    ) -> tuple[int, str] | tuple[None, None]:
        """Its number, and when it began."""
        aims = _aims(targets, services)
        alike = [(n, began) for n, (began, theirs) in self._episodes.items() if n < number and aims & theirs]
        return max(alike) if alike else (None, None)


def _aims(targets: Sequence[Target], services: Sequence[Service]) -> set[Aim]:
    """Fragments only come with another service."""
    services = [service for service in services if not service.fragments] or services
    return {
        (target.target, service.protocol, *_essence(service))
        for target in targets
        for service in services
        if target.share >= ABOUT_AS_LARGE * targets[0].share
        and service.share >= ABOUT_AS_LARGE * services[0].share
    }


def _essence(service: Service) -> Aim:
    """A reflection is the same whichever port it hits, and a flood whichever port it comes from."""
    source, destination = service.source_port, service.destination_port
    if is_attack(service.name) and service.protocol == "udp":
        return "from", source
    if is_attack(service.name):
        return service.name, destination
    is_from_a_server = source is not None and (destination is None or source < destination)
    return ("from", source) if is_from_a_server else ("to", destination)
