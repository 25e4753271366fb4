"""Synthetic traffic, for samples, benchmarks and the paper's network experiment."""

import struct
from collections.abc import Iterable
from io import BufferedIOBase

import numpy as np

from netdensest.settings.units import MILLISECOND

WIDTH = 170 * MILLISECOND
FIRST_TICK = 10_000_000_000  # 14 November 2023

_RECORD = np.dtype(
    {
        "names": ["seconds", "microseconds", "stored", "length", "headers", "source"],
        "formats": ["<u4", "<u4", "<u4", "<u4", "V42", ">u4"],
        "offsets": [0, 4, 8, 12, 16, 42],
    }
)
RECORD_SIZE = _RECORD.itemsize
_HEADERS = b"".join(
    [
        struct.pack("!6s6sH", b"\x02\0\0\0\0\x0a", b"\x02\0\0\0\0\x0b", 0x0800),  # Ethernet
        struct.pack("!BBHIBBH4x4B", 0x45, 0, 28, 0, 64, 17, 0, 192, 0, 2, 1),  # IPv4, to 192.0.2.1
        struct.pack("!4H", 9, 9, 8, 0),  # UDP
    ]
)


class Backbone:
    """A simulated link with the statistics that the paper reports for its CAIDA trace.

    Senders have power-law rates that fluctuate from window to window. Each moves to a new address at its own pace,
    so the mix drifts; 2% of the packets come from sources that are never seen again. At 100,000 packets a window
    there are about 45,000 sources, and the nearest window that is 5 s old lies about 0.36 away.
    """

    def __init__(self, packets: int = 100_000, seed: int = 0) -> None:
        rng = np.random.default_rng([seed, 1])
        self._seed, self._one_offs = seed, packets // 50
        power_law = np.arange(1, max(2, packets * 18 // 25)) ** -0.77
        self._rates = (packets - self._one_offs) * power_law / power_law.sum()
        self._moves_per_window = 1 / rng.permutation(np.geomspace(80, 1e6, len(power_law)))
        self._progress = rng.random(len(power_law))
        self._first_address, self._stride = rng.integers(1, 2**32, (2, len(power_law)))

    def packets(self, window: int) -> np.ndarray:
        """The IPv4 source of each packet of a window, in random order."""
        rng = np.random.default_rng([self._seed, 2, window])
        counts = np.floor(
            self._rates * rng.uniform(0.2, 1.8, len(self._rates)) + rng.random(len(self._rates))
        )
        moves = (self._progress + window * self._moves_per_window).astype(np.int64)
        addresses = (self._first_address + moves * self._stride).astype(np.uint32)
        return rng.permutation(np.append(addresses.repeat(counts.astype(int)), spoofed(self._one_offs, rng)))


def spoofed(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` uniformly random IPv4 addresses."""
    return rng.integers(2**32, size=count, dtype=np.uint32)


def write_pcap(file: BufferedIOBase, windows: Iterable[np.ndarray], first_tick: int = FIRST_TICK) -> None:
    """Write a pcap of consecutive 170 ms windows, each given as the IPv4 sources of its evenly spaced packets."""
    width = WIDTH // 1000
    write_packets(
        file,
        (
            (tick * width + np.linspace(0, width, len(sources), endpoint=False, dtype=int), sources)
            for tick, sources in enumerate(windows, first_tick)
        ),
    )


def write_packets(file: BufferedIOBase, runs: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    """Write a pcap of empty UDP packets, from pairs of arrays: times in microseconds, and IPv4 sources."""
    file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1))
    for time, sources in runs:
        records = np.empty(len(sources), _RECORD)
        records["seconds"], records["microseconds"] = time // 10**6, time % 10**6
        records["stored"] = records["length"] = len(_HEADERS)
        records["headers"] = _HEADERS
        records["source"] = sources
        file.write(records.view(np.uint8).data)
