"""The values of the metrics. Each dataclass field is a metric, and a counter if its name ends in _total.

The names are a public interface. No source, target, port or window is ever a label, which keeps the number of
series bounded.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, get_args

from netdensest.capture.flows.exporters import Exporter
from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.lookback import AGES
from netdensest.records import (
    EpisodeEnd,
    EpisodeRecord,
    EpisodeStart,
    Kind,
    Lookback,
    Readiness,
    Record,
    Severity,
    WindowRecord,
    incident_number,
)
from netdensest.render.readiness_text import BLIND_REASONS, SIGNAL_EVENTS
from netdensest.settings.units import SECOND

RECENT_SECONDS = 60  # the span of nearest_distance_recent_max
MAX_LABELLED_EXPORTERS = 256  # bounds the number of series
MAX_RECENT_INCIDENTS = 4096  # that are remembered, so that one which returns is not counted again
STALE_AFTER_SECONDS = 12  # of silence beyond two windows; a thin window may take 10 s to close
MIN_PRESENT_SHARE = 0.1  # of a window; above this, a pattern counts toward pattern_seconds_total


def _metric(text: str, *labels: str) -> Any:
    """Declares a field with its help text. With `labels`, it holds a mapping from label values to numbers."""
    return field(default_factory=dict if labels else float, metadata={"help": text, "labels": labels})


@dataclass
class ServiceMetrics:
    """The metrics of the whole process."""

    skipped_packets_total: Mapping[str, int] = _metric("Packets that are in no window.", "reason")
    input_doubts_total: Mapping[str, int] = _metric(
        "About how many packets or records may be misread.", "reason"
    )
    dropped_packets_total: float = _metric("Packets lost before they could be read.")
    shed_windows_total: float = _metric("Windows left unmatched because matching fell behind.")
    dropped_records_total: float = _metric("Records not written because standard output was not read.")
    http_errors_total: float = _metric("HTTP requests that failed because of an unexpected error.")
    input_up: float = _metric("1 while packets can arrive.")
    webhook_failures_total: float = _metric("Records that the webhook refused, and tries from the fourth on.")
    notify_failures_total: float = _metric(
        "Messages to people that were refused, and tries from the fourth on."
    )
    hook_failures_total: float = _metric("Calls of the hook that failed or took too long.")
    alertmanager_failures_total: float = _metric(
        "Posts that an Alertmanager refused, failed repeats, and tries from the fourth on."
    )
    open_incidents: Mapping[str, int] = _metric(
        "Incidents with an open episode that is neither silenced nor expected.", "severity"
    )
    major_incidents_total: float = _metric(
        "Incidents that had such a major episode, in any number of watches."
    )
    mitigations: float = _metric("Starts that the hook has had no end for.")
    input_fault: Mapping[str, bool] = _metric("1 while the input has a fault of this kind.", "kind")
    exporter_stopped: Mapping[str, bool] = _metric("1 for each exporter that has stopped.", "exporter")
    silences: float = _metric("Silences that are in force.")
    alerts_waiting: float = _metric("Alerts that have not been delivered yet.")
    record_failures_total: float = _metric("Times that episodes.sqlite could not be used.")
    flow_datagrams_total: Mapping[str, int] = _metric("Flow datagrams received.", "protocol")
    flow_problems_total: Mapping[str, int] = _metric("Losses and oddities in the flow input.", "reason")
    log_rows_total: Mapping[str, int] = _metric("Rows of flow logs, by what became of them.", "outcome")
    flow_templates: float = _metric("NetFlow and IPFIX templates held.")
    checkpoint_failures_total: float = _metric("Checkpoints that could not be written.")
    checkpoint_timestamp_seconds: float = _metric("When the last checkpoint was written; 0 if none was.")
    state_losses_total: Mapping[str, int] = _metric(
        "Times that stored data was missing or set aside.", "kind"
    )
    state_set_aside_files: float = _metric("Files in the state folder that were set aside.")
    input_seen: float = _metric("1 once any traffic has arrived since the start.")
    memory_limit_bytes: float = _metric("The limit on memory that is in force.")
    memory_shrunk: float = _metric("1 if something is kept smaller to fit memory_limit.")
    config_reload_failed: float = _metric("1 if the last reload was refused.")
    pattern_expected: Mapping[str, bool] = _metric("1 if a pattern is to wake nobody.", "pattern")
    watches: float = _metric("Named watches.")
    watches_refused: float = _metric("Watches that `split` would have made, but for the limit.")
    exporter_last_heard_timestamp_seconds: Mapping[str, float] = _metric(
        "When the exporter's last datagram arrived.", "exporter"
    )
    exporter_records_total: Mapping[str, float] = _metric(
        "Flow records or samples that the exporter has sent.", "exporter"
    )
    exporter_lost_total: Mapping[str, float] = _metric(
        "Datagrams or records missing from the exporter's sequence numbers.", "exporter"
    )
    exporter_sampling_rate: Mapping[tuple[str, str], float] = _metric(
        "The exporter's sampling rate that is in force.", "exporter", "origin"
    )
    exporter_timeout_seconds: Mapping[str, float] = _metric(
        "The longest time that one of the exporter's records covers.", "exporter"
    )

    def __post_init__(self) -> None:
        self._counted_incidents: deque[int] = deque(maxlen=MAX_RECENT_INCIDENTS)

    def observe(self, record: Record) -> None:
        """Counts the incident of a major episode's record, unless it has been counted."""
        if not isinstance(record, EpisodeRecord) or record.severity != "major" or record.is_muted:
            return
        if (number := incident_number(record)) not in self._counted_incidents:
            self._counted_incidents.append(number)
            self.major_incidents_total += 1

    def update_incidents(self, episodes: Sequence[EpisodeRecord]) -> None:
        """Sets the gauge of the open `episodes`' incidents. An incident is major if any of its episodes is."""
        announced = [each for each in episodes if not each.is_muted]
        major = {incident_number(each) for each in announced if each.severity == "major"}
        self.open_incidents = {"major": len(major), "minor": len({*map(incident_number, announced)} - major)}

    def update_exporters(self, exporters: Sequence[Exporter]) -> None:
        """Sets the series of the first `MAX_LABELLED_EXPORTERS` exporters that sent more than one datagram."""
        repeated = [each for each in exporters if each.datagrams > 1]
        listed = {each.name: each for each in repeated[:MAX_LABELLED_EXPORTERS]}
        self.exporter_last_heard_timestamp_seconds = {
            name: each.last_heard / SECOND for name, each in listed.items()
        }
        self.exporter_records_total = {name: each.records for name, each in listed.items()}
        self.exporter_lost_total = {name: each.lost for name, each in listed.items()}
        self.exporter_sampling_rate = {(name, each.rate_from): each.rate for name, each in listed.items()}
        self.exporter_timeout_seconds = {name: each.timeout for name, each in listed.items() if each.timeout}


@dataclass
class WatchMetrics:
    """The metrics of one watch. `observe` takes each record, and the other methods are called at a scrape."""

    packets_total: float = _metric("Packets in closed or open windows.")
    bytes_total: float = _metric("Bytes on the wire, in the windows that were matched.")
    windows_total: float = _metric("Windows that were matched.")
    history_windows: float = _metric("Windows in the rolling history.")
    history_bytes: float = _metric("Memory that the history takes.")
    history_early_evictions_total: float = _metric("Windows forgotten early because of the memory limit.")
    nearest_distance: float = _metric("Total variation distance from the last window to its nearest.")
    nearest_distance_recent_max: float = _metric(
        "The largest nearest distance of the last minute of traffic."
    )
    nearest_age_seconds: float = _metric("How long before the last window its nearest was.")
    window_sources: float = _metric("Distinct sources in the last window.")
    long_history_windows: float = _metric("Older windows kept for their variety.")
    learning: float = _metric("1 until enough traffic has been seen to judge novelty.")
    learning_progress: float = _metric("The part of the first learning period that is done.")
    scales_ready: float = _metric("Scales of time, of 4, whose signals have learned their limits.")
    lookback_distance: Mapping[str, float] = _metric(
        "Distance to the nearest past block that is at least this old.", "at_least"
    )
    lookback_age_seconds: Mapping[str, float] = _metric(
        "Age of the nearest past block that is at least this old.", "at_least"
    )
    memory_blocks: float = _metric("Blocks in the memory.")
    memory_bytes: float = _metric("Bytes of RAM that the blocks in the memory take.")
    memory_write_failures_total: float = _metric("Blocks that could not be written to disk.")
    novelty: float = _metric("The last window's novelty; 4 divided by the sensitivity is novel.")
    novel_windows_total: float = _metric("Windows that were novel.")
    episode_open: float = _metric("1 during an episode.")
    episodes_total: float = _metric("Episodes that began.")
    major_episodes_total: float = _metric("Episodes that began as major or became so, and were not muted.")
    open_episodes: Mapping[tuple[str, str], int] = _metric("Episodes that are open.", "kind", "severity")
    open_expected_episodes: Mapping[tuple[str, str], int] = _metric(
        "Open episodes that are expected.", "kind", "severity"
    )
    open_silenced_episodes: Mapping[tuple[str, str], int] = _metric(
        "Open episodes that are silenced, and not expected.", "kind", "severity"
    )
    episode_packets_per_second: float = _metric("The open episodes' own packets, as their mean so far.")
    episode_bytes_per_second: float = _metric("The open episodes' own bytes, as their mean so far.")
    signal_blind: Mapping[tuple[str, str], int] = _metric(
        "1 while a signal cannot fire, for this reason.", "signal", "reason"
    )
    returning_episodes_total: float = _metric(
        "Episodes that began and resembled an earlier one or a pattern."
    )
    pattern_share: Mapping[str, float] = _metric(
        "The share of the last window that a pattern explains.", "pattern"
    )
    pattern_seconds_total: Mapping[str, float] = _metric("Time in which a pattern had over 10%.", "pattern")
    last_window_age_seconds: float = _metric("Time since a window was last matched.")

    @classmethod
    def unmeasured(cls) -> "WatchMetrics":
        """Returns the metrics before any window was matched: distances and ages are NaN rather than 0."""
        return cls(
            nearest_distance=math.nan, nearest_distance_recent_max=math.nan, nearest_age_seconds=math.nan
        )

    def __post_init__(self) -> None:
        self._peaks: deque[tuple[float, float]] = deque()  # (when, distance), distances falling
        self._counted_major: set[int] = set()  # the open episodes that major_episodes_total includes
        self._elapsed = 0.0  # seconds of traffic, the clock of `_peaks`

    def update_patterns(self, names: Sequence[str], *, only_seen: bool) -> None:
        """Keeps one series for each pattern in `names`, and drops those of removed patterns.

        With `only_seen`, patterns that this watch has not seen get none, which saves series among many watches.
        """
        names = [
            n for n in names if not only_seen or n in self.pattern_seconds_total or self.pattern_share.get(n)
        ]
        self.pattern_share = {name: self.pattern_share.get(name, 0) for name in names}
        self.pattern_seconds_total = {name: self.pattern_seconds_total.get(name, 0) for name in names}

    def update_silence(self, seconds: float, window_seconds: float) -> None:
        """Records the time since the last window, and clears that window's gauges once they are stale."""
        self.last_window_age_seconds = seconds
        if seconds > STALE_AFTER_SECONDS + 2 * window_seconds:
            self.nearest_distance = self.nearest_distance_recent_max = self.nearest_age_seconds = math.nan
            self.novelty = self.window_sources = 0
            self.episode_packets_per_second = self.episode_bytes_per_second = 0
            self.pattern_share = dict.fromkeys(self.pattern_share, 0)
            self.lookback_distance = self.lookback_age_seconds = dict.fromkeys(AGES, math.nan)

    def update_archive(self, archive: BlockArchive, lookbacks: Sequence[Lookback]) -> None:
        """Sets the gauges of the archive and its lookbacks. An age that it does not reach yet is NaN."""
        unknown = dict.fromkeys(AGES, math.nan)
        self.lookback_distance = unknown | {found.at_least: found.distance for found in lookbacks}
        self.lookback_age_seconds = unknown | {found.at_least: found.age_seconds for found in lookbacks}
        with archive.lock:
            self.memory_blocks = sum(len(tier.live()) for tier in archive.tiers)
            self.memory_bytes = sum(tier.nbytes for tier in archive.tiers)

    def update_detection(
        self, learning: bool, episodes: Sequence[EpisodeRecord], blind: Mapping[Kind, Readiness]
    ) -> None:
        """Sets the gauges of learning, of the open `episodes` and of the signals that cannot fire."""
        self.learning, self.episode_open = learning, bool(episodes)
        self.episode_packets_per_second = sum(episode.packets_per_second or 0 for episode in episodes)
        self.episode_bytes_per_second = sum(episode.bits_per_second or 0 for episode in episodes) / 8
        verdicts = [(episode.kind, episode.severity) for episode in episodes]
        expected: list[tuple[str, str]] = [
            (episode.kind, episode.severity) for episode in episodes if episode.expected
        ]
        self.open_episodes = {
            pair: verdicts.count(pair) for pair in product(SIGNAL_EVENTS, get_args(Severity))
        }
        self.open_expected_episodes = {pair: expected.count(pair) for pair in self.open_episodes}
        silenced: list[tuple[str, str]] = [
            (e.kind, e.severity) for e in episodes if e.silenced and not e.expected
        ]
        self.open_silenced_episodes = {pair: silenced.count(pair) for pair in self.open_episodes}
        self.signal_blind = {
            (kind, reason): blind.get(kind) == reason
            for kind, reason in product(SIGNAL_EVENTS, BLIND_REASONS)
        }

    def observe(self, record: Record) -> None:
        """Updates the counters and the last window's gauges from one record."""
        if isinstance(record, EpisodeStart):
            self.episodes_total += 1
            self.returning_episodes_total += record.resembles is not None
        if isinstance(record, EpisodeEnd):
            self._counted_major.discard(record.episode)
        elif isinstance(record, EpisodeRecord) and record.severity == "major" and not record.is_muted:
            self.major_episodes_total += record.episode not in self._counted_major
            self._counted_major.add(record.episode)
        if not isinstance(record, WindowRecord):
            return
        self.windows_total += 1
        self.novelty, self.pattern_share = record.novelty, {p.name: p.share for p in record.patterns}
        if present := [pattern.name for pattern in record.patterns if pattern.share > MIN_PRESENT_SHARE]:
            so_far = self.pattern_seconds_total
            self.pattern_seconds_total = {
                **so_far,
                **{n: so_far.get(n, 0) + record.seconds for n in present},
            }
        self.novel_windows_total += record.novel
        self.window_sources = record.sources
        self.bytes_total += record.bytes
        self._elapsed += record.seconds
        if nearest := record.nearest:
            self.nearest_distance, self.nearest_age_seconds = nearest.distance, nearest.age_seconds
            self.nearest_distance_recent_max = self._recent_max(nearest.distance)

    def _recent_max(self, distance: float) -> float:
        """Adds a distance, and returns the largest of the last `RECENT_SECONDS` (a sliding-window maximum)."""
        while self._peaks and self._peaks[-1][1] <= distance:
            self._peaks.pop()
        self._peaks.append((self._elapsed, distance))
        while self._peaks[0][0] < self._elapsed - RECENT_SECONDS:
            self._peaks.popleft()
        return self._peaks[0][1]
