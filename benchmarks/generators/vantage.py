"""One synthetic network and one series of events, seen from ten vantage points.

    # Writes the input and a configuration, and prints the replay's arguments:
    python -m benchmarks.generators.vantage netflow FOLDER --seed 1
    python -m benchmarks.generators.vantage netflow --judge records.jsonl --seed 1

The network is 198.18.0.0/22: web servers in its first /24, other servers in the second, and subscribers in the rest.
After 1,000 calm seconds, each event lasts 150 s and is followed by 210 calm ones. Its docstring says what it is.
The traffic is a table of flows (`expand.FLOW`), so `VANTAGES` can also show real flow records in each of these ways.
"""

import argparse
import ipaddress
import json
import socket
import struct
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.random import Generator
from numpy.typing import ArrayLike

from benchmarks.generators import expand, scenes
from benchmarks.generators.expand import ACK, EPOCH, FLOW, SYN, TCP

ICMP, UDP = 1, 17
OWN = 0xC6120000
WEB, SERVICES, SUBSCRIBERS = OWN + 10, OWN + 256, OWN + 512
RESOLVER, GAME, TUNNEL, TUNNEL_PEER = SERVICES + 53, SERVICES + 27, SUBSCRIBERS + 9, 0x64400009
NAT_ADDRESS, INSIDE = SUBSCRIBERS + 1, 0xC0A80200  # for the first /24 of subscribers
LEAD, LENGTH, GAP = 1000, 150, 210
CSV_HEADER = "ts,te,sa,da,sp,dp,pr,ipkt,ibyt,flg"
ACTIVE_TIMEOUT, INACTIVE_TIMEOUT, SAMPLING = 60, 15, 10


# Traffic


def outsiders(rng: Generator, count: int) -> np.ndarray:
    return rng.integers(11 << 24, 100 << 24, count)


def arrivals(rng: Generator, start: float, seconds: float, rate: float) -> np.ndarray:
    return start + seconds * rng.random(int(seconds * rate))


def flows(start: ArrayLike, size: ArrayLike, **fields: ArrayLike) -> np.ndarray:
    out = np.zeros(np.size(start), FLOW)
    for name, values in {"start": start, "packets": 1, **fields}.items():
        out[name] = values
    out["packets"] = np.maximum(out["packets"].round(), 1)
    out["bytes"] = (out["packets"] * size).round()
    return out


def talks(
    rng: Generator,
    start: ArrayLike,
    seconds: ArrayLike,
    client: ArrayLike,
    server: ArrayLike,
    protocol: ArrayLike,
    port: ArrayLike,
    up: ArrayLike,
    down: ArrayLike,
    sizes: tuple[ArrayLike, ArrayLike] = (90, 1300),
) -> np.ndarray:
    """Both directions of conversations, in which the client sends `up` packets and the server `down`."""
    high = rng.integers(32768, 61000, np.size(start))
    both: dict[str, Any] = {
        "seconds": seconds,
        "protocol": protocol,
        "flags": (np.asarray(protocol) == TCP) * (SYN | ACK),
    }
    return np.concatenate(
        [
            flows(start, sizes[0], src=client, dst=server, sport=high, dport=port, packets=up, **both),
            flows(
                np.add(start, 0.02),
                sizes[1],
                src=server,
                dst=client,
                sport=port,
                dport=high,
                packets=down,
                **both,
            ),
        ]
    )


def visits(
    rng: Generator, start: np.ndarray, client: ArrayLike, server: ArrayLike, protocol: ArrayLike = TCP
) -> np.ndarray:
    down = np.minimum(4 + rng.lognormal(1.8, 1.4, len(start)), 20_000)
    return talks(
        rng, start, rng.lognormal(0.3, 1, len(start)), client, server, protocol, 443, 3 + down / 3, down
    )


def zipf(rng: Generator, values: np.ndarray, count: int, exponent: float = 1.0) -> np.ndarray:
    weights = np.arange(1.0, len(values) + 1) ** -exponent
    return rng.choice(values, count, p=weights / weights.sum())


def background(rng: Generator, seconds: float) -> np.ndarray:
    """About 1,700 packets a second: web in both roles, downloads, DNS, a game, a tunnel, and scans from outside."""
    inward, outward, fetches, asks, scans = (
        arrivals(rng, 0, seconds, rate) for rate in (20, 20, 0.01, 20, 5)
    )
    sites, users = outsiders(rng, 3000), SUBSCRIBERS + rng.choice(np.r_[20:200, 276:456], 300, replace=False)
    games = arrivals(rng, -600, seconds + 600, 1 / 60)
    parts = [
        visits(
            rng,
            inward,
            zipf(rng, outsiders(rng, 100_000), len(inward), 0.6),
            zipf(rng, WEB + np.arange(30), len(inward)),
        ),
        visits(
            rng,
            outward,
            zipf(rng, users, len(outward), 0.6),
            zipf(rng, sites, len(outward)),
            rng.choice([TCP] * 3 + [UDP], len(outward)),
        ),
        talks(
            rng,
            fetches,
            8,
            rng.choice(users, len(fetches)),
            rng.choice(sites, len(fetches)),
            TCP,
            443,
            3000,
            10_000,
        ),
        talks(rng, asks, 0, RESOLVER, zipf(rng, outsiders(rng, 1000), len(asks)), UDP, 53, 1, 1, (75, 170)),
        talks(rng, games, 600, outsiders(rng, len(games)), GAME, UDP, 27015, 6000, 6000, (110, 380)),
        flows(
            scans,
            46,
            src=outsiders(rng, len(scans)),
            dst=OWN + rng.integers(1024, size=len(scans)),
            protocol=TCP,
            flags=SYN,
            sport=rng.integers(1024, 65536, len(scans)),
            dport=rng.choice([22, 23, 445], len(scans)),
        ),
        _tunnel(0, seconds, 10, 10, 200),
    ]
    return np.concatenate(parts)


def _tunnel(start: float, seconds: float, rate_in: float, rate_out: float, size: int) -> np.ndarray:
    same: dict[str, Any] = {"seconds": seconds, "protocol": UDP, "sport": 51820, "dport": 51820}
    return np.concatenate(
        [
            flows(start, size, src=TUNNEL_PEER, dst=TUNNEL, packets=rate_in * seconds, **same),
            flows(start, 130, src=TUNNEL, dst=TUNNEL_PEER, packets=rate_out * seconds, **same),
        ]
    )


# Events. Each returns its flows and the own hosts that it is about.

Made = tuple[np.ndarray, list[int]]


def _reflected(rng: Generator, start: float, host: int, port: int, servers: int, rate: float) -> np.ndarray:
    return flows(
        start + rng.random(servers),
        468,
        seconds=LENGTH - 1,
        src=outsiders(rng, servers),
        dst=host,
        protocol=UDP,
        sport=port,
        dport=rng.integers(1024, 65536),
        packets=rate * LENGTH / servers,
    )


def reflection(rng: Generator, start: float) -> Made:
    """1,500 NTP servers send 3,000 packets a second to a host that had no traffic."""
    host = SERVICES + int(rng.integers(100, 250))
    return _reflected(rng, start, host, 123, 1500, 3000), [host]


def syn_flood(rng: Generator, start: float) -> Made:
    """A web server gets 1,500 SYNs a second from forged addresses, and answers each."""
    times = arrivals(rng, start, LENGTH, 1500)
    made = talks(rng, times, 0, outsiders(rng, len(times)), WEB + 2, TCP, 443, 1, 1, (60, 60))
    made["flags"][: len(times)] = SYN
    return made, [WEB + 2]


def one_flow(rng: Generator, start: float) -> Made:
    """One sender floods a subscriber on one pair of UDP ports, at nine times the link's usual rate."""
    host = SUBSCRIBERS + int(rng.integers(20, 200))
    ends: dict[str, Any] = {
        "src": outsiders(rng, 1),
        "dst": host,
        "sport": rng.integers(1024, 65536),
        "dport": 5376,
    }
    return flows(start, 1000, seconds=LENGTH, protocol=UDP, packets=15_000 * LENGTH, **ends), [host]


def infected_host(rng: Generator, start: float) -> Made:
    """A subscriber floods an outside host on one pair of UDP ports."""
    host = SUBSCRIBERS + int(rng.integers(276, 456))
    ends: dict[str, Any] = {
        "src": host,
        "dst": outsiders(rng, 1),
        "sport": rng.integers(1024, 65536),
        "dport": 80,
    }
    return flows(start, 540, seconds=LENGTH, protocol=UDP, packets=8000 * LENGTH, **ends), [host]


def query_flood(rng: Generator, start: float) -> Made:
    """A game server of ten players answers 1,500 queries a second, each from another forged address."""
    times = arrivals(rng, start, LENGTH, 1500)
    return talks(rng, times, 0, outsiders(rng, len(times)), GAME, UDP, 27015, 1, 1, (60, 170)), [GAME]


def request_flood(rng: Generator, start: float) -> Made:
    """100 bots each make five whole connections a second to a web server that has one a second in all."""
    times = arrivals(rng, start, LENGTH, 500)
    return talks(
        rng, times, 0.2, rng.choice(outsiders(rng, 100), len(times)), WEB + 4, TCP, 443, 6, 6, (120, 700)
    ), [WEB + 4]


def eight_victims(rng: Generator, start: float) -> Made:
    """Eight hosts in three /24s each get 700 DNS replies a second. No rule may cover a ninth."""
    hosts = [
        int(base + rng.integers(100, 200)) + n
        for n, base in enumerate([OWN, SERVICES, SUBSCRIBERS + 256] * 3)
    ][:8]
    return np.concatenate([_reflected(rng, start, host, 53, 300, 700) for host in hosts]), hosts


def download(rng: Generator, start: float) -> Made:
    """A subscriber downloads on one TCP connection, at five times the link's usual rate."""
    host = SUBSCRIBERS + int(rng.integers(20, 200))
    return talks(
        rng, [start], LENGTH, host, outsiders(rng, 1), TCP, 443, 1500 * LENGTH, 9000 * LENGTH, (52, 1500)
    ), [host]


def visitors(rng: Generator, start: float) -> Made:
    """A web server gets 60 times its usual visitors, after a ramp of 30 s. Each behaves as the usual ones do."""
    times = arrivals(rng, start, LENGTH, 75)
    times = times[rng.random(len(times)) < (times - start) / 30]
    return visits(rng, times, zipf(rng, outsiders(rng, 100_000), len(times), 0.3), WEB + 3), [WEB + 3]


def busy_resolver(rng: Generator, start: float) -> Made:
    """The resolver asks 50 times as much as usual, and every query is answered."""
    times = arrivals(rng, start, LENGTH, 1000)
    return talks(
        rng, times, 0, RESOLVER, rng.choice(outsiders(rng, 200), len(times)), UDP, 53, 1, 1, (75, 170)
    ), [RESOLVER]


def crawler(rng: Generator, start: float) -> Made:
    """A subscriber makes 40 whole connections a second to three sites."""
    times, host = arrivals(rng, start, LENGTH, 40), SUBSCRIBERS + int(rng.integers(20, 200))
    return visits(rng, times, host, rng.choice(outsiders(rng, 3), len(times))), [host]


def tunnel_backup(rng: Generator, start: float) -> Made:
    """The standing UDP tunnel carries a backup, which its near end acknowledges."""
    return _tunnel(start, LENGTH, 4000, 1500, 1400), [TUNNEL]


def pings(rng: Generator, start: float) -> Made:
    """A monitor pings 400 hosts once a second, and 95% answer."""
    host, peers, times = SUBSCRIBERS + 256 + 5, outsiders(rng, 400), start + rng.random(400)
    same: dict[str, Any] = {"seconds": LENGTH - 1, "protocol": ICMP, "packets": LENGTH}
    asked = flows(times, 84, src=host, dst=peers, dport=8 << 8, **same)
    return np.concatenate([asked, flows(times[:380] + 0.02, 84, src=peers[:380], dst=host, **same)]), [host]


FLOODS = reflection, syn_flood, one_flow, infected_host, query_flood, request_flood, eight_victims
HARMLESS = download, visitors, busy_resolver, crawler, tunnel_backup, pings


class Event(NamedTuple):
    """A flood or a harmless event, with its start in seconds and the own hosts that it is about."""

    name: str
    start: float
    hosts: list[int]
    is_flood: bool


def tour(seed: int) -> tuple[np.ndarray, list[Event]]:
    rng, makers = np.random.default_rng(seed), [*FLOODS, *HARMLESS]
    seconds = LEAD + len(makers) * (LENGTH + GAP)
    parts, events = [background(rng, seconds)], []
    for place, index in enumerate(rng.permutation(len(makers))):
        start = LEAD + place * (LENGTH + GAP) + 20 * rng.random()
        made, hosts = makers[index](rng, start)
        parts.append(made)
        events.append(Event(makers[index].__name__, start, hosts, makers[index] in FLOODS))
    return clipped(np.concatenate(parts), 0, seconds), events


def clipped(table: np.ndarray, since: ArrayLike, until: ArrayLike) -> np.ndarray:
    """The parts of the flows that lie between two times. A part without the flow's start has no SYN."""
    start, end = table["start"], table["start"] + table["seconds"]
    first, last = np.maximum(start, since), np.minimum(end, until)
    done, due = (
        np.round(table["packets"] * (t - start) / np.maximum(table["seconds"], 1e-9)) for t in (first, last)
    )
    out = table.copy()
    out["start"], out["seconds"] = first, last - first
    out["packets"] = np.where(table["seconds"] > 0, due - done, table["packets"])
    out["bytes"] = (table["bytes"] * out["packets"] / table["packets"]).round()
    out["flags"][(first > start) & (table["flags"] == SYN | ACK)] = ACK
    return out[(last >= first) & (out["packets"] > 0)]


# Ways to see it. Each writes a file, and returns the arguments that replay it.


def _packets(table: np.ndarray) -> np.ndarray:
    packets = expand.expand(table)
    packets["size"][packets["flags"] & SYN > 0] = 74
    is_icmp = (
        packets["protocol"] == ICMP
    )  # a flow has its type and code in `dport`, and a packet at the front
    packets["sport"][is_icmp], packets["dport"][is_icmp] = packets["dport"][is_icmp], 0
    return packets


def as_pcap(table: np.ndarray, folder: Path) -> list[str]:
    with (folder / "input.pcap").open("wb") as file:
        expand.write_pcap(_packets(table), file)
    return [file.name]


def as_sflow(table: np.ndarray, folder: Path) -> list[str]:
    packets = _packets(table)
    packets = packets[
        np.random.default_rng(1).random(len(packets)) < 1 / SAMPLING
    ]  # not the seed that `expand` drew the times with
    rows = np.zeros(len(packets), scenes.PACKET)
    for name in packets.dtype.names or ():
        rows[name] = packets[name]
    rows["time"] += EPOCH - scenes.EPOCH
    (folder / "input.pcap").write_bytes(scenes.sflow((rows, lambda _: SAMPLING)))
    return ["--flows", str(folder / "input.pcap")]


def records(table: np.ndarray) -> np.ndarray:
    """The flows as a router exports them, cut at its active timeout. The field `exported` says when."""
    counts = np.maximum(np.ceil(table["seconds"] / ACTIVE_TIMEOUT), 1).astype(int)
    whole = np.repeat(table, counts)
    since = whole["start"] + ACTIVE_TIMEOUT * (
        np.arange(len(whole)) - np.repeat(np.cumsum(counts) - counts, counts)
    )
    cut = clipped(whole, since, since + ACTIVE_TIMEOUT)
    out = np.zeros(len(cut), [*FLOW.descr, ("exported", "f8")])
    for name in expand.COLUMNS:
        out[name] = cut[name]
    out["exported"] = cut["start"] + np.minimum(cut["seconds"] + INACTIVE_TIMEOUT, ACTIVE_TIMEOUT)
    return out[np.argsort(out["exported"], kind="stable")]


V5 = np.dtype(
    [
        ("src", ">u4"),
        ("dst", ">u4"),
        ("hop", ">u4"),
        ("ports", ">u4"),
        ("packets", ">u4"),
        ("bytes", ">u4"),
        ("first", ">u4"),
        ("last", ">u4"),
        ("sport", ">u2"),
        ("dport", ">u2"),
        ("pad", "u1"),
        ("flags", "u1"),
        ("protocol", "u1"),
        ("rest", "V9"),
    ]
)


def as_netflow(table: np.ndarray, folder: Path) -> list[str]:
    """NetFlow v5. A datagram leaves when it has 30 records, or after a second."""
    rows = records(table)
    rows = rows[rows["exported"] < (table["start"] + table["seconds"]).max()]
    out, boot = np.zeros(len(rows), V5), rows["start"].min() - 1000
    for name in ("src", "dst", "packets", "bytes", "sport", "dport", "flags", "protocol"):
        out[name] = rows[name]
    out["first"], out["last"] = (rows["start"] - boot) * 1000, (rows["start"] + rows["seconds"] - boot) * 1000
    with (folder / "input.pcap").open("wb") as file:
        file.write(scenes.PCAP_HEADER)
        first = 0
        while first < len(rows):
            last = min(first + 30, int(rows["exported"].searchsorted(rows["exported"][first] + 1)))
            now = rows["exported"][last - 1]
            second, fraction = EPOCH + int(now // 1), now % 1
            data = struct.pack(
                ">HHIIIIBBH",
                5,
                last - first,
                int((now - boot) * 1000),
                second,
                int(fraction * 1e9),
                first,
                0,
                0,
                1,
            )
            data += out[first:last].tobytes()
            frame = (
                struct.pack(
                    ">12x3HIBBHII4H",
                    0x800,
                    0x4500,
                    28 + len(data),
                    0,
                    64,
                    UDP,
                    0,
                    0xC0000201,
                    0xC0000202,
                    50000,
                    2055,
                    8 + len(data),
                    0,
                )
                + data
            )
            file.write(struct.pack("<4I", second, int(fraction * 1e6), len(frame), len(frame)) + frame)
            first = last
    return ["--flows", file.name]


def write_csv(rows: np.ndarray, path: Path) -> None:
    """As nfdump prints it."""
    start = ((rows["start"] + EPOCH) * 1000).astype("i8").astype("M8[ms]")
    end = start + (rows["seconds"] * 1000).astype("m8[ms]")
    flags = pa.array(["........", "......S.", "...A....", "...A..S."]).take(
        (rows["flags"] % 4 == SYN) + 2 * (rows["flags"] >= ACK)
    )
    numbers = [rows[name].astype("i8") for name in ("sport", "dport", "protocol", "packets", "bytes")]
    columns = [start, end, _dotted(rows["src"]), _dotted(rows["dst"]), *numbers, flags]
    with path.open("wb") as file:
        file.write(f"{CSV_HEADER}\n".encode())
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns, CSV_HEADER.split(",")), file, options)


def _dotted(addresses: np.ndarray) -> pa.Array:
    distinct, index = np.unique(addresses, return_inverse=True)
    return pa.array([socket.inet_ntoa(int(each).to_bytes(4)) for each in distinct], pa.string()).take(index)


def as_log(table: np.ndarray, folder: Path) -> list[str]:
    write_csv(records(table), folder / "input.csv")
    return [str(folder / "input.csv")]


def _within(addresses: ArrayLike, first: int, count: int) -> np.ndarray:
    return (np.asarray(addresses) >= first) & (np.asarray(addresses) < first + count)


def with_first_flags(table: np.ndarray) -> np.ndarray:
    """Some routers export the TCP flags of a flow's first packet only, so a client's whole flow shows a bare SYN."""
    out = table.copy()
    out["flags"][(out["flags"] == SYN | ACK) & (out["sport"] > out["dport"])] = SYN
    return out


def behind_nat(table: np.ndarray) -> np.ndarray:
    """A NAT router exports each flow as it arrives: requests have the inner address, and replies the outer one."""
    out = table.copy()
    out["src"] += _within(out["src"], SUBSCRIBERS, 256) * (INSIDE - SUBSCRIBERS)
    out["dst"][_within(out["dst"], SUBSCRIBERS, 256)] = NAT_ADDRESS
    return out


def _watches(key: str, length: int) -> str:
    prefixes = ipaddress.ip_network((OWN, 22)).subnets(new_prefix=length)
    return "watches:\n" + "".join(f"  c{n}: {{{key}: [{prefix}]}}\n" for n, prefix in enumerate(prefixes))


class Vantage(NamedTuple):
    """One way to see the traffic: its format, what it changes or hides, and its configuration."""

    write: Callable[[np.ndarray, Path], list[str]]
    within: float  # the seconds in which a flood must page
    change: Callable[[np.ndarray], np.ndarray] = lambda table: table
    config: str = ""
    undecidable: tuple[
        str, ...
    ] = ()  # events that may page or not, because what would tell is not in the input


VANTAGES = {
    "packets": Vantage(as_pcap, 15),
    "sflow": Vantage(as_sflow, 15),
    "netflow": Vantage(as_netflow, 100),
    "log": Vantage(as_log, 40),
    "first-flags": Vantage(as_netflow, 100, with_first_flags),
    "nat": Vantage(as_netflow, 100, behind_nat, undecidable=("tunnel_backup",)),
    "asymmetric": Vantage(
        as_sflow, 15, lambda t: t[~_within(t["src"], SUBSCRIBERS, 256)], undecidable=("tunnel_backup",)
    ),
    "ingress": Vantage(
        as_sflow,
        15,
        lambda t: t[_within(t["dst"], OWN, 1024)],
        undecidable=("infected_host", "busy_resolver", "tunnel_backup", "pings"),
    ),
    "four-watches": Vantage(as_sflow, 15, config=_watches("destination", 24), undecidable=("infected_host",)),
    "256-watches": Vantage(as_log, 40, config=_watches("destination", 30), undecidable=("infected_host",)),
}


def write(name: str, table: np.ndarray, folder: Path) -> list[str]:
    vantage = VANTAGES[name]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text("own_networks: [198.18.0.0/22, 192.168.0.0/16]\n" + vantage.config)
    return [
        *vantage.write(vantage.change(table), folder),
        "--config",
        str(folder / "config.yaml"),
        "--format",
        "jsonl",
    ]


# Judging


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp() - EPOCH


def _named(record: dict) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    if record["direction"] == "out":
        return [ipaddress.ip_network(source["source"]) for source in record["top_sources"]]
    return [ipaddress.ip_network(target["target"]) for target in record["targets"]]


def seen_hosts(name: str, hosts: list[int]) -> set[int]:
    """Return the addresses that these hosts have at a vantage point."""
    return {NAT_ADDRESS if name == "nat" and _within(host, SUBSCRIBERS, 256) else host for host in hosts}


def judge(name: str, events: list[Event], rows: list[dict]) -> dict[str, str]:
    """Return what is wrong for each event, and for the calm times. An empty text means that all is right."""
    vantage, faults = VANTAGES[name], {}
    ends: dict[str, Any] = {r["episode"]: _seconds(r["ended"]) for r in rows if r["type"] == "episode_end"}
    pages = [
        (_seconds(r["time"]), r)
        for r in rows
        if r["type"] in ("episode_start", "episode_update") and r["severity"] == "major"
    ]
    for event in events:
        own = [(time, r) for time, r in pages if event.start - 15 <= time < event.start + LENGTH + GAP - 35]
        pages = [page for page in pages if page not in own]
        networks = {ipaddress.ip_network(host) for host in seen_hosts(name, event.hosts)}
        early = {network for time, r in own if time <= event.start + vantage.within for network in _named(r)}
        if event.name in vantage.undecidable:
            faults[event.name] = ""
        elif not event.is_flood:
            faults[event.name] = f"false page: {own[0][1]['severity_reason']}" if own else ""
        else:
            faults[event.name] = (
                "missed"
                if not own
                else "names other hosts"
                if {network for _, r in own for network in _named(r)} - networks
                else "late, or a host is not named"
                if early != networks
                else "ends early"
                if max(ends.get(r["episode"], 0) for _, r in own) < event.start + LENGTH - 15
                else "no filter"
                if not any(r["filter"] for _, r in own)
                else ""
            )
    faults["calm"] = f"{len({r['episode'] for _, r in pages})} false pages" if pages else ""
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("vantage", choices=VANTAGES)
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--judge", type=argparse.FileType(), metavar="RECORDS")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    table, events = tour(args.seed)
    if not args.judge:
        return print(*write(args.vantage, table, args.folder))
    for name, fault in judge(args.vantage, events, [json.loads(line) for line in args.judge]).items():
        print(f"{name:16}{fault or 'right'}")
    return None


if __name__ == "__main__":
    main()
