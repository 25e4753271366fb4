"""Traffic to judge detectors by: real or synthetic backgrounds, and attacks mixed into them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netdensest.capture.batch import IPV4, Batch
from netdensest.capture.files import Captures
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone, spoofed, write_packets
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.windows.intake import Intake

Shape = Callable[[np.ndarray], np.ndarray]  # an attack's share of the packets, by the seconds since it began


@dataclass(frozen=True)
class Traffic:
    time: np.ndarray  # seconds since the epoch, ascending
    source: np.ndarray  # IPv4 addresses

    @classmethod
    def read(cls, path: Path) -> "Traffic":
        """An IPv6 address is folded into 32 bits."""
        batch = Batch.join(list(Captures([path]).batches(Intake(Settings()).decode)))
        folded = np.where(batch.high == IPV4, batch.low, (batch.high ^ batch.low) % np.uint64(2**32 - 5))
        order = np.argsort(batch.time, kind="stable")
        return cls(batch.time[order] / SECOND, folded[order].astype(np.uint32))

    @classmethod
    def backbone(cls, packets: int, seconds: float, seed: int) -> "Traffic":
        windows = list(map(Backbone(packets, seed).packets, range(round(seconds * SECOND / WIDTH))))
        ticks = [FIRST_TICK + i + (np.arange(len(w)) + 0.5) / len(w) * 0.99 for i, w in enumerate(windows)]
        return cls(np.concatenate(ticks) * (WIDTH / SECOND), np.concatenate(windows))

    @property
    def start(self) -> float:
        return float(self.time[0])

    @property
    def seconds(self) -> float:
        return float(self.time[-1] - self.time[0])

    def __add__(self, other: "Traffic") -> "Traffic":
        order = np.argsort(np.append(self.time, other.time), kind="stable")
        return Traffic(np.append(self.time, other.time)[order], np.append(self.source, other.source)[order])

    def where(self, wanted: np.ndarray | slice) -> "Traffic":
        return Traffic(self.time[wanted], self.source[wanted])

    def between(self, since: float, until: float) -> "Traffic":
        return self.where(slice(*np.searchsorted(self.time, [since, until])))

    def attack(
        self, senders: np.ndarray | None, share: float | Shape, since: float, seconds: float, seed: int = 0
    ) -> "Traffic":
        """Packets that would make so large a share of this traffic, each from a random one of the `senders`.

        Without senders, every packet has a fresh address.
        """
        rng, steps = np.random.default_rng(seed), np.arange(0, seconds, 0.01)
        shares = share(steps) if callable(share) else np.full(len(steps), share)
        rate = len(self.between(since, since + seconds).time) / len(steps)
        time = np.repeat(steps, rng.poisson(rate * shares / (1 - shares)))
        source = spoofed(len(time), rng) if senders is None else rng.choice(senders, len(time))
        return Traffic(since + np.sort(time + 0.01 * rng.random(len(time))), source.astype(np.uint32))

    def write(self, path: Path) -> Path:
        with path.open("wb") as file:
            write_packets(file, [((self.time * 10**6).astype(np.int64), self.source)])
        return path


def next_tick(time: float) -> float:
    return (time * SECOND // WIDTH + 1) * WIDTH / SECOND
