"""The table of vantage points: the verdicts on the events of `generators/vantage.py`, as each input shows them.

FastNetMon reads the inputs that are sFlow or NetFlow and have no watches. It learns nothing and judges each host by
itself, so it gets all floods at once, and then all harmless events, which takes far less time.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from ipaddress import ip_address
from pathlib import Path

import numpy as np

from benchmarks import fastnetmon
from benchmarks.floods import Record, episode_records
from benchmarks.generators import vantage
from benchmarks.generators.vantage import FLOODS, HARMLESS, VANTAGES, Event

PROTOCOLS: dict[object, str] = {vantage.as_sflow: "sflow", vantage.as_netflow: "netflow"}
THRESHOLD_PACKET_RATE = 500  # under that of the smallest flood; FastNetMon's default is above the largest
PEER_SECONDS = 110  # of the events, that FastNetMon gets


def rows(homes: Sequence[Path], scratch: Path, seed: int, *, with_fastnetmon: bool) -> Iterator[list[str]]:
    """Yield for each vantage point a cell for each version of the package, and one for FastNetMon."""
    peer = _fastnetmon_cells(scratch, seed) if with_fastnetmon else {}
    table, events = vantage.tour(seed)
    for name in VANTAGES:
        arguments = vantage.write(name, table, scratch)
        cells = [_judged(name, events, episode_records(home, *arguments)) for home in homes]
        yield [name, *cells, peer.get(name, "")]


def _judged(name: str, events: list[Event], records: list[Record]) -> str:
    faults = vantage.judge(name, events, records)
    judged = [event for event in events if event.name not in VANTAGES[name].undecidable]
    pages = [
        datetime.fromisoformat(record["time"]).timestamp() - vantage.EPOCH
        for record in records
        if record["severity"] == "major" and record["type"] != "episode_end"
    ]
    delays = [
        min(time - event.start for time in pages if time >= event.start - 15)
        for event in judged
        if event.is_flood and not faults[event.name]
    ]
    cell = _cell(judged, lambda event: not faults[event.name])
    return "; ".join(filter(None, [cell, f"within {max(delays):.0f} s" if delays else "", faults["calm"]]))


def _cell(events: list[Event], is_right: Callable[[Event], bool]) -> str:
    floods, harmless = ([is_right(e) for e in events if e.is_flood == kind] for kind in (True, False))
    return f"{sum(floods)} of {len(floods)} floods; {harmless.count(False)} of {len(harmless)} harmless"


def _fastnetmon_cells(scratch: Path, seed: int) -> dict[str, str]:
    """A flood counts if each of its hosts is banned, and a harmless event if any is."""
    names = [name for name, each in VANTAGES.items() if each.write in PROTOCOLS and not each.config]
    rng, events, banned = np.random.default_rng(seed), list[Event](), dict[tuple[str, bool], set[int]]()
    for makers in (FLOODS, HARMLESS):
        made = {make.__name__: make(rng, 0) for make in makers}
        events += [Event(event, 0, hosts, makers is FLOODS) for event, (_, hosts) in made.items()]
        flows = np.concatenate([vantage.background(rng, PEER_SECONDS), *(part for part, _ in made.values())])
        folders = [scratch / f"{name}-{len(events)}" for name in names]
        for name, folder in zip(names, folders, strict=True):
            vantage.write(name, vantage.clipped(flows, 0, PEER_SECONDS), folder)
        with ThreadPoolExecutor(len(names)) as pool:
            for name, hosts in zip(names, pool.map(_banned_hosts, names, folders), strict=True):
                banned[name, makers is FLOODS] = hosts

    def cell(name: str) -> str:
        def is_right(event: Event) -> bool:
            hosts, found = vantage.seen_hosts(name, event.hosts), banned[name, event.is_flood]
            return hosts <= found if event.is_flood else hosts.isdisjoint(found)

        return _cell([event for event in events if event.name not in VANTAGES[name].undecidable], is_right)

    return {name: cell(name) for name in names}


def _banned_hosts(name: str, folder: Path) -> set[int]:
    protocol, changed = PROTOCOLS[VANTAGES[name].write], {"threshold_pps": THRESHOLD_PACKET_RATE}
    if protocol == "netflow":
        changed["average_calculation_time"] = vantage.ACTIVE_TIMEOUT // 2
    bans = fastnetmon.bans_in_capture(folder / "input.pcap", protocol, **changed)
    return {int(ip_address(host)) for _, host in bans}
