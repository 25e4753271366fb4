"""The sampled headers of the latest windows. An episode takes its own packets from them, and the usual ones."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import takewhile

import numpy as np

from netdensest.capture.headers import thin_sample
from netdensest.capture.sampler import ROWS_PER_WINDOW
from netdensest.windows.windower import Window

MAX_WINDOWS = 512
FULL_WINDOWS = 24  # the latest, which keep all their rows
MIN_FULL_WINDOWS = 4  # however many watches there are
MIN_SIZE_SHARE = 1 / 16  # of the full numbers of windows and rows, likewise
MIN_NARROW_WINDOWS = 128  # that are kept however many watches there are, if they are shorter than a second
THINNED_ROWS = 64  # that an older window keeps


@dataclass(slots=True)
class HeaderSample:
    """The sampled headers and the totals of one window."""

    now: float  # the window's end, in seconds of traffic
    seconds: float  # since the last one's end
    packets: int
    bytes: int
    headers: np.ndarray
    is_calm: bool


@lru_cache(16)
def _limits(budget_share: float, is_narrow: bool) -> tuple[int, int, int]:
    """Return how many windows keep all their rows, the rows of each older one, and the most windows in all."""
    part = max(budget_share**0.5, MIN_SIZE_SHARE)
    most = max(round(MAX_WINDOWS * part), MIN_NARROW_WINDOWS if is_narrow else 0)
    return max(round(FULL_WINDOWS * part), MIN_FULL_WINDOWS), round(THINNED_ROWS * part), most


@dataclass
class HeaderBuffer:
    """A bounded list of the latest windows' samples, oldest first. All but the newest few are thinned."""

    samples: list[HeaderSample] = field(default_factory=list)

    def add(self, window: Window, now: float, seconds: float, is_calm: bool) -> None:
        self.samples.append(
            HeaderSample(now, seconds, window.sources.packets, window.bytes, window.headers, is_calm)
        )

    def trim(self, added: int, budget_share: float, *, is_narrow: bool) -> None:
        """Thin and drop samples after so many were added. Half of the buffer stays from before an episode."""
        samples, (full, rows, most) = self.samples, _limits(budget_share, is_narrow)
        # Wide windows are fewer, and keep more rows.
        widening = max(len(samples[-1].headers) // ROWS_PER_WINDOW, 1)
        rows, most = rows * widening, max(most // widening, 2 * full)
        for sample in samples[-full - added : -full]:
            if len(sample.headers) > rows:
                sample.headers = thin_sample(sample.headers, sample.packets, rows)
        while len(samples) > most:
            del samples[0 if samples[most // 2].is_calm else most // 2]

    def between(self, since: float, until: float) -> list[HeaderSample]:
        """Return the samples of the windows that end after `since` and by `until`, in seconds of traffic."""
        later = list(takewhile(lambda sample: sample.now > since, reversed(self.samples)))
        return [sample for sample in reversed(later) if sample.now <= until]

    def mark_unusual(self, since: float) -> None:
        """Keep the windows since this traffic time out of later samples of normal traffic.

        The window before them is kept out too, since it may hold an episode's first few packets.
        """
        for sample in self.samples[-len(self.between(since, np.inf)) - 1 :]:
            sample.is_calm = False

    def calm_before(self, time: float) -> list[HeaderSample]:
        return [sample for sample in self.samples if sample.is_calm and sample.now < time]
