"""The highest rate that an episode has kept up for a second."""

from dataclasses import dataclass

SPAN = 1.0  # seconds; the peak of single windows would mostly be chance


@dataclass
class Crest:
    highest: float = 0.0
    packets: float = 0.0  # of the span that is being gathered
    seconds: float = 0.0

    def note(self, packets: float, seconds: float) -> None:
        self.packets, self.seconds = self.packets + packets, self.seconds + seconds
        if self.seconds >= SPAN:
            self.highest = max(self.highest, self.packets / self.seconds)
            self.packets = 0.0
            self.seconds = 0.0
