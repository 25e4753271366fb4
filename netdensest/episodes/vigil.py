"""Whether an episode's own traffic is still there. Its sources decide that, so drift in the rest does not matter."""

import math
from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.tuning import CONFIRMING, FOLLOWED_DOUBT, LEAST_READINGS, LEAST_SHARE

PROOF = 4.0  # sources
RISING, FALLING = 32, 256  # windows in which a level follows


@dataclass
class Vigil:
    """A cumulative sum (Page, 1954): after a lull, it takes more than a stray packet to count as back."""

    debt: float = 0.0

    def sees(self, surplus: float, proof: float = PROOF) -> bool:
        self.debt = min(max(self.debt - surplus, 0.0), proof)
        return surplus > 0 and self.debt == 0


@dataclass
class Presence(Vigil):
    """Of the sources that are blamed. Square roots keep one bystander's download from counting for much."""

    level: float = 0.0

    def sees_packets(self, packets: np.ndarray, votes: np.ndarray, doubt: float) -> bool:
        weight = float(np.sqrt(np.maximum(packets, 0)) @ votes)
        is_there = self.sees(weight - self.level * 2 * (doubt + LEAST_SHARE))
        if is_there:
            self.level += (weight - self.level) / (
                1 if not self.level else RISING if weight > self.level else FALLING
            )
        return is_there

    def rescale(self, old: float, new: float) -> None:
        """The same traffic weighs otherwise under a new blame. An old one that lacked most sources says little."""
        self.level = min(self.level * new / old, max(self.level, new)) if old else 0.0


@dataclass
class Inflow(Vigil):
    """Of new sources, which is all that a flood of spoofed addresses shows."""

    usual: float = 0.0  # arrivals a second
    excess: float = 0.0  # at the alarm
    seen_at: float = 0.0  # seconds of traffic
    lately: list[float] = field(default_factory=list)  # beyond the usual, in the episode's last windows

    def sees_arrivals(self, arrivals: int, seconds: float) -> bool:
        usual, bar = self.usual * seconds, FOLLOWED_DOUBT * self.excess * seconds
        return self.sees(arrivals - usual - bar, PROOF * (1 + usual / bar))

    def note(self, arrivals: int, seconds: float) -> None:
        self.lately = [*self.lately[1 - LEAST_READINGS :], arrivals - self.usual * seconds]

    def explained(self, arrivals: int) -> int:
        """How many of them this crowd could have brought. The very last windows may be the start of another."""
        lately = max(self.lately[:-CONFIRMING] or self.lately, default=0)
        return min(arrivals, max(math.ceil(2 * lately), 0))
