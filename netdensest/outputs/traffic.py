"""What traffic is, whom it hits and how large it is, in words."""

from collections.abc import Iterator, Sequence
from ipaddress import ip_network

from netdensest.episodes.what.names import is_attack
from netdensest.outputs.overview import Totals
from netdensest.outputs.text import percent, printable, time_of_day, weekday
from netdensest.records import EpisodeRecord, Network, Service, Target
from netdensest.settings.units import DAY, counted, parse_time

TOLD, LISTED = 3, 5
NOTABLE, MOST = 0.1, 0.5  # of the packets or the bits


def headline(record: EpisodeRecord) -> str:
    """The one sentence. It is empty if no traffic came, or if nothing is known of it."""
    if not record.packets_per_second or not (record.services or record.targets):
        return ""
    size = rates(record.packets_per_second, record.bits_per_second)
    sentence = (
        f"{_aimed(record.services, record.targets)}: {size}, from {counted(record.gained_sources, 'source')}"
    )
    return sentence + _precedent(record)


def service_words(service: Service) -> str:
    protocol = service.protocol
    words = [f"IP protocol {protocol}" if protocol.isdecimal() else protocol.upper().replace("PV6", "Pv6")]
    if service.tcp_flags and not is_attack(service.name) and "ACK" not in service.tcp_flags:
        words.append(service.tcp_flags if service.tcp_flags != "none" else "without flags")
    if service.fragments:
        words.append("fragments")
    words += [f"from {service.source_port}"] * (service.source_port is not None)
    words += [f"to {service.destination_port}"] * (service.destination_port is not None)
    if service.name and len(words) > 1:
        return f"{service.name} ({' '.join(words)})"
    return service.name or " ".join(words)


def network_words(network: Network) -> str:
    return printable(f"AS{network.asn} {network.name or ''}".rstrip())


def rates(packets: float | None, bits: float | None) -> str:
    if packets is None:
        return "unknown"
    words = f"{_rounded(packets)} packets/s"
    for unit, size in (("Tbit/s", 1e12), ("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3), ("bit/s", 1)):
        if bits and bits >= size * 0.9995:
            return f"{words}, {_rounded(bits / size)} {unit}"
    return words


def what_tables(record: EpisodeRecord) -> list[list[list[str]]]:
    """Rows of cells, the headings first, for the terminal and the page alike."""
    speeds = [
        ("Mean", record.packets_per_second, record.bits_per_second),
        ("Peak", record.peak_packets_per_second, record.peak_bits_per_second),
        ("The link before", record.usual_packets_per_second, record.usual_bits_per_second),
    ]
    services = [
        [service_words(s), percent(s.share), percent(s.bits_share) if s.bits_share else ""]
        for s in record.services
    ]
    tables = [
        [["Rate", ""], *([name, rates(packets, bits)] for name, packets, bits in speeds if packets)],
        [["Targets", "Share"], *([target.target, percent(target.share)] for target in record.targets)],
        [["Services", "Packets", "Bits"], *services],
        [["Networks", "Share"], *([network_words(n), percent(n.share)] for n in record.networks)],
    ]
    return [rows for rows in tables if len(rows) > 1]


def overview_lines(totals: Totals) -> Iterator[str]:
    """For a whole run, whether or not anything in it was unusual."""
    size = rates(totals.packets_per_second, totals.bits_per_second) if totals.packets_per_second else ""
    size = ", ".join(
        filter(None, [size, f"from {counted(totals.sources, 'source')}" if totals.sources else ""])
    )
    attacks = [service for service in totals.services if is_attack(service.name) or service.fragments]
    if any(is_attack(service.name) for service in attacks) and _part(attacks) >= MOST:
        yield f"As a whole it looks like {_aimed(attacks, totals.targets)}{': ' * bool(size)}{size}."
    elif size:
        yield f"In all: {size}."
    for title, entries in (
        (
            "sources",
            [f"{source} ({percent(share)})" for source, share in totals.top_sources if share >= 0.001],
        ),
        ("targets", [f"{_target(target)} ({percent(target.share)})" for target in totals.targets]),
        ("services", [f"{service_words(service)} {_shares(service)}" for service in totals.services]),
    ):
        if totals.top_sources and (title == "sources" or totals.targets or totals.services):
            yield f"Top {title}: {', '.join(entries[:LISTED]) or 'none stands out'}."


def _shares(service: Service) -> str:
    is_large = service.bits_share and service.bits_share > 2 * service.share
    return percent(service.share) + (
        f" but {percent(service.bits_share or 0)} of the bits" if is_large else ""
    )


def _part(services: Sequence[Service]) -> float:
    return max(sum(s.share for s in services), sum(s.bits_share or 0 for s in services))


def _aimed(services: Sequence[Service], targets: Sequence[Target]) -> str:
    """Attacks come first, and fragments last."""
    notable = [service for service in services if _part([service]) >= NOTABLE] or services[:1]
    told = sorted(notable, key=lambda service: (not is_attack(service.name), service.fragments))[:TOLD]
    what = _listed([*map(service_words, told), *["more"] * (_part(told) < MOST)]) if told else "Traffic"
    hit = [target for target in targets[:TOLD] if target.share >= NOTABLE]
    whom = [*dict.fromkeys(map(_target, hit)), *["others"] * (sum(target.share for target in hit) < MOST)]
    return f"{what} at {_listed(whom) if hit else 'many addresses'}" if targets else what


def _target(target: Target) -> str:
    return target.target if ip_network(target.target).prefixlen >= 8 else "many addresses"


def _precedent(record: EpisodeRecord) -> str:
    """The same sources are a closer likeness than the same vector."""
    like = record.resembles
    if like and like.name:
        return f"; like {like.name}"
    number, time = (like.episode, like.time) if like else (record.same_vector_as, record.same_vector_time)
    if not number or not time:
        return ""
    if time[:10] == record.began[:10]:
        return f"; like episode {number} at {time_of_day(time)}"
    is_this_week = 0 < parse_time(record.began) - parse_time(time) < 6 * DAY
    return f"; like episode {number} on {weekday(time) if is_this_week else time[:10]}"


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _rounded(number: float) -> str:
    """To three digits, which is more than a sample knows."""
    number = float(f"{number:.3g}")
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"
