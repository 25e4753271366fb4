"""Each exporter's rhythm and health."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from netdensest.capture.batch import address
from netdensest.settings.units import SECOND

MOST_EXPORTERS = 1024
MOST_NAMES = 16_384  # of interfaces, over all exporters
FORGET_AFTER = 3600 * SECOND
TIMEOUT_HALF_LIFE = 1800 * SECOND
PAUSE = SECOND // 2  # that ends a burst
LONGEST_PERIOD = 120 * SECOND

Origin = Literal["record", "options", "header", "exporter_rates", "sample_rate", "assumed"]


@dataclass(slots=True, eq=False)
class Exporter:
    high: int
    low: int
    last_heard: int = 0
    datagrams: int = 0
    records: int = 0  # or samples
    lost: int = 0  # datagrams or records, as its protocol numbers them
    protocol: str = ""
    rate: float = 1.0  # of its latest record
    rate_from: Origin = "assumed"
    timeout: float | None = None  # seconds: the longest that its latest records covered
    names: dict[int, str] = field(default_factory=dict)  # of its interfaces
    guessed: int = 0  # records whose rate had to be assumed; -1 once it has stated one after that
    period: int = 0  # from one burst of datagrams to the next; 0 if they come all the time
    _burst_at: int = 0
    _interval: int = 0
    _timed_at: int = 0

    @property
    def name(self) -> str:
        return str(address(self.high, self.low))

    def note_timeout(self, seconds: float) -> None:
        """It fades, so that one odd flow is soon forgotten."""
        fading = 0.5 ** (max(self.last_heard - self._timed_at, 0) / TIMEOUT_HALF_LIFE)
        self.timeout, self._timed_at = max(seconds, (self.timeout or 0) * fading), self.last_heard

    def hear(self, time: int) -> None:
        """A single long pause is an outage, so the shorter of the last two counts."""
        interval, pause = time - self._burst_at, time - self.last_heard
        if pause > PAUSE:
            interval *= self.datagrams > 0 and 2 * pause >= interval
            self.period = min(interval, self._interval, LONGEST_PERIOD)
            self._interval = interval
            self._burst_at = time
        elif interval > self.period:
            self.period = 0
        self.last_heard = time
        self.datagrams += 1


class Exporters:
    """When it is full, only one that is long silent or was heard just once makes room, so forgers displace nobody."""

    def __init__(self, problems: Counter[str]) -> None:
        self.known: dict[tuple[int, int], Exporter] = {}
        self._problems, self._names, self._swept_at = problems, 0, 0

    def heard(self, high: int, low: int, time: int) -> Exporter:
        if not (exporter := self.known.get((high, low))):
            exporter = Exporter(high, low)
            if len(self.known) >= MOST_EXPORTERS and abs(time - self._swept_at) > SECOND:
                self._sweep(time)
            if len(self.known) < MOST_EXPORTERS:
                self.known[high, low] = exporter
            else:
                self._problems["unlisted_exporters"] += 1
        exporter.hear(time)
        return exporter

    def name_interface(self, exporter: Exporter, number: int, name: str) -> None:
        if number in exporter.names or self._names < MOST_NAMES:
            self._names += number not in exporter.names and (exporter.high, exporter.low) in self.known
            exporter.names[number] = name

    def _sweep(self, time: int) -> None:
        kept = {
            key: e for key, e in self.known.items() if e.datagrams > 1 and time - e.last_heard < FORGET_AFTER
        }
        self._problems["unlisted_exporters"] += len(self.known) - len(kept)
        self.known, self._swept_at, self._names = kept, time, sum(len(each.names) for each in kept.values())
