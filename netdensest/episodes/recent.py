"""The last windows, in which an alarm's onset and its first evidence are found."""

from dataclasses import dataclass, field

import numpy as np

from netdensest.episodes.tuning import MOST_READINGS, SETTLING
from netdensest.windows.blocks import Block

MOST_SOURCES = 400_000


@dataclass(slots=True)
class Sighting:
    """A window, and what the roster said of it."""

    block: Block
    now: float  # its end, in seconds of traffic
    seconds: float  # since the last one's end
    since: np.ndarray  # for each source
    arrivals: int
    stayers: int
    novelty: float


@dataclass
class Recent:
    sightings: list[Sighting] = field(default_factory=list)
    sources: int = 0

    def add(self, sighting: Sighting, room: float = 1) -> None:
        self.sightings.append(sighting)
        self.sources += len(sighting.since)
        while len(self.sightings) > (SETTLING if self.sources > MOST_SOURCES * room else MOST_READINGS):
            self.sources -= len(self.sightings.pop(0).since)

    def reaches(self, time: float) -> bool:
        return self.sightings[0].now - self.sightings[0].seconds <= time

    def last(self, seconds: float) -> list[Sighting]:
        """Those of so many seconds, and the few before."""
        within = sum(sighting.now > self.sightings[-1].now - seconds for sighting in self.sightings)
        return self.sightings[-within - SETTLING :]


def onset(excess: np.ndarray, seconds: np.ndarray) -> int:
    """The window at which a step up is likeliest: from there on, the excess is most above half its rate."""
    remaining, remaining_seconds = np.cumsum(excess[::-1])[::-1], np.cumsum(seconds[::-1])[::-1]
    first = 0
    for _ in range(2):  # the first guess gives the rate
        first = int(
            np.argmax(remaining - remaining[first] / remaining_seconds[first] / 2 * remaining_seconds)
        )
    return first
