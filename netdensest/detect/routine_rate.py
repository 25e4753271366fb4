"""The rate that single senders reach on a link as a matter of course.

On an office link some host starts a large transfer every few minutes, and reporting each would bury the rest. On a
factory link one host that keeps misbehaving is news each time. So a rate becomes routine only when several
unrelated senders have reached it in minor episodes.
"""

from dataclasses import dataclass, field

import numpy as np

from netdensest.detect.constants import ROUTINE_FACTOR, ROUTINE_SENDERS


@dataclass
class HeavySender:
    """The sources of one or more minor episodes, and the highest rate of those."""

    keys: np.ndarray
    packets_per_second: float


@dataclass
class RoutineRate:
    """The fastest few senders of minor episodes, the fastest first."""

    senders: list[HeavySender] = field(default_factory=list)

    @property
    def packets_per_second(self) -> float:
        """The rate up to which a heavy sender is not reported."""
        return (
            ROUTINE_FACTOR * self.senders[-1].packets_per_second
            if len(self.senders) == ROUTINE_SENDERS
            else 0.0
        )

    def learn(self, keys: np.ndarray, packets_per_second: float) -> None:
        """Add a minor episode. Episodes that share a source count as one sender."""
        unrelated = []
        for sender in self.senders:
            if np.isin(keys, sender.keys).any():
                packets_per_second = max(packets_per_second, sender.packets_per_second)
            else:
                unrelated.append(sender)
        senders = [*unrelated, HeavySender(keys, packets_per_second)]
        self.senders = sorted(senders, key=lambda sender: -sender.packets_per_second)[:ROUTINE_SENDERS]

    def decay(self, factor: float) -> None:
        for sender in self.senders:
            sender.packets_per_second *= factor
