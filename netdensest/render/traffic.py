"""Describes traffic in words and table cells: its services, its targets and its rates."""

from collections.abc import Iterator, Sequence

from netdensest.episodes.same_traffic import is_specific
from netdensest.records import EpisodeRecord, Network, Service, Target
from netdensest.render.overview import RunTotals
from netdensest.render.text import percent, printable
from netdensest.settings.time_words import date_of, local_time, time_of_day, weekday, with_zone
from netdensest.settings.units import DAY, SECOND, format_count, format_duration, format_rates, parse_time

MAX_IN_HEADLINE = 3  # services, and targets
MAX_IN_TOP_LIST = 5  # entries in a line of the overview
MANY = "many targets"
MIN_HEADLINE_SHARE = 0.1  # of the packets or the bits, for a service or target to be named
MAJORITY_SHARE = 0.5  # of the packets or the bits, for what is named to stand for all the traffic
MIN_TOP_SOURCE_SHARE = 0.001  # a smaller source does not stand out
MIN_BITS_SHARE_FACTOR = 2  # times a service's share of the packets, for its share of the bits to be given too
MAX_WEEKDAY_AGE = 6 * DAY  # further back, a weekday is ambiguous


def headline(record: EpisodeRecord, *, with_present_rates: bool = False) -> str:
    """Says in one sentence what an episode's traffic is, whom it hits, how large it is and what it is like.

    The result is empty if no traffic was added, or if nothing is known of its headers.
    """
    if not record.packets_per_second or not (record.services or record.targets):
        return ""
    size = format_rates(record.packets_per_second, record.bits_per_second)
    if with_present_rates and record.present_packets_per_second is not None:
        size = f"now {format_rates(record.present_packets_per_second, record.present_bits_per_second)}"
    sources = format_count(record.gained_sources, "source")
    if record.gained_sources == len(record.top_sources) == 1:
        sources = record.top_sources[0].source
    sentence = f"{services_at_targets(record.services, record.targets)}: {size}, from {sources}"
    return f"{sentence}; like {like}" if (like := _precedent_name(record)) else sentence


def main_vector(record: EpisodeRecord) -> str:
    """Names the service with most of an episode's packets, preferring an attack's. It is empty if none is known."""
    services = sorted(record.services, key=lambda service: (not service.is_attack, service.fragments))
    return (services[0].name or service_words(services[0])) if services else ""


def main_target(record: EpisodeRecord) -> str:
    """Names an episode's largest target, or says that it has many. It is empty if none is known."""
    if not record.targets:
        return ""
    return target_words(record.targets[0]) if record.targets[0].share >= MIN_HEADLINE_SHARE else MANY


def service_words(service: Service) -> str:
    """Names a service, as in "NTP reflection (UDP from 123)"."""
    protocol = service.protocol
    words = [f"IP protocol {protocol}" if protocol.isdecimal() else protocol.upper().replace("PV6", "Pv6")]
    if service.tcp_flags and not service.is_attack and "ACK" not in service.tcp_flags:
        words.append(service.tcp_flags if service.tcp_flags != "none" else "without flags")
    if service.fragments:
        words.append("fragments")
    if service.source_port is not None:
        words.append(f"from {service.source_port}")
    if service.destination_port is not None:
        words.append(f"to {service.destination_port}")
    if service.name and len(words) > 1:
        return f"{service.name} ({' '.join(words)})"
    return service.name or " ".join(words)


def network_words(network: Network) -> str:
    return printable(f"AS{network.asn} {network.name or ''}".rstrip())


def traffic_tables(record: EpisodeRecord) -> list[list[list[str]]]:
    """Returns an episode's tables of rates, targets, services and networks, for the terminal and the page.

    Each table is a list of rows of cells, the headings first. Empty tables are left out.
    """
    speeds = [
        ("Now", record.present_packets_per_second, record.present_bits_per_second),
        ("Mean", record.packets_per_second, record.bits_per_second),
        ("Peak", record.peak_packets_per_second, record.peak_bits_per_second),
        ("The link before", record.usual_packets_per_second, record.usual_bits_per_second),
    ]
    services = [
        [service_words(s), percent(s.share), percent(s.bits_share) if s.bits_share else ""]
        for s in record.services
    ]
    tables = [
        [["Rate", ""], *([name, format_rates(packets, bits)] for name, packets, bits in speeds if packets)],
        [["Targets", "Share"], *([target_words(target), percent(target.share)] for target in record.targets)],
        [["Services", "Packets", "Bits"], *services],
        [["Networks", "Share"], *([network_words(n), percent(n.share)] for n in record.networks)],
    ]
    return [rows for rows in tables if len(rows) > 1]


def overview_lines(totals: RunTotals) -> Iterator[str]:
    """Yields lines that describe a whole run's traffic, whether or not anything in it was unusual."""
    main = totals.attack or totals
    size = (
        format_rates(main.packets_per_second or 0, main.bits_per_second) if totals.packets_per_second else ""
    )
    size = ", ".join(
        filter(None, [size, f"from {format_count(totals.sources, 'source')}" if totals.sources else ""])
    )
    if totals.attack:
        attack = services_at_targets(main.services, main.targets)
        yield f"As a whole it looks like {attack}{': ' if size else ''}{size}."
    elif size:
        yield f"In all: {size}."
    sources = [(source, share) for source, share in totals.top_sources if share >= MIN_TOP_SOURCE_SHARE]
    for title, entries in (
        ("sources", [f"{source} ({percent(share)})" for source, share in sources]),
        ("targets", [f"{target_words(target)} ({percent(target.share)})" for target in totals.targets]),
        ("services", [f"{service_words(service)} {_shares(service)}" for service in totals.services]),
    ):
        if totals.top_sources and (title == "sources" or totals.targets or totals.services):
            yield f"Top {title}: {', '.join(entries[:MAX_IN_TOP_LIST]) or 'none stands out'}."


def _shares(service: Service) -> str:
    """Formats a service's share of the packets, and its share of the bits if that is much larger."""
    is_large = service.bits_share and service.bits_share > MIN_BITS_SHARE_FACTOR * service.share
    return percent(service.share) + (
        f" but {percent(service.bits_share or 0)} of the bits" if is_large else ""
    )


def _joint_share(services: Sequence[Service]) -> float:
    """Returns the services' joint share of the packets or of the bits, whichever is larger."""
    return max(sum(s.share for s in services), sum(s.bits_share or 0 for s in services))


def services_at_targets(
    services: Sequence[Service], targets: Sequence[Target], *, is_brief: bool = False
) -> str:
    """Returns "SERVICES at TARGETS" for the main ones of each. Attacks come first, and fragments last.

    If it `is_brief`, a service with a name is given by that alone.
    """
    notable = [each for each in services if _joint_share([each]) >= MIN_HEADLINE_SHARE] or services[:1]
    named = sorted(notable, key=lambda service: (not service.is_attack, service.fragments))[:MAX_IN_HEADLINE]
    service_names = list(dict.fromkeys((is_brief and each.name) or service_words(each) for each in named))
    if _joint_share(named) < MAJORITY_SHARE:
        service_names.append("more")
    what = listed(service_names) if named else "Traffic"
    if not targets:
        return what
    hit = [target for target in targets[:MAX_IN_HEADLINE] if target.share >= MIN_HEADLINE_SHARE]
    if (
        not hit
        and target_words(targets[0]) != MANY
        and sum(target.share for target in targets) >= MAJORITY_SHARE
    ):
        return f"{what} at {targets[0].target} and {len(targets) - 1} other targets"
    target_names = list(dict.fromkeys(map(target_words, hit)))
    if sum(target.share for target in hit) < MAJORITY_SHARE:
        target_names.append("others")
    return f"{what} at {listed(target_names) if hit else MANY}"


def target_words(target: Target) -> str:
    return target.target if is_specific(target) else MANY


def precedent(record: EpisodeRecord) -> str:
    """Says when the same sources or, failing that, the same vector came before. It is empty if neither did."""
    if not (like := _precedent_name(record)):
        return ""
    if record.resembles and record.resembles.episode is None:
        return f"It is like the pattern {like}"
    return f"The same sources as {like}" if record.resembles else f"The same target and vector as {like}"


def earlier_traffic(record: EpisodeRecord) -> str:
    """Says whether the memory shows such traffic at this target before. It is empty if that is not known."""
    if not (found := record.earlier_traffic):
        return ""
    if found.time:
        rate = format_rates(found.packets_per_second, None)
        return (
            f"This target last had such traffic on {weekday(found.time)} {with_zone(found.time)}, at {rate}"
        )
    known = format_duration((parse_time(record.began) - parse_time(found.since)) / SECOND)
    return f"This target has had no such traffic in the memory, which reaches back {known}"


def _precedent_name(record: EpisodeRecord) -> str:
    """Names what the episode is like, preferring one with the same sources to one with the same vector."""
    resemblance = record.resembles
    if resemblance and resemblance.name:
        return resemblance.name
    number, time = (
        (resemblance.episode, resemblance.time)
        if resemblance
        else (record.same_vector_as, record.same_vector_time)
    )
    if not number or not time:
        return ""
    if date_of(time) == date_of(record.began):
        has_other_zone = local_time(time).utcoffset() != local_time(record.began).utcoffset()
        return f"episode {number} at {time_of_day(time)}" + f" {local_time(time):%Z}" * has_other_zone
    is_this_week = 0 < parse_time(record.began) - parse_time(time) < MAX_WEEKDAY_AGE
    return f"episode {number} on {weekday(time) if is_this_week else date_of(time)}"


def listed(items: Sequence[str], conjunction: str = "and") -> str:
    """Joins items as in "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
