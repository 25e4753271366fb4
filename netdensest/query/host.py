"""Answers `host`: what an address or a prefix sent and received, with whom, and by which services.

The structures, field for field, are its JSON.
"""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network

import numpy as np
from msgspec import Struct

from netdensest.capture.batch import IPV4
from netdensest.episodes.same_traffic import is_specific
from netdensest.history.archive.conversation_filter import ConversationFilter, typed_prefix
from netdensest.query.dimensions import SERVICE, SOURCE, TARGET
from netdensest.query.earlier_blocks import earlier_tables
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.period import Period, Totals, rates, upper_bound
from netdensest.query.ranges import (
    asked_range,
    coverage_notes,
    no_conversations_notes,
    overlaps,
    steps_of,
    stored_period,
    unrecorded_notes,
)
from netdensest.query.sums import BYTES, MAX_UNSAMPLED_ROWS, PACKETS, Sums, by_block, relative_error
from netdensest.records import EpisodeRecord
from netdensest.settings.units import rfc3339
from netdensest.windows.counts import largest

MAX_TIMELINE_ROWS = 30
LISTED_ROWS = 10  # of peers and of services, unless a limit is given
MAX_PEER_SERVICES = 3
SENT, RECEIVED = range(2)
PEER_OF = TARGET, SOURCE  # for each of those two

HostTraffic = np.dtype([("packets", "f8"), ("bytes", "f8"), ("unlisted", "f8"), ("unsampled", "f8")])
"""What one block knows of one host. The last two are the most packets that it may have had there without a row.

The first of them is for a block without conversations, and adds up over blocks. The second does not.
"""


class HostRow(Struct):
    """What a host sent and received in one step of time. A rate is None if none of it is in the sample."""

    since: str
    until: str
    sent_packets_per_second: float | None
    sent_bits_per_second: float | None
    sent_below_packets_per_second: float | None  # only if the rate is None; None if it is not known at all
    received_packets_per_second: float | None
    received_bits_per_second: float | None
    received_below_packets_per_second: float | None


class Exchange(Struct):
    """What a host exchanged with one peer, or by one service."""

    key: str
    packets_per_second: float | None  # in both directions together
    bits_per_second: float | None
    sent_packets_per_second: float | None
    sent_bits_per_second: float | None
    received_packets_per_second: float | None
    received_bits_per_second: float | None
    error: float | None  # the relative standard error of the bits, or of the packets if sizes are unknown
    name: str | None  # of the pattern that most of it belongs to
    services: list[str] = []  # a peer's heaviest


class Host(Struct):
    """The history of an address or a prefix."""

    address: str
    since: str
    until: str
    first_seen: str | None
    last_seen: str | None
    episodes: list[int]
    total: HostRow
    not_observed: list[str]  # "sent" or "received", if the watch does not see that direction
    peers: list[Exchange]
    services: list[Exchange]
    timeline: list[HostRow]
    notes: list[str]


def host(memory: Memory, address: str, text: str | None, limit: int | None = None) -> Host:
    """Return a host's history in a range. Without one, it is first and last seen in the whole memory."""
    view, network = memory.view, ip_network(address := typed_prefix(address))
    since, until = asked_range(view, text)
    whole = stored_period(view, since, until)
    blocks = whole.blocks if text else np.arange(len(view.heads))
    traffic, peers, services = _read(memory, whole, blocks, address)
    notes, period = coverage_notes(whole, since, until), whole
    if network.num_addresses == 1:
        _add_earlier_blocks(memory, blocks, network, traffic)
        notes += unrecorded_notes(whole, ", so what it received then is unknown")
        notes += no_conversations_notes(whole, "its peers and services are unknown for that time")
    else:
        period = whole.only_with("has_conversations")
        notes += no_conversations_notes(whole)
    seen, hidden = view.heads[traffic["packets"].any(axis=0)], _unobserved_sides(memory, network, traffic)
    involved = [record for record in memory.episodes() if _is_involved(record, network)]
    totals = whole.only_with("has_conversations").totals
    return Host(
        address,
        rfc3339(whole.since),
        rfc3339(whole.until),
        rfc3339(int(seen["start"].min())) if len(seen) else None,
        rfc3339(int(seen["end"].max())) if len(seen) else None,
        [record.episode for record in involved if not text or overlaps(record, whole.since, whole.until)],
        _host_row(period, traffic, hidden),
        [("sent", "received")[side] for side in hidden],
        _exchanges(memory, peers, totals, limit or LISTED_ROWS),
        _exchanges(memory, services, totals, limit or LISTED_ROWS),
        [_host_row(part, traffic, hidden) for part in steps_of(period, MAX_TIMELINE_ROWS)],
        notes,
    )


def _read(
    memory: Memory, period: Period, blocks: np.ndarray, address: str
) -> tuple[np.ndarray, list[Sums], list[Sums]]:
    """Return a `HostTraffic` for each side and block, and each side's sums in the period by peer and by service."""
    traffic = np.zeros((2, len(memory.view.heads)), HostTraffic)
    is_in_period = np.zeros(len(memory.view.heads), bool)
    is_in_period[period.blocks] = True
    selections = ConversationFilter(source=(address,)), ConversationFilter(target=(address,))

    def work(rows: ConversationChunk) -> list[tuple[Sums, Sums]]:
        if is_in_period[rows.blocks].any():
            errors = rows["sampling_error"] ** 2 + rows["thinning_error"] ** 2
            firsts = rows.stored.first_rows
            traffic["unsampled"][:, rows.blocks] = MAX_UNSAMPLED_ROWS * np.maximum.reduceat(
                errors.clip(0, 1) * rows["packets"], firsts
            )
        found = []
        for side, own in enumerate(map(rows.selected, selections)):
            counts = by_block(own)
            traffic["packets"][side, own.blocks] = counts[:, PACKETS]
            traffic["bytes"][side, own.blocks] = counts[:, BYTES]
            if len(own) and len(own := own.where(is_in_period[own["block"]])):
                found.append(
                    (Sums.of(memory, own, (PEER_OF[side], SERVICE)), Sums.of(memory, own, (SERVICE,)))
                )
            else:
                found.append((Sums.empty((PEER_OF[side], SERVICE)), Sums.empty((SERVICE,))))
        return found

    parts = list(memory.scan(blocks, work))
    peers = [Sums.added((TARGET, SERVICE), (part[side][0] for part in parts)) for side in (SENT, RECEIVED)]
    services = [Sums.added((SERVICE,), (part[side][1] for part in parts)) for side in (SENT, RECEIVED)]
    return traffic, peers, services


def _add_earlier_blocks(
    memory: Memory, blocks: np.ndarray, host: IPv4Network | IPv6Network, traffic: np.ndarray
) -> None:
    """Enter into `traffic` what the blocks without conversations know of one address."""
    high, low = (IPV4, int(host[0])) if host.version == 4 else divmod(int(host[0]), 1 << 64)
    for side, dimension in enumerate((SOURCE, TARGET)):
        for index, rows, max_unlisted in earlier_tables(memory.view, blocks, dimension):
            own = [i for i in (rows["low"] == low).nonzero()[0] if rows["high"][i] == high]
            traffic[side, index] = (*rows[own[0]].item()[2:], 0, 0) if own else (0, 0, max_unlisted, 0)


def _exchanges(memory: Memory, sides: Sequence[Sums], totals: Totals, limit: int) -> list[Exchange]:
    """Return the heaviest values of the first dimension of what was sent and received, with those of any second."""
    column, first = BYTES if totals.bytes else PACKETS, sides[0].by[0]
    detailed = Sums.added(sides[0].by, sides, sum(map(len, sides)))
    both, sent, received = (each.by_first().named(memory, column) for each in (detailed, *sides))
    detailed, found = detailed.named(memory, column), []
    for row in both.ranking(column)[:limit].tolist():
        key = both.keys[:-1, row]
        packets, bits = _rates(both.counts[row], totals)
        sent_packets, sent_bits = _rates(sent.counts[_rows_with(sent, key)].sum(axis=0), totals)
        received_packets, received_bits = _rates(
            received.counts[_rows_with(received, key)].sum(axis=0), totals
        )
        parts = _rows_with(detailed, key)
        heaviest = parts[largest(detailed.counts[parts, column], MAX_PEER_SERVICES)].tolist()
        found.append(
            Exchange(
                key=both.labels(memory, row)[first.name],
                packets_per_second=packets,
                bits_per_second=bits,
                sent_packets_per_second=sent_packets or None,
                sent_bits_per_second=sent_bits or None,
                received_packets_per_second=received_packets or None,
                received_bits_per_second=received_bits or None,
                error=relative_error(both.counts[row], column),
                name=both.name(memory, row),
                services=[
                    detailed.labels(memory, part)[SERVICE.name] for part in heaviest if first != SERVICE
                ],
            )
        )
    return found


def _rows_with(sums: Sums, key: np.ndarray) -> np.ndarray:
    """Return the rows that have this value in their first dimension."""
    return np.flatnonzero((sums.keys[: len(key)] == key[:, None]).all(axis=0))


def _rates(counts: Sequence[float] | np.ndarray, totals: Totals) -> tuple[float | None, float | None]:
    return rates(totals.with_counts(counts[PACKETS], counts[BYTES]))


def _host_row(period: Period, traffic: np.ndarray, hidden: Sequence[int]) -> HostRow:
    sides: list[float | None] = []
    for side, part in enumerate((period, period.only_with("counted_packets"))):
        own = traffic[side, period.blocks]
        if side in hidden or not len(part.blocks):
            sides += None, None, None
        elif packets := float(own["packets"].sum()):
            sides += *_rates((packets, float(own["bytes"].sum())), part.totals), None
        else:
            most = float(own["unlisted"].sum() + own["unsampled"].max())
            sides += None, None, upper_bound(most, part.totals.seconds)
    return HostRow(rfc3339(period.since), rfc3339(period.until), *sides)


def _unobserved_sides(memory: Memory, host: IPv4Network | IPv6Network, traffic: np.ndarray) -> list[int]:
    """Return the directions of a host's traffic that the watch takes no more of than by chance.

    A watch of a destination has what its own hosts receive, and of any other host only what that sends to them.
    """
    watch = memory.watch
    if watch and bool(watch.source) != bool(watch.destination):
        is_inside = any(host.overlaps(prefix.network) for prefix in watch.source + watch.destination)
        return [SENT if is_inside == bool(watch.destination) else RECEIVED]
    has_traffic = traffic["packets"].any(axis=1)
    is_one_way = watch and (watch.direction != "both" or watch.source) and has_traffic.any()
    return np.flatnonzero(~has_traffic).tolist() if is_one_way else []


def _is_involved(record: EpisodeRecord, host: IPv4Network | IPv6Network) -> bool:
    """Whether the host is among an episode's targets or top sources, or is a sender that its filter names."""
    named = [target.target for target in record.targets if is_specific(target)]
    named += [change.source for change in (*record.top_sources, *record.lost_sources)]
    named += [source for rule in record.rules for source in rule.sources]
    return any(host.overlaps(ip_network(name)) for name in named)
