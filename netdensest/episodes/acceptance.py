"""The traffic that has been accepted as normal, by a user or because it lasted for `accept_after`."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.describe.groups import hosts
from netdensest.describe.shape import main_vector
from netdensest.detect.floods.keys import TO_HOST, FloodKey
from netdensest.episodes.constants import ACCEPTED_RATE_FACTOR, MAX_PAST_EPISODES
from netdensest.episodes.same_traffic import has_keys


@dataclass
class PastTraffic:
    """The keys and the peak rate of an episode that has ended."""

    number: int
    keys: list[FloodKey]
    packets_per_second: float
    accepted_until: float = 0.0  # in seconds of traffic


@dataclass
class Acceptances:
    """The latest episodes, any of which a user may still accept, and the accepted ones."""

    past: list[PastTraffic] = field(default_factory=list)

    def remember(self, number: int, keys: list[FloodKey], own: np.ndarray, packets_per_second: float) -> None:
        """Keep an episode that has ended. Without keys, the target and vector of most of its packets serve."""
        if not keys and len(own):
            # The median is the majority's target, if there is one.
            median = np.argsort(hosts(own, "target"))[len(own) // 2]
            keys = [FloodKey.of(own[median:], TO_HOST, main_vector(own))]
        self.past.append(PastTraffic(number, keys, packets_per_second))
        if len(self.past) > MAX_PAST_EPISODES:
            self.past.remove(min(self.past, key=lambda traffic: traffic.accepted_until))

    def accept(self, number: int, until: float) -> None:
        for traffic in self.past:
            if traffic.number == number:
                traffic.accepted_until = until

    def covering(self, own: np.ndarray, packets_per_second: float, now: float) -> int | None:
        """Return the number of an accepted episode with most of these packets' keys, and not far less traffic."""
        for traffic in self.past:
            is_small_enough = packets_per_second <= ACCEPTED_RATE_FACTOR * traffic.packets_per_second
            if now < traffic.accepted_until and is_small_enough and has_keys(own, traffic.keys):
                return traffic.number
        return None
