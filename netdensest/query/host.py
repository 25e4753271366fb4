"""Answers `host`: what one address sent and received. The structures, field for field, are its JSON."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_network

import numpy as np
from msgspec import Struct

from netdensest.capture.batch import IPV4
from netdensest.episodes.same_traffic import is_specific
from netdensest.history.archive.view import ArchiveView
from netdensest.query.period import Period, Totals, rates, table_of, upper_bound
from netdensest.query.ranges import (
    asked_range,
    coverage_notes,
    overlaps,
    steps_of,
    stored_period,
    unrecorded_notes,
)
from netdensest.records import EpisodeRecord
from netdensest.settings.units import rfc3339

MAX_TIMELINE_ROWS = 30

HostTraffic = np.dtype([("packets", "f8"), ("bytes", "f8"), ("max_unlisted", "f8")])
"""What one block knows of one host. `max_unlisted` is the most packets that it had, if it has no row there."""


class HostRow(Struct):
    """What a host sent and received in one step of time. A rate is None if it was too small to be kept."""

    since: str
    until: str
    sent_packets_per_second: float | None
    sent_bits_per_second: float | None
    sent_below_packets_per_second: float | None  # only if the rate is None; None if it was not recorded
    received_packets_per_second: float | None
    received_bits_per_second: float | None
    received_below_packets_per_second: float | None


class Host(Struct):
    """The history of an address."""

    address: str
    since: str
    until: str
    first_seen: str | None
    last_seen: str | None
    episodes: list[int]
    total: HostRow
    timeline: list[HostRow]
    notes: list[str]


def host(
    view: ArchiveView, address: IPv4Address | IPv6Address, text: str | None, episodes: Sequence[EpisodeRecord]
) -> Host:
    """Return a host's history in a range. Without one, it is first and last seen in the whole memory."""
    since, until = asked_range(view, text)
    period = stored_period(view, since, until)
    searched = period.blocks if text else np.arange(len(view.heads))
    traffic = host_traffic(view, searched, address)
    seen = view.heads[traffic["packets"].any(axis=0)]
    involved = [record for record in episodes if _names(record, address)]
    return Host(
        str(address),
        rfc3339(period.since),
        rfc3339(period.until),
        rfc3339(int(seen["start"].min())) if len(seen) else None,
        rfc3339(int(seen["end"].max())) if len(seen) else None,
        [record.episode for record in involved if not text or overlaps(record, period.since, period.until)],
        _host_row(period, traffic),
        [_host_row(part, traffic) for part in steps_of(period, MAX_TIMELINE_ROWS)],
        coverage_notes(period, since, until)
        + unrecorded_notes(period, ", so what it received then is unknown"),
    )


def _host_row(period: Period, traffic: np.ndarray) -> HostRow:
    sides: list[float | None] = []
    for own, part in zip(traffic[:, period.blocks], (period, period.with_talkers()), strict=True):
        seconds, packets = part.totals.seconds, float(own["packets"].sum())
        if packets:
            sides += *rates(Totals(seconds, packets, part.totals.bytes and float(own["bytes"].sum()))), None
        else:
            sides += (
                None,
                None,
                upper_bound(float(own["max_unlisted"].sum()), seconds) if len(part.blocks) else None,
            )
    return HostRow(rfc3339(period.since), rfc3339(period.until), *sides)


def _names(record: EpisodeRecord, address: IPv4Address | IPv6Address) -> bool:
    """Whether the address is among an episode's targets or top sources."""
    named = [target.target for target in record.targets if is_specific(target)]
    named += [change.source for change in (*record.top_sources, *record.lost_sources)]
    return any(address in ip_network(name) for name in named)


def host_traffic(view: ArchiveView, blocks: np.ndarray, host: IPv4Address | IPv6Address) -> np.ndarray:
    """Return a `HostTraffic` for each block of the view, in two rows: sent and received. Only `blocks` are read."""
    high, low = (IPV4, int(host)) if host.version == 4 else divmod(int(host), 1 << 64)
    found = np.zeros((2, len(view.heads)), HostTraffic)
    for index, block in view.blocks(blocks):
        for side, table in enumerate((table_of(block, "source"), table_of(block, "target"))):
            if table:
                rows = table.rows
                own = [i for i in (rows["low"] == low).nonzero()[0] if rows["high"][i] == high]
                found[side, index] = (*rows[own[0]].item()[2:], 0) if own else (0, 0, table.max_unlisted)
    return found
