"""Says in words which signals were blind, that is, could not have fired, and why."""

from collections.abc import Mapping

from netdensest.records import Kind, Readiness
from netdensest.render.traffic import listed

SIGNAL_EVENTS: dict[Kind, str] = {
    "crowd": "a crowd of new sources",
    "heavy": "a heavy sender",
    "loss": "a loss of sources",
    "shift": "a shift in the mix",
    "flood": "a flood at one target",
}
BLIND_REASONS: dict[Readiness, str] = {
    "learning": "still learning",
    "too_few_packets": "too few packets",
    "no_room": "no room above the usual level",
}
MIN_BLIND_SHARE = 0.5  # of the judged time; a signal that could not fire for more is reported


def blind_spots(blind: Mapping[Kind, Readiness]) -> str:
    """Lists the events that would be missed, grouped by reason: "a heavy sender (still learning)"."""
    groups = []
    for reason, reason_words in BLIND_REASONS.items():
        if events := [event for kind, event in SIGNAL_EVENTS.items() if blind.get(kind) == reason]:
            groups.append(f"{listed(events, 'or')} ({reason_words})")
    return listed(groups, "or")


def mostly_blind(
    seconds_blind: Mapping[tuple[Kind, Readiness], float], seconds: float
) -> dict[Kind, Readiness]:
    """Returns the signals that could not fire for most of `seconds`, each with its commonest reason."""
    found: dict[Kind, Readiness] = {}
    for kind in SIGNAL_EVENTS:
        seconds_by_reason = {
            reason: blind_seconds
            for (signal, reason), blind_seconds in seconds_blind.items()
            if signal == kind
        }
        if sum(seconds_by_reason.values()) > MIN_BLIND_SHARE * seconds:
            found[kind] = max(seconds_by_reason, key=seconds_by_reason.__getitem__)
    return found
