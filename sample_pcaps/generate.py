"""Makes the synthetic captures in this folder: `python sample_pcaps/generate.py [FOLDER]`."""

import lzma
import sys
from collections.abc import Iterator
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np

from netdensest.capture.synthetic import WIDTH, write_pcap
from netdensest.settings.units import SECOND

PACKETS = 400  # a window, in ordinary traffic
BACKUPS = [(40, 52), (105, 117)]  # seconds from the start
ATTACKS = [(72, 84), (140, 152)]


def hosts(first: str, count: int, spread: int, rng: np.random.Generator) -> np.ndarray:
    return (int(IPv4Address(first)) + rng.choice(spread, count, replace=False)).astype(np.uint32)


def reflection(rng: np.random.Generator, packets: int) -> np.ndarray:
    """Answers from the same 90 open servers, in two networks, every time."""
    fixed = np.random.default_rng(1)
    servers = np.append(hosts("203.0.113.1", 60, 250, fixed), hosts("198.51.100.1", 30, 250, fixed))
    return rng.choice(servers, packets)


def office(seconds: int, *, eventful: bool) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    clients = hosts("10.1.0.1", 300, 4000, rng)
    popularity = 1 / np.arange(1, len(clients) + 1)
    backup_servers = hosts("10.9.0.11", 3, 3, rng)
    for window in range(seconds * SECOND // WIDTH):
        now = window * WIDTH / SECOND
        parts = [rng.choice(clients, rng.poisson(PACKETS), p=popularity / popularity.sum())]
        if eventful and any(start <= now < end for start, end in BACKUPS):
            parts.append(rng.choice(backup_servers, rng.poisson(PACKETS * 0.8), p=[0.5, 0.3, 0.2]))
        if eventful and any(start <= now < end for start, end in ATTACKS):
            parts.append(reflection(rng, rng.poisson(PACKETS * 1.6)))
        yield rng.permutation(np.concatenate(parts))


def main(folder: Path) -> None:
    rng = np.random.default_rng(2)
    captures = {
        "demo": office(170, eventful=True),
        "calm": office(45, eventful=False),
        "reflection": (reflection(rng, 500) for _ in range(12)),
    }
    for name, windows in captures.items():
        with lzma.LZMAFile(folder / f"{name}.pcap.xz", "wb") as file:
            write_pcap(file, windows)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
