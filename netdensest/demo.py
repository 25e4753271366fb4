"""Makes the synthetic flow log of `netdensest demo`: two weeks of a small hosting company's link.

Visitors fetch from three web servers, more of them by day. A backup leaves every Tuesday at 02:00. The same NTP servers
are turned on a web server twice: on a Thursday, and on the last Tuesday.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import ArrayLike

FLOW_LENGTH = np.timedelta64(10, "m")
START, END = np.datetime64("2026-03-02T06:00"), np.datetime64("2026-03-17T06:00")
BACKUPS = np.arange(np.datetime64("2026-03-03T02:00"), END, np.timedelta64(7, "D"))
ATTACKS = np.array(["2026-03-12T15:00", "2026-03-17T04:00"], "M8[m]")
BACKUP_FLOWS, ATTACK_FLOWS = 4, 3  # one after the other, from each sender
VISITS, REFLECTORS = 24, 90  # at a time
WEB_SERVERS = np.array(["192.0.2.5", "192.0.2.6", "192.0.2.7"])
FULL_PACKET_BYTES, ACK_BYTES, NTP_REPLY_BYTES = 1400, 60, 468


def write_demo_log(path: Path) -> None:
    """Write the flows as nfdump's CSV."""
    rng = np.random.default_rng(0)
    backups = _following(BACKUPS, BACKUP_FLOWS)
    parts = [
        *_visits(rng),
        *_downloads(rng, backups, "198.51.100.9", "192.0.2.50", 873, 100e6),
        _reflections(rng),
    ]
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    table = pa.concat_tables(parts).sort_by("ts")
    with path.open("wb") as file:
        file.write(",".join(table.column_names).encode() + b"\n")
        pyarrow.csv.write_csv(table, file, options)


def _visits(rng: np.random.Generator) -> list[pa.Table]:
    start = np.repeat(np.arange(START, END, FLOW_LENGTH), VISITS)
    rank, day = np.arange(len(start)) % VISITS, start.astype("M8[D]")
    hour = (start - day) / np.timedelta64(1, "h")
    is_from_office = np.is_busday(day) & (hour > 8) & (hour < 18) & (rank % 2 == 0)
    visitors = np.char.add("203.0.113.", (1 + rank + VISITS * is_from_office).astype(str))
    bits = 20e6 / (rank + 2) * rng.lognormal(0, 0.3, len(start)) * (1 + 0.6 * np.sin((hour - 9) / 12 * np.pi))
    return _downloads(rng, start, visitors, WEB_SERVERS[rank % len(WEB_SERVERS)], 443, bits)


def _reflections(rng: np.random.Generator) -> pa.Table:
    start = np.repeat(_following(ATTACKS, ATTACK_FLOWS), REFLECTORS)
    servers = np.resize(
        [f"198.18.{number * 7 % 200}.{number + 3}" for number in range(REFLECTORS)], len(start)
    )
    rates = 700 * rng.lognormal(0, 0.3, len(start))
    return _flows(
        start, "UDP", (servers, 123), (WEB_SERVERS[0], _high_ports(rng, start)), rates, NTP_REPLY_BYTES
    )


def _downloads(
    rng: np.random.Generator,
    start: np.ndarray,
    clients: ArrayLike,
    servers: ArrayLike,
    port: int,
    bits: ArrayLike,
) -> list[pa.Table]:
    """Each server sends so many bits a second, and its client acknowledges every third packet."""
    client, server = (clients, _high_ports(rng, start)), (servers, port)
    rates = np.divide(bits, 8 * FULL_PACKET_BYTES)
    return [
        _flows(start, "TCP", client, server, rates / 3, ACK_BYTES),
        _flows(start, "TCP", server, client, rates, FULL_PACKET_BYTES),
    ]


def _flows(
    start: np.ndarray,
    protocol: str,
    source: tuple[ArrayLike, ArrayLike],
    target: tuple[ArrayLike, ArrayLike],
    packets_per_second: np.ndarray,
    packet_bytes: int,
) -> pa.Table:
    """`source` and `target` are addresses and ports."""
    packets = (packets_per_second * (FLOW_LENGTH / np.timedelta64(1, "s"))).astype(int)
    columns = {
        "ts": np.datetime_as_string(start, "s", "UTC"),
        "te": np.datetime_as_string(start + FLOW_LENGTH, "s", "UTC"),
        **dict(zip(("sa", "sp", "da", "dp"), (*source, *target), strict=True)),
        "pr": protocol,
        "flg": "...A..S." if protocol == "TCP" else "........",
        "ipkt": packets,
        "ibyt": packets * packet_bytes,
    }
    return pa.table({name: np.broadcast_to(values, len(start)) for name, values in columns.items()})


def _following(times: np.ndarray, count: int) -> np.ndarray:
    """Return the starts of `count` flows in a row from each of the times."""
    return (times[:, None] + np.arange(count) * FLOW_LENGTH).ravel()


def _high_ports(rng: np.random.Generator, start: np.ndarray) -> np.ndarray:
    return rng.integers(32_768, 61_000, len(start))
