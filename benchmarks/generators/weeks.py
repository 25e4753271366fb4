"""Three synthetic weeks of a network's flow records, with things that recur and things that happen once.

    # Writes nfdump's CSV, and prints what was planted as JSON lines:
    python -m benchmarks.generators.weeks weeks.csv --seed 1
    netdensest replay weeks.csv --window 60s --state-dir state

The network is that of `vantage`. Its days have other visitors than its evenings, and its weekends are quieter.
"""

import argparse
import ipaddress
import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from benchmarks.generators.expand import EPOCH, TCP
from benchmarks.generators.vantage import OWN, SUBSCRIBERS, UDP, WEB, outsiders, talks, write_csv, zipf

HOUR, DAY, DAYS = 3600, 86400, 22  # the first day is a Wednesday
FLOW_SECONDS, FLOWS_PER_SECOND = 300, 0.2


class Planted(NamedTuple):
    """Traffic that is added or taken away. A field of its selector is None if it takes any value."""

    name: str
    source: str | None
    target: str | None
    service: str | None
    times: list[tuple[int, int]]
    rhythm: str | None = None
    is_loss: bool = False


def prefix(address: Any, length: int = 32) -> str:
    return str(ipaddress.ip_network((int(address), length), strict=False)).removesuffix("/32")


def fetches(
    rng: Generator,
    start: np.ndarray,
    client: ArrayLike,
    server: ArrayLike,
    protocol: int,
    port: int,
    bits: ArrayLike,
) -> np.ndarray:
    """Each server sends so many bits a second for five minutes, and its client acknowledges them."""
    down = np.asarray(bits) * FLOW_SECONDS / 8 / 1400
    return talks(rng, start, FLOW_SECONDS, client, server, protocol, port, down / 3, down, (60, 1400))


def background(rng: Generator, cache: int) -> np.ndarray:
    start = DAYS * DAY * rng.random(int(DAYS * DAY * FLOWS_PER_SECOND))
    hour, is_weekend = start / HOUR % 24, (start // DAY + 2) % 7 >= 5
    bits = (
        rng.lognormal(15, 0.7, len(start))
        * (1 + 0.6 * np.sin((hour - 10) / 24 * 2 * np.pi))
        * np.where(is_weekend, 0.7, 1)
    )
    is_work = (rng.random(len(start)) < 0.8) == ((hour > 8) & (hour < 18) & ~is_weekend)
    outside = np.where(is_work, *(zipf(rng, outsiders(rng, 3000), len(start), 0.8) for _ in range(2)))
    is_visit, is_cached = (rng.random(len(start)) < share for share in (0.35, 0.3))
    user, web = (
        zipf(rng, SUBSCRIBERS + rng.permutation(500), len(start), 0.5),
        zipf(rng, WEB + np.arange(30), len(start)),
    )
    site = np.where(is_cached, cache + rng.integers(1, 40, len(start)), outside)
    return fetches(
        rng, start, np.where(is_visit, outside, user), np.where(is_visit, web, site), TCP, 443, bits
    )


def plant(
    rng: Generator,
    times: list[tuple[int, int]],
    count: int,
    client: ArrayLike,
    server: ArrayLike,
    protocol: int,
    port: int,
    bits: float,
) -> np.ndarray:
    """`count` conversations at a time, between the hosts given, which carry so many bits a second together."""
    start = np.repeat(np.concatenate([np.arange(*each, FLOW_SECONDS) for each in times]), count)
    client, server = (rng.choice(np.atleast_1d(hosts), len(start)) for hosts in (client, server))
    return fetches(rng, start, client, server, protocol, port, bits / count)


def weeks(seed: int) -> tuple[np.ndarray, list[Planted]]:
    rng = np.random.default_rng(seed)
    cache, mirror, store, vault = outsiders(rng, 4) // 256 * 256
    files, user, stream = (
        OWN + rng.integers(100, 200),
        SUBSCRIBERS + rng.integers(500),
        OWN + rng.integers(300, 400),
    )
    weekly = [
        (day * DAY + 2 * HOUR, day * DAY + 2 * HOUR + 2400) for day in range(int(rng.integers(1, 7)), DAYS, 7)
    ]
    nightly = [(day * DAY + 4 * HOUR, day * DAY + 4 * HOUR + 1200) for day in range(DAYS)]
    once, show, outage = (
        [(day * DAY + hour * HOUR, day * DAY + hour * HOUR + 1800)]
        for day, hour in ((20, 14), (19, 20), (21, 11))
    )
    table = np.concatenate([
        background(rng, cache),
        plant(rng, weekly, 1, vault + 9, files, TCP, 873, 100e6),
        plant(rng, nightly, 60, SUBSCRIBERS + np.arange(500), mirror + np.arange(1, 30), TCP, 80, 60e6),
        plant(rng, once, 8, user, store + np.arange(1, 9), TCP, 443, 500e6),
        plant(rng, show, 200, outsiders(rng, 2000), stream, UDP, 8443, 150e6),
    ])  # fmt: skip
    is_cache = (table["src"] // 256 == cache // 256) | (table["dst"] // 256 == cache // 256)
    table = table[
        ~(is_cache & (table["start"] + FLOW_SECONDS > outage[0][0]) & (table["start"] < outage[0][1]))
    ]
    return table[np.argsort(table["start"], kind="stable")], [
        Planted("a weekly backup", prefix(files), prefix(vault + 9), "tcp/873", weekly, "weekly"),
        Planted("nightly updates from one network", prefix(mirror, 24), None, "tcp/80", nightly, "daily"),
        Planted("one subscriber fills the link", prefix(store, 24), prefix(user), "tcp/443", once),
        Planted("a live stream", prefix(stream), None, "udp/8443", show),
        Planted("a cache is unreachable", prefix(cache, 24), None, None, outage, is_loss=True),
    ]


def iso(time: float) -> str:
    return f"{datetime.fromtimestamp(EPOCH + time, UTC):%Y-%m-%dT%H:%M}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    flows, planted = weeks(args.seed)
    write_csv(flows, args.file)
    for each in planted:
        print(
            json.dumps(
                each._asdict() | {"times": [f"{iso(since)}..{iso(until)}" for since, until in each.times]}
            )
        )
