"""Tracks each exporter: its counts, its sampling rate, its active timeout and the period of its exports."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from netdensest.capture.batch import address
from netdensest.capture.pauses import Pauses
from netdensest.settings.units import SECOND

MAX_EXPORTERS = 1024  # senders can be forged, so the table is bounded
MAX_INTERFACE_NAMES = 16_384  # over all exporters
FORGET_AFTER = 3600 * SECOND  # of silence, after which an exporter may be evicted from a full table
EVICTION_INTERVAL = SECOND  # a full table is scanned no more often, so that forged senders cost little
TIMEOUT_HALF_LIFE = 1800 * SECOND  # of the estimate of an exporter's active timeout
BURST_GAP = SECOND // 2  # a longer pause between datagrams ends a burst
MAX_PERIOD = 300 * SECOND  # caps the estimate of the time between bursts

# Where a sampling rate came from.
RateOrigin = Literal["record", "options", "header", "exporter_rates", "sample_rate", "assumed"]


@dataclass(slots=True, eq=False)
class Exporter:
    """A device that sends flow data, identified by its address. Times are in nanoseconds unless noted."""

    high: int  # with `low`, the two halves of its address
    low: int
    alias: tuple[int, int] = (0, 0)  # its other address: its sFlow agent's, or that of a relay
    pauses: Pauses = field(default_factory=Pauses)
    datagrams: int = 0
    records: int = 0  # flow records or sFlow samples
    lost: int = 0  # datagrams or records, as its protocol numbers them
    protocol: str = ""
    rate: float = 1.0  # the sampling rate of its latest record
    rate_from: RateOrigin = "assumed"
    timeout: float | None = None  # its active timeout in seconds, estimated from its longest recent records
    names: dict[int, str] = field(default_factory=dict)  # of its interfaces, by number
    # Records whose rate had to be assumed; -1 once it has stated one after that.
    assumed_rate_records: int = 0
    period: int = 0  # from one burst of datagrams to the next; 0 if they come all the time
    _burst_at: int = 0  # when the current burst began
    _interval: int = 0  # between the starts of the last two bursts; 0 if they were not distinct
    _timed_at: int = 0  # when `timeout` was last updated

    @property
    def last_heard(self) -> int:
        return self.pauses.last_heard

    @property
    def name(self) -> str:
        return str(address(self.high, self.low))

    @property
    def hash(self) -> int:
        """32 bits that tell it from other exporters."""
        return (self.high ^ self.low ^ self.low >> 32) & 0xFFFF_FFFF

    def note_timeout(self, seconds: float) -> None:
        """Update `timeout` with a record's duration.

        It is a decaying maximum, so one odd flow is soon forgotten.
        """
        decay = 0.5 ** (max(self.last_heard - self._timed_at, 0) / TIMEOUT_HALF_LIFE)
        self.timeout, self._timed_at = max(seconds, (self.timeout or 0) * decay), self.last_heard

    def note_arrival(self, time: int) -> None:
        """Note a datagram's arrival, and update `period`.

        A single long pause is an outage and not a period, so the shorter of the last two intervals counts.
        """
        interval, pause = time - self._burst_at, time - self.last_heard
        if pause > BURST_GAP:
            # It sent for most of the interval, which is no burst.
            if not self.datagrams or 2 * pause < interval:
                interval = 0
            self.period = min(interval, self._interval, MAX_PERIOD)
            self._interval = interval
            self._burst_at = time
        elif interval > self.period:
            self.period = 0
        self.pauses.note(time)
        self.datagrams += 1

    def note_continued(self, datagrams: int, until: int) -> None:
        """Note that so many more datagrams followed the last without a pause, until this time."""
        if datagrams and until - self._burst_at > self.period:
            self.period = 0
        self.pauses.last_heard = until
        self.datagrams += datagrams


class Exporters:
    """The table of exporters, by address.

    When it is full, only those that have long been silent or sent a single datagram are evicted, so forged senders
    cannot displace real ones.
    """

    def __init__(self, problems: Counter[str]) -> None:
        self.known: dict[tuple[int, int], Exporter] = {}
        self._problems, self._names, self._evicted_at = problems, 0, 0

    def note_datagram(self, high: int, low: int, time: int) -> Exporter:
        """Note a datagram from this address, and return its exporter.

        If the table is full, a new one is not kept.
        """
        if not (exporter := self.known.get((high, low))):
            exporter = Exporter(high, low)
            if len(self.known) >= MAX_EXPORTERS and abs(time - self._evicted_at) > EVICTION_INTERVAL:
                self._evict_idle(time)
            if len(self.known) < MAX_EXPORTERS:
                self.known[high, low] = exporter
            else:
                self._problems["unlisted_exporters"] += 1
        exporter.note_arrival(time)
        return exporter

    def name_interface(self, exporter: Exporter, number: int, name: str) -> None:
        if number in exporter.names or self._names < MAX_INTERFACE_NAMES:
            self._names += number not in exporter.names and (exporter.high, exporter.low) in self.known
            exporter.names[number] = name

    def _evict_idle(self, time: int) -> None:
        kept = {
            key: e for key, e in self.known.items() if e.datagrams > 1 and time - e.last_heard < FORGET_AFTER
        }
        self._problems["unlisted_exporters"] += len(self.known) - len(kept)
        self.known, self._evicted_at, self._names = kept, time, sum(len(each.names) for each in kept.values())
