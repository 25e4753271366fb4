"""A sample of the whole input's latest headers, in which a watch looks for the answers to its packets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netdensest.capture.headers import join_samples, thin_sample
from netdensest.settings.units import SECOND

MAX_YOUNG_ROWS = 12_288  # in the latest windows, which are kept whole
THINNING_FACTOR = 8  # by which each older window is thinned
MAX_OLD_ROWS = 24_576  # in those older windows
MAX_WINDOWS = 512  # young ones, and as many old ones


class TimedSample(NamedTuple):
    """Sampled headers, and the time that they stand for."""

    rows: np.ndarray
    seconds: float

    @classmethod
    def join(cls, parts: Sequence["TimedSample"]) -> "TimedSample":
        return cls(join_samples(part.rows for part in parts), sum(part.seconds for part in parts))


class _Part(NamedTuple):
    start: int  # nanoseconds since the epoch, as is `end`
    end: int
    rows: np.ndarray


class InputSample(NamedTuple):
    """The sampled headers of the input's latest windows, oldest first. It has a fixed size.

    It is never changed, so the thread that reads the input can hand it to the analysis with each window.
    """

    old: tuple[_Part, ...] = ()
    young: tuple[_Part, ...] = ()
    old_rows: int = 0
    young_rows: int = 0

    def with_window(self, start: int, end: int, rows: np.ndarray) -> "InputSample":
        """Return the sample with a further window. If the clock was set back, that is the only one."""
        old, young, old_rows, young_rows = (
            InputSample() if self.young and start < self.young[-1].start else self
        )
        young, young_rows = (*young, _Part(start, end, rows)), young_rows + len(rows)
        while young_rows > MAX_YOUNG_ROWS or len(young) > MAX_WINDOWS:
            part, young = young[0], young[1:]
            thinned = thin_sample(
                part.rows, part.rows["packets"].sum(), len(part.rows) // THINNING_FACTOR + 1
            )
            old, young_rows = (*old, part._replace(rows=thinned)), young_rows - len(part.rows)
            old_rows += len(thinned)
        while old_rows > MAX_OLD_ROWS or len(old) > MAX_WINDOWS:
            old, old_rows = old[1:], old_rows - len(old[0].rows)
        return InputSample(old, young, old_rows, young_rows)

    @property
    def latest_seconds(self) -> float:
        """The width of the latest window."""
        return (self.young[-1].end - self.young[-1].start) / SECOND if self.young else 0.0

    def between(self, since: int, until: int) -> list[TimedSample]:
        """Return the windows that lie mostly between these times. Each counts from the end of the one before."""
        parts = [part for part in self.old + self.young if 2 * since <= part.start + part.end < 2 * until]
        starts = [part.start for part in parts[:1]] + [part.end for part in parts]
        return [
            TimedSample(part.rows, (part.end - start) / SECOND)
            for part, start in zip(parts, starts, strict=False)
        ]
