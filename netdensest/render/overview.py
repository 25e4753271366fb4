"""Totals a whole run's traffic in bounded memory: its rates and its top sources, targets and services."""

from dataclasses import dataclass, replace

import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.capture.headers import FLOW_RECORD_LINK, NO_HEADERS, join_samples, take_rows, thin_sample
from netdensest.describe.evident_attack import evident_attack
from netdensest.describe.filters import find_filter
from netdensest.describe.limits import Limits
from netdensest.describe.sample import services_of, targets_of
from netdensest.describe.shape import rates_of
from netdensest.describe.stored_rules import filter_fields
from netdensest.records import Service, Target
from netdensest.settings.units import HOUR, SECOND
from netdensest.windows.counts import NO_SOURCES, SourceCounts, largest
from netdensest.windows.prefixes import Grouping
from netdensest.windows.windower import Window

SAMPLE_ROWS = 8192  # the size of the run's header sample
MAX_SAMPLE_GROWTH = 1.25  # times that size, at which the sample is thinned as a whole
MAX_SAMPLE_PARTS = 64  # the sample is also thinned as a whole once it lies in more arrays than this
MAX_PENDING_ROWS = 2048  # header rows that may pile up before they are thinned and added to the sample
MAX_PENDING_WINDOWS = 1024  # whose counts may wait to be added up
MIN_ROWS_TO_THIN = 256  # a window with no more header rows is not worth thinning by itself
MAX_EXACT_SOURCES = 1 << 17  # beyond this many, only the busiest sources are counted
SOURCES_KEPT_ON_OVERFLOW = 8192  # the busiest, which stay when that limit is passed
MIN_COUNTED_SHARE = 1 / 1024  # from then on, a source counts only in windows where it has this share
TOP_SOURCES = 5
MAX_QUIET_PERIOD = HOUR  # a longer one is a gap between captures, and does not lower the rates


@dataclass
class RunTotals:
    """The traffic of a whole run. A rate is None if it is unknown, and each top source comes with its share."""

    packets_per_second: float | None
    bits_per_second: float | None
    sources: int | None  # None if they were too many to count
    top_sources: list[tuple[str, float]]
    targets: list[Target]
    services: list[Service]
    filter: str | None = None  # that takes nearly all of the attack, or else of the traffic
    # If most of the traffic looks like an attack, these are its totals without the victims' refusals.
    attack: "RunTotals | None" = None


class Overview:
    """Accumulates windows into a header sample and source counts, from which `RunTotals` are estimated."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping
        self._packets = self._bytes = 0
        self._start, self._end = LATEST_TIME, 0
        self._gaps = 0  # nanoseconds between captures
        self._headers, self._sources = [NO_HEADERS], [NO_SOURCES]
        self._thinned_parts = 1  # the first so many of `_headers` are no longer pending
        self._pending_rows = self._pending_sources = 0  # added to those two lists since they were last merged
        self._is_exact = True

    def add(self, window: Window) -> None:
        sources = window.sources
        self._packets += sources.packets
        self._bytes += window.bytes
        if self._end and (gap := window.start - self._end) > MAX_QUIET_PERIOD:
            self._gaps += gap
        self._start = min(self._start, window.start)
        self._end = max(self._end, window.start + window.duration)
        if not self._is_exact and len(sources) * MIN_COUNTED_SHARE > 1:
            sources = sources.take(sources.counts >= int(MIN_COUNTED_SHARE * sources.packets))
        headers = window.headers
        if len(headers) > MIN_ROWS_TO_THIN:
            headers = thin_sample(headers, self._packets, SAMPLE_ROWS)
        self._headers.append(headers)
        self._sources.append(sources)
        self._pending_rows += len(headers) + 1
        self._pending_sources += len(sources)
        if self._pending_rows > MAX_PENDING_ROWS:
            self._thin_pending_headers()
        if self._pending_sources > MAX_EXACT_SOURCES or len(self._sources) > MAX_PENDING_WINDOWS:
            self._add_up_sources()

    def totals(self, limits: Limits) -> RunTotals:
        """Returns the totals so far. It may be called while another thread calls `add`."""
        sample, sources = self._sample(), SourceCounts.sum(self._sources[:])
        seconds = max(int(np.ptp(sample["time"])) - self._gaps, 0) / SECOND if len(sample) else 0
        if (sample["link"] == FLOW_RECORD_LINK).any():  # a record's time is that of its export
            seconds = max(seconds, (self._end - self._start - self._gaps) / SECOND)
        is_attack, is_backscatter, is_unwanted = evident_attack(sample)
        attack = take_rows(sample, is_unwanted)
        found = find_filter(attack if len(attack) else sample, NO_HEADERS, limits, 1, is_attack=True)
        totals = RunTotals(
            self._packets / seconds if seconds else None,
            8 * self._bytes / seconds if seconds and self._bytes else None,
            len(sources) if self._is_exact else None,
            [
                (self._grouping.name(sources.address(i)), int(sources.counts[i]) / self._packets)
                for i in largest(sources.counts, TOP_SOURCES)
            ],
            targets_of(sample),
            services_of(sample, is_attack=is_attack),
            filter_fields(found.rules, found.vlan_tags)["filter"],
        )
        if len(attack):
            part, whole = rates_of(take_rows(sample, ~is_backscatter), 1), rates_of(sample, 1)
            totals.attack = replace(
                totals,
                packets_per_second=totals.packets_per_second
                and totals.packets_per_second * part.packets / whole.packets,
                bits_per_second=totals.bits_per_second
                and totals.bits_per_second * part.bits / max(whole.bits, 1),
                targets=targets_of(attack),
                services=services_of(attack, is_attack=is_attack[is_unwanted]),
            )
        return totals

    def _sample(self) -> np.ndarray:
        return thin_sample(join_samples(self._headers[:]), self._packets, SAMPLE_ROWS)

    def _add_up_sources(self) -> None:
        """Merge the pending counts into one, and drop the small sources if there are too many."""
        sources = SourceCounts.sum(self._sources)
        if len(sources) > MAX_EXACT_SOURCES:
            sources, self._is_exact = sources.busiest(SOURCES_KEPT_ON_OVERFLOW), False
        self._sources, self._pending_sources = [sources], 0

    def _thin_pending_headers(self) -> None:
        headers, pending = self._headers[: self._thinned_parts], self._headers[self._thinned_parts :]
        headers.append(thin_sample(join_samples(pending), self._packets, SAMPLE_ROWS))
        if sum(map(len, headers)) > MAX_SAMPLE_GROWTH * SAMPLE_ROWS or len(headers) > MAX_SAMPLE_PARTS:
            headers = [thin_sample(join_samples(headers), self._packets, SAMPLE_ROWS)]
        self._headers, self._thinned_parts, self._pending_rows = headers, len(headers), 0
