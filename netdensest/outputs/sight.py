"""What the signals could not have seen, in words."""

from collections.abc import Iterator, Mapping

from netdensest.records import Kind, Sight

EVENTS: dict[Kind, str] = {
    "crowd": "a crowd of new sources",
    "heavy": "a heavy sender",
    "loss": "a loss of sources",
    "shift": "a shift in the mix",
}
OBSTACLES: dict[Sight, str] = {
    "learning": "still learning",
    "too_few_packets": "too few packets",
    "no_room": "no room above the usual level",
}
MOSTLY = 0.5


def listed(phrases: list[str], conjunction: str = "or") -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def blind_spots(blind: Mapping[Kind, Sight]) -> str:
    return listed(list(_by_obstacle(blind)))


def mostly_blind(seconds_blind: Mapping[tuple[Kind, Sight], float], seconds: float) -> dict[Kind, Sight]:
    """The signals that could not fire for most of so many seconds, each with its commonest obstacle."""
    found: dict[Kind, Sight] = {}
    for kind in EVENTS:
        spells = {sight: spell for (of, sight), spell in seconds_blind.items() if of == kind}
        if sum(spells.values()) > MOSTLY * seconds:
            found[kind] = max(spells, key=spells.__getitem__)
    return found


def _by_obstacle(blind: Mapping[Kind, Sight]) -> Iterator[str]:
    for sight, obstacle in OBSTACLES.items():
        if events := [event for kind, event in EVENTS.items() if blind.get(kind) == sight]:
            yield f"{listed(events)} ({obstacle})"
