"""Small scenes at the edge of a hosting network, 198.18.0.0/16 and 2001:db8:1::/48. All addresses are made up.

    python -m benchmarks.generators.scenes NAME --seed N > x.pcap

A scene's docstring gives the right result. The seed changes addresses and times. An event begins 60 to 70 s in,
unless the code says otherwise. Scenes whose names begin with `sflow` are for `replay --flows`.
"""

import argparse
import struct
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

EPOCH = 1_700_000_000
OWN = 0xC6120000  # 198.18.0.0
OWN6 = 0x20010DB8_0001_0000
TCP, UDP = 6, 17
SYN, RST, ACK = 2, 4, 16
SNAP = 74
PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
PACKET = np.dtype(  # `src6` and `dst6` are the upper halves of IPv6 addresses, and 0 for IPv4
    [("time", "f8"), ("src6", "u8"), ("src", "u8"), ("dst6", "u8"), ("dst", "u8"), ("protocol", "u1"),
     ("sport", "u2"), ("dport", "u2"), ("flags", "u1"), ("size", "u2")]
)  # fmt: skip
SCENES: dict[str, Callable[[Generator], bytes]] = {}


def scene(make: Callable[[Generator], bytes]) -> Callable[[Generator], bytes]:
    SCENES[make.__name__] = make
    return make


# Traffic


def outsiders(rng: Generator, count: int) -> np.ndarray:
    return rng.integers(11 << 24, 126 << 24, count)


def ports(rng: Generator, count: int) -> np.ndarray:
    return rng.integers(32768, 61000, count)


def stream(rng: Generator, start: float, seconds: float, rate: float, **fields: ArrayLike) -> np.ndarray:
    """Packets at random times. Each field is drawn from the values given; ports that are not given are random."""
    out = np.zeros(int(seconds * rate), PACKET)
    out["time"] = start + seconds * rng.random(len(out))
    out["sport"], out["dport"], out["size"] = ports(rng, len(out)), ports(rng, len(out)), SNAP
    for name, values in fields.items():
        out[name] = rng.choice(np.atleast_1d(values), len(out))
    return out


def answers(packets: np.ndarray, **fields: int) -> np.ndarray:
    out = packets.copy()
    out["time"] += 0.001
    for one, other in ("src", "dst"), ("src6", "dst6"), ("sport", "dport"):
        out[one], out[other] = packets[other], packets[one]
    for name, value in fields.items():
        out[name] = value
    return out


def inbound(rng: Generator, seconds: float, rate: int = 6000) -> np.ndarray:
    """Calm traffic to 198.18.0.0/22 from peers with Zipf-like rates, who come and go: web, QUIC and a little DNS."""
    peers, count = 2 * rate // 3, int(seconds * rate)
    weight, popularity = np.arange(5.0, peers + 5) ** -0.8, np.arange(3.0, 303) ** -1
    hosts = OWN + rng.choice(np.arange(1, 1023), 300, replace=False)
    who = rng.choice(peers, count, p=weight / weight.sum())
    out = np.zeros(count, PACKET)
    out["time"] = seconds * rng.random(count)
    life = np.exp(rng.uniform(np.log(20), np.log(1e5), peers))
    turn = (out["time"] / life[who] + rng.random(peers)[who]).astype(np.int64)
    out["src"] = (11 << 24) + (outsiders(rng, peers)[who] + turn * 982_451_653) % (115 << 24)
    out["dst"] = rng.choice(hosts, peers, p=popularity / popularity.sum())[who]
    kind, port = rng.choice(4, peers, p=[0.55, 0.25, 0.15, 0.05])[who], ports(rng, peers)[who]
    out["protocol"] = np.array([TCP, TCP, UDP, UDP])[kind]
    out["sport"] = np.choose(kind, [port, 443, 443, 53])
    out["dport"] = np.where(kind == 0, 443, port)
    out["size"] = np.array([90, 1400, 1280, 180])[kind]
    out["flags"] = np.where((kind == 0) & (rng.random(count) < 0.03), SYN, ACK) * (kind < 2)
    return out


def both_ways(rng: Generator, seconds: float, rate: int = 4000) -> np.ndarray:
    """The same on a mirror port, with what the hosts send back."""
    came = inbound(rng, seconds, rate)
    went = answers(came[rng.random(len(came)) < 0.6])
    went["size"] = np.where(went["size"] < 100, 1400, 80)
    went["flags"] |= (went["flags"] == SYN) * np.uint8(ACK)
    return np.concatenate([came, went])


def busy_host(packets: np.ndarray, rank: int) -> int:
    """The own host that is sent the most, the second most, and so on."""
    hosts, counts = np.unique(packets["dst"][packets["dst"] >> 16 == OWN >> 16], return_counts=True)
    return int(hosts[np.argsort(-counts)[rank]])


# Files


def _put(rows: np.ndarray, at: int, kind: str, values: ArrayLike) -> None:
    column = np.broadcast_to(values, len(rows)).astype(kind)
    rows[:, at : at + column.itemsize] = column.view("u1").reshape(-1, column.itemsize)


def _frames(p: np.ndarray) -> np.ndarray:
    """The first SNAP bytes of each Ethernet frame."""
    four, six, above = (np.zeros((len(p), width), "u1") for width in (SNAP, SNAP, 20))
    is_six, is_tcp = p["src6"] > 0, p["protocol"] == TCP
    _put(above, 0, ">u2", p["sport"])
    _put(above, 2, ">u2", p["dport"])
    _put(above, 4, ">u2", p["size"] - np.where(is_six, 54, 34))
    _put(above, 12, ">u2", is_tcp * (0x5000 + p["flags"].astype(int)))
    for at, kind, values in (
        (12, ">u4", 0x08004500), (16, ">u2", p["size"] - 14), (22, "u1", 60),
        (23, "u1", p["protocol"]), (26, ">u4", p["src"]), (30, ">u4", p["dst"]),
    ):  # fmt: skip
        _put(four, at, kind, values)
    for at, kind, values in (
        (12, ">u4", 0x86DD6000), (18, ">u2", p["size"] - 54), (20, "u1", p["protocol"]), (21, "u1", 60),
        (22, ">u8", p["src6"]), (30, ">u8", p["src"]), (38, ">u8", p["dst6"]), (46, ">u8", p["dst"]),
    ):  # fmt: skip
        _put(six, at, kind, values)
    four[:, 34:54] = six[:, 54:] = above
    four[is_six] = six[is_six]
    return four


def _in_order(*parts: np.ndarray) -> np.ndarray:
    packets = np.concatenate(parts)
    return packets[np.argsort(packets["time"], kind="stable")]


def _file(times: np.ndarray, frames: np.ndarray, sizes: ArrayLike) -> bytes:
    heads = np.zeros((len(times), 16), "u1")
    for at, values in enumerate((EPOCH + times // 1, times % 1 * 1e6, frames.shape[1], sizes)):
        _put(heads, 4 * at, "<u4", values)
    return PCAP_HEADER + np.hstack([heads, frames])[np.argsort(times, kind="stable")].tobytes()


def pcap(*parts: np.ndarray) -> bytes:
    packets = _in_order(*parts)
    return _file(packets["time"], _frames(packets), packets["size"])


def _words(count: int, *columns: ArrayLike) -> np.ndarray:
    return np.stack([np.broadcast_to(c, count).astype(np.int64) for c in columns], 1).astype(">u4").view("u1")


def _exports(times: np.ndarray, exporters: ArrayLike, port: int, payloads: np.ndarray) -> bytes:
    outer = np.zeros(len(times), PACKET)
    outer["src"], outer["dst"], outer["protocol"] = exporters, 0xC00002FA, UDP
    outer["sport"], outer["dport"], outer["size"] = 50000, port, 42 + payloads.shape[1]
    return _file(times, np.hstack([_frames(outer)[:, :42], payloads]), outer["size"])


def sflow(*agents: tuple[np.ndarray, Callable[[np.ndarray], ArrayLike]]) -> bytes:
    """From 192.0.2.1 and up. Each agent has its sampled packets, and its sampling rate as a function of time."""
    made = []
    for number, (packets, rate) in enumerate(agents):
        p = _in_order(packets)[: len(packets) // 8 * 8]
        count, times, agent = len(p), p["time"][7::8], 0xC0000201 + number
        rates = np.broadcast_to(rate(p["time"]), count)
        sample = 1, 132, np.arange(count), 1, rates, np.cumsum(rates), 0, 1, 2, 1
        heads = _words(count, *sample, 1, 92, 1, p["size"] + 4, 4, SNAP)
        samples = np.hstack([heads, _frames(p), np.zeros((count, 2), "u1")]).reshape(len(times), -1)
        top = _words(len(times), 5, 1, agent, 0, np.arange(len(times)), times * 1000, 8)
        made.append((times, np.full(len(times), agent), np.hstack([top, samples])))
    times, exporters, payloads = map(np.concatenate, zip(*made, strict=False))
    return _exports(times, exporters, 6343, payloads)


# Scenes


def onset(rng: Generator) -> float:
    return rng.uniform(60, 70)


def reflection(
    rng: Generator, start: float, seconds: float, rate: float, port: int, dst: ArrayLike
) -> np.ndarray:
    return stream(
        rng, start, seconds, rate, src=outsiders(rng, 400), dst=dst, protocol=UDP, sport=port, size=482
    )


@scene
def long_attack(rng: Generator) -> bytes:
    """One major episode of 35 minutes: not called over while the reflection goes on, and no loss when it stops."""
    calm = inbound(rng, 2700, 600)
    return pcap(calm, reflection(rng, 240 + onset(rng), 2100, 400, 123, busy_host(calm, 30)))


@scene
def attack_in_a_break(rng: Generator) -> bytes:
    """The reflection that began in a gap of 30 s is a major episode soon after the gap; its end is no loss."""
    calm, start = inbound(rng, 190), onset(rng)
    packets = np.concatenate([calm, reflection(rng, start + 10, 80, 6000, 123, busy_host(calm, 30))])
    return pcap(packets[(packets["time"] < start) | (packets["time"] > start + 30)])


@scene
def second_target(rng: Generator) -> bytes:
    """The reflection at a second host, 40 s into a spoofed flood, is announced within seconds, with its filter."""
    calm, start = inbound(rng, 170), onset(rng)
    spoofed, target = outsiders(rng, 10**6), busy_host(calm, 30)
    first = stream(rng, start, 80, 3000, src=spoofed, dst=target, protocol=TCP, dport=80, flags=SYN)
    return pcap(calm, first, reflection(rng, start + 40, 40, 3000, 123, busy_host(calm, 50)))


@scene
def moving_target(rng: Generator) -> bytes:
    """When the bots turn to another host and service at ten times the rate, that is announced within seconds."""
    calm, start, bots = inbound(rng, 190), onset(rng), outsiders(rng, 500)
    first = stream(
        rng, start, 60, 1000, src=bots, dst=busy_host(calm, 30), protocol=UDP, dport=27015, size=200
    )
    then = stream(
        rng, start + 60, 40, 10_000, src=bots, dst=busy_host(calm, 50), protocol=TCP, dport=80, flags=SYN
    )
    return pcap(calm, first, then)


@scene
def outbound_scan(rng: Generator) -> bytes:
    """The own host that sends 2,000 SYNs a second is the source; it is not the target of those who refuse them."""
    calm = both_ways(rng, 130)
    start, host, anywhere = onset(rng), busy_host(calm, 20), outsiders(rng, 10**6)
    probes = stream(rng, start, 40, 2000, src=host, dst=anywhere, protocol=TCP, dport=22, flags=SYN)
    return pcap(calm, probes, answers(probes[::10], flags=RST | ACK))


@scene
def own_reflector(rng: Generator) -> bytes:
    """An own host answers forged queries with 17 Mbit/s: the episode says so, and the /24 is its victim."""
    calm = both_ways(rng, 130)
    start, victims = onset(rng), outsiders(rng, 1) // 256 * 256 + np.arange(256)
    asks = stream(rng, start, 40, 1500, src=victims, dst=busy_host(calm, 20), protocol=UDP, dport=53, size=80)
    return pcap(calm, asks, answers(asks, size=1400))


@scene
def small_service(rng: Generator) -> bytes:
    """The filter spares the target's own players, whose packets are shorter, or says that it cuts them all off."""
    calm, server = inbound(rng, 130, 12000), OWN + 1024 + rng.integers(1, 255)
    ends: dict[str, Any] = {"dst": server, "protocol": UDP, "dport": 8303}
    players = stream(rng, 0, 130, 6, src=outsiders(rng, 3), size=np.arange(80, 200), **ends)
    return pcap(calm, players, stream(rng, onset(rng), 40, 4000, src=outsiders(rng, 10**6), size=600, **ends))


@scene
def outbound_flood(rng: Generator) -> bytes:
    """One own host floods at 50 times its usual rate: the filter takes the flood, and spares the host's HTTPS."""
    calm = both_ways(rng, 130)
    host = busy_host(calm, 20)
    rate = 50 * ((calm["src"] == host).sum() / 130)
    flood = stream(
        rng, onset(rng), 40, rate, src=host, dst=outsiders(rng, 1), protocol=UDP, dport=80, size=1000
    )
    return pcap(calm, flood)


@scene
def flood_by_bits(rng: Generator) -> bytes:
    """Twelve reflectors triple the link's bits with 12% of its packets: major, 9.7 Mbit/s, a filter on port 11211."""
    calm = inbound(rng, 130)
    calm["size"] = 90
    start, servers, target = onset(rng), outsiders(rng, 12), busy_host(calm, 30)
    return pcap(
        calm, stream(rng, start, 40, 800, src=servers, dst=target, protocol=UDP, sport=11211, size=1514)
    )


@scene
def water_torture(rng: Generator) -> bytes:
    """A name server's usual resolvers ask 21 times as much for 40 s: one episode, which ends then; no loss."""
    ends: dict[str, Any] = {
        "src": outsiders(rng, 300),
        "dst": OWN + 1077,
        "protocol": UDP,
        "dport": 53,
        "size": np.arange(80, 120),
    }
    return pcap(
        inbound(rng, 130), stream(rng, 0, 130, 300, **ends), stream(rng, onset(rng), 40, 6000, **ends)
    )


@scene
def pulses(rng: Generator) -> bytes:
    """The same reflectors hit the same host for 15 s in every minute, eight times: people are told once or twice."""
    calm, start = inbound(rng, 600, 1500), onset(rng)
    flood = reflection(rng, start, 480, 3000, 123, busy_host(calm, 30))
    return pcap(calm, flood[(flood["time"] - start) % 60 < 15])


@scene
def carpet_scattered(rng: Generator) -> bytes:
    """The targets are the 40 scattered /24s, or their number; never a wide prefix that merely holds them."""
    prefixes = (130 << 24) + (rng.choice(1 << 22, 40, replace=False) << 8)
    targets = (prefixes[:, None] + np.arange(256)).ravel()
    return pcap(inbound(rng, 130), reflection(rng, onset(rng), 40, 4000, 123, targets))


@scene
def rotating_ipv6(rng: Generator) -> bytes:
    """The flood comes from one /64: the block list is that one prefix, not thousands of its addresses."""
    calm = inbound(rng, 130)
    calm["src6"], calm["dst6"], calm["dst"] = 0x3FFF << 48 | calm["src"] << 12, OWN6, calm["dst"] - OWN
    start, prefix = onset(rng), 0x20010DB8_BAD0_0000 + rng.integers(1 << 16)
    addresses = rng.integers(1, 1 << 64, 10**6, dtype=np.uint64)
    ends: dict[str, Any] = {"src6": prefix, "src": addresses, "dst6": OWN6, "dst": rng.choice(calm["dst"])}
    return pcap(calm, stream(rng, start, 40, 3000, **ends, protocol=TCP, dport=443, flags=SYN))


@scene
def quic_download(rng: Generator) -> bytes:
    """One host fetches from three servers and acknowledges it: minor at most, and the host is on no block list."""
    calm = both_ways(rng, 130)
    start, servers, host = onset(rng), outsiders(rng, 1) + np.arange(3), busy_host(calm, 40)
    data = stream(
        rng, start, 30, 3000, src=servers, dst=host, protocol=UDP, sport=443, dport=ports(rng, 1), size=1280
    )
    return pcap(calm, data, answers(data[::8], size=80))


@scene
def reroute(rng: Generator) -> bytes:
    """Another /22's ordinary traffic takes this link for 40 s: no filter or block list that would cut it off."""
    moved = inbound(rng, 130, 3000)
    moved["dst"] += 4096
    start = onset(rng)
    return pcap(inbound(rng, 130), moved[(moved["time"] > start) & (moved["time"] < start + 40)])


@scene
def sflow_backoff(rng: Generator) -> bytes:
    """Calm traffic, while the switch samples 1 in 8,000 for 80 s instead of 1 in 1,000, and says so: no episode."""
    calm, start = inbound(rng, 240), onset(rng)

    def rate(time: np.ndarray) -> np.ndarray:
        return np.where((time > start) & (time < start + 80), 8000, 1000)

    return sflow((calm[rng.random(len(calm)) < 1000 / rate(calm["time"])], rate))


@scene
def sflow_two_hops(rng: Generator) -> bytes:
    """Two switches in a row sample one flood of 2 million packets a second: that rate, or a warning of doubling."""
    calm = inbound(rng, 130)
    both = np.concatenate([calm, reflection(rng, onset(rng), 40, 4000, 123, busy_host(calm, 30))])
    is_first = rng.random(len(both)) < 0.5
    return sflow((both[is_first], lambda _: 1000), (both[~is_first], lambda _: 1000))


def main() -> None:
    listing = "\n".join(f"{name}: {make.__doc__}" for name, make in SCENES.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("name", choices=SCENES, metavar="NAME")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    sys.stdout.buffer.write(SCENES[args.name](np.random.default_rng(args.seed)))


if __name__ == "__main__":
    main()
