"""Says why some traffic paged or did not, from the episodes and the notes that were recorded at its time."""

from collections.abc import Iterable, Sequence
from ipaddress import ip_network

from netdensest.episodes.same_traffic import is_specific
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.history.archive.conversation_format import BlockNotes
from netdensest.records import EpisodeRecord, Service

MIN_NAMED_SOURCES_SHARE = 0.8  # of an episode's packets, for its named sources to rule out others


def is_about(record: EpisodeRecord, selector: ConversationFilter, *, is_loss: bool) -> bool:
    """Whether an episode is about the selected traffic or its replies: some part agrees, and none disagrees."""
    hosts = selector.source + selector.target
    if is_loss:
        lost = [each.source for each in record.lost_sources] + [each.prefix for each in record.lost_prefixes]
        return bool(record.kind == "loss" or lost) and (not hosts or not lost or _overlap(hosts, lost))
    if record.kind == "loss":
        return False
    targets = [each.target for each in record.targets if is_specific(each)]
    sources = [each.source for each in record.top_sources] + [each.prefix for each in record.top_prefixes]
    has_service = any(_is_service(each, name) for each in record.services for name in selector.service)
    if selector.service and record.services and not has_service:
        return False
    known_share = sum(each.share for each in record.top_sources)
    are_sources_known = bool(sources) and known_share >= MIN_NAMED_SOURCES_SHARE * record.share
    for each in selector, selector.reversed():
        has_target, has_source = _overlap(each.target, targets), _overlap(each.source, sources)
        is_elsewhere = (each.target and targets and not has_target) or (
            each.source and (are_sources_known or (sources and each is not selector)) and not has_source
        )
        if not is_elsewhere and (
            has_target or has_source or (each is selector and (has_service or not each))
        ):
            return True
    return False


def episode_verdict(records: Sequence[EpisodeRecord]) -> str:
    """Return the verdict of the episode that came nearest to paging."""
    record = min(
        records, key=lambda each: (each.severity != "major", each.is_muted, -(each.packets_per_second or 0))
    )
    reason = as_clause(record.severity_reason)
    if record.severity != "major":
        return f"No page: {reason} (episode {record.episode}, minor)."
    if record.is_muted:
        return f"No page: it was {'silenced' if record.silenced else 'expected'} (episode {record.episode}, major)."
    return f"Paged as episode {record.episode}: {reason}."


def verdict_without_episode(
    selector: ConversationFilter,
    notes: Sequence[BlockNotes],
    min_packets_per_second: float,
    *,
    is_loss: bool,
    is_answered: bool,
    is_unwatched: bool,
) -> str:
    """`notes` are those of the blocks in which the traffic began. A slower alarm was about something else."""
    if is_unwatched:
        return "No page: it is in no watch."
    harmless = [
        found
        for each in notes
        for found in each.harmless
        if not is_loss
        and found.packets_per_second >= min_packets_per_second
        and (_overlap(getattr(selector, found.side), [found.prefix]) if found.prefix else not selector.target)
    ]
    if harmless:
        return f"No page: {as_clause(max(harmless, key=lambda each: each.packets_per_second).reason)}."
    if any(each.was_learning for each in notes):
        return "No page: what is normal was still being learned."
    if is_loss:
        return "No page: the loss raised no alarm, and so made no episode."
    return f"No page: it raised no alarm{', and its receiver answered it' * is_answered}."


def _overlap(first: Iterable[str], second: Sequence[str]) -> bool:
    return any(ip_network(one).overlaps(ip_network(other)) for one in first for other in second)


def _is_service(service: Service, name: str) -> bool:
    protocol, _, port = name.removeprefix("ip-").partition("/")
    ports = {str(each) for each in (service.source_port, service.destination_port) if each is not None}
    return protocol == service.protocol and (not port or not ports or port in ports or port == "fragments")


def as_clause(reason: str) -> str:
    """Return a reason with its first letter in lower case, unless it begins with an abbreviation such as NTP."""
    return reason if reason[1:2].isupper() else reason[:1].lower() + reason[1:]
