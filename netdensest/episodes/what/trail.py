"""The samples of the last windows. An episode takes its own packets from them, and the usual ones."""

from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from netdensest.capture.headers import thinned
from netdensest.windows.windower import Window

MOST_WINDOWS, YOUNG_WINDOWS = 512, 24
OLD_ROWS = 64  # that a window keeps once it is no longer young


@dataclass(slots=True)
class Trace:
    now: float  # the window's end, in seconds of traffic
    seconds: float  # since the last one's end
    packets: int
    bytes: int
    headers: np.ndarray
    is_calm: bool


@dataclass
class Trail:
    traces: list[Trace] = field(default_factory=list)

    def add(self, window: Window, now: float, seconds: float, *, is_calm: bool, room: float = 1) -> None:
        """However long an episode lasts, half of the trail stays from before it."""
        traces, part = self.traces, max(room**0.5, 1 / 16)
        young = max(round(YOUNG_WINDOWS * part), 4)
        rows = round(OLD_ROWS * part)
        most = max(round(MOST_WINDOWS * part), 128)
        traces.append(Trace(now, seconds, window.sources.packets, window.bytes, window.headers, is_calm))
        if len(traces) > young:
            trace = traces[-young - 1]
            if len(trace.headers) > rows:
                trace.headers = thinned(trace.headers, trace.packets, rows)
        while len(traces) > most:
            del traces[0 if traces[most // 2].is_calm else most // 2]

    def between(self, since: float, until: float) -> list[Trace]:
        later = list(takewhile(lambda trace: trace.now > since, reversed(self.traces)))
        return [trace for trace in reversed(later) if trace.now <= until]

    def calm_before(self, time: float) -> list[Trace]:
        return [trace for trace in self.traces if trace.is_calm and trace.now < time]
