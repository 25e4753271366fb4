"""The Prometheus metrics. Their names are an interface; no address, port or window is ever a label."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib.metadata import version
from itertools import product
from typing import Any, get_args

from prometheus_client import (
    CollectorRegistry,
    Histogram,
    Info,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from netdensest.history.memory.lookback import AGES
from netdensest.history.memory.memory import Memory
from netdensest.outputs.sight import EVENTS, OBSTACLES
from netdensest.outputs.text import REASONS
from netdensest.records import (
    EpisodeRecord,
    EpisodeStart,
    EpisodeUpdate,
    Kind,
    Lookback,
    Record,
    Severity,
    Sight,
    WindowRecord,
)

RECENT_SECONDS = 60
STALE_AFTER = 12  # seconds beyond two windows; a thin one may take 10 to close
PRESENT = 0.1  # a pattern's share


def _metric(text: str, *labels: str) -> Any:
    return field(default_factory=dict if labels else float, metadata={"help": text, "labels": labels})


@dataclass
class Vitals:
    """Read at each scrape. A field is a metric; a name that ends in _total is a counter."""

    packets_total: float = _metric("Packets in closed or open windows.")
    bytes_total: float = _metric("Bytes on the wire, in the windows that were matched.")
    skipped_packets_total: Mapping[str, int] = _metric("Packets that are in no window.", "reason")
    input_doubts_total: Mapping[str, int] = _metric(
        "About how many packets or records may be misread.", "reason"
    )
    dropped_packets_total: float = _metric("Packets lost before they could be read.")
    windows_total: float = _metric("Windows that were matched.")
    shed_windows_total: float = _metric("Windows left unmatched because matching fell behind.")
    dropped_records_total: float = _metric("Records not written because standard output was not read.")
    input_up: float = _metric("1 while packets can arrive.")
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
    learning_progress: float = _metric("The part of that first learning that is done.")
    scales_ready: float = _metric("Scales of time, of 4, whose signals have learned their limits.")
    lookback_distance: Mapping[str, float] = _metric("To the nearest block at least so old.", "at_least")
    lookback_age_seconds: Mapping[str, float] = _metric("The age of that block.", "at_least")
    memory_blocks: float = _metric("Blocks in the memory.")
    memory_bytes: float = _metric("Memory that they take.")
    memory_write_failures_total: float = _metric("Blocks that could not be written to disk.")
    novelty: float = _metric("The last window's novelty; 4 divided by the sensitivity is novel.")
    novel_windows_total: float = _metric("Windows that were novel.")
    episode_open: float = _metric("1 during an episode.")
    episodes_total: float = _metric("Episodes that began.")
    major_episodes_total: float = _metric("Episodes that began as major or became so, and were not expected.")
    open_episodes: Mapping[tuple[str, str], int] = _metric("Episodes that are open.", "kind", "severity")
    open_expected_episodes: Mapping[tuple[str, str], int] = _metric(
        "Those of them that are expected.", "kind", "severity"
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
    pattern_expected: Mapping[str, bool] = _metric("1 if a pattern is to wake nobody.", "pattern")
    webhook_failures_total: float = _metric("Records that the webhook refused, and tries from the fourth on.")
    notify_failures_total: float = _metric("The same for messages to people.")
    alerts_waiting: float = _metric("Alerts that have not been delivered yet.")
    record_failures_total: float = _metric("Times that episodes.sqlite could not be used.")
    last_window_age_seconds: float = _metric("Since a window was last matched.")
    flow_datagrams_total: Mapping[str, int] = _metric("Flow datagrams received.", "protocol")
    flow_problems_total: Mapping[str, int] = _metric("Losses and oddities in the flow input.", "reason")
    flow_templates: float = _metric("NetFlow and IPFIX templates held.")
    checkpoint_failures_total: float = _metric("Checkpoints that could not be written.")
    checkpoint_timestamp_seconds: float = _metric("When the last checkpoint was written; 0 if none was.")
    config_reload_failed: float = _metric("1 if the last reload was refused.")

    def note_patterns(self, expected: Mapping[str, bool]) -> None:
        self.pattern_expected = expected
        self.pattern_share = {name: self.pattern_share.get(name, 0) for name in expected}
        self.pattern_seconds_total = {name: self.pattern_seconds_total.get(name, 0) for name in expected}

    def note_silence(self, seconds: float, window_seconds: float) -> None:
        """What was true of the last window says nothing of a link that has been silent since."""
        self.last_window_age_seconds = seconds
        if seconds > STALE_AFTER + 2 * window_seconds:
            self.nearest_distance = self.nearest_distance_recent_max = self.nearest_age_seconds = math.nan
            self.novelty = self.window_sources = self.episode_packets_per_second = (
                self.episode_bytes_per_second
            ) = 0
            self.pattern_share = dict.fromkeys(self.pattern_share, 0)
            self.lookback_distance = self.lookback_age_seconds = dict.fromkeys(AGES, math.nan)

    def note_memory(self, memory: Memory, lookbacks: Sequence[Lookback]) -> None:
        """An age that the memory does not reach yet is NaN."""
        unknown = dict.fromkeys(AGES, math.nan)
        self.lookback_distance = unknown | {found.at_least: found.distance for found in lookbacks}
        self.lookback_age_seconds = unknown | {found.at_least: found.age_seconds for found in lookbacks}
        with memory.lock:
            self.memory_blocks = sum(len(tier.live()) for tier in memory.tiers)
            self.memory_bytes = sum(tier.nbytes for tier in memory.tiers)

    def note_verdicts(
        self, learning: bool, episodes: Sequence[EpisodeRecord], blind: Mapping[Kind, Sight]
    ) -> None:
        self.learning, self.episode_open = learning, bool(episodes)
        self.episode_packets_per_second = sum(episode.packets_per_second or 0 for episode in episodes)
        self.episode_bytes_per_second = sum(episode.bits_per_second or 0 for episode in episodes) / 8
        verdicts = [(episode.kind, episode.severity) for episode in episodes]
        expected: list[tuple[str, str]] = [
            (episode.kind, episode.severity) for episode in episodes if episode.expected
        ]
        self.open_episodes = {pair: verdicts.count(pair) for pair in product(EVENTS, get_args(Severity))}
        self.open_expected_episodes = {pair: expected.count(pair) for pair in self.open_episodes}
        self.signal_blind = {
            (kind, sight): blind.get(kind) == sight for kind, sight in product(EVENTS, OBSTACLES)
        }


class Metrics(Collector):
    def __init__(self, update: Callable[[Vitals], None]) -> None:
        """`update` fills in, at each scrape, the vitals that records do not carry."""
        disable_created_metrics()
        self.vitals = Vitals(
            nearest_distance=math.nan, nearest_distance_recent_max=math.nan, nearest_age_seconds=math.nan
        )
        self._update = update
        self._peaks: deque[tuple[float, float]] = deque()  # (when, distance), distances falling
        self._elapsed = 0.0
        self._registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        Info("netdensest_build", "The running release.", registry=registry).info(
            {"version": version("netdensest")}
        )

        def histogram(name: str, text: str, *buckets: float) -> Histogram:
            return Histogram(f"netdensest_{name}", text, buckets=buckets, registry=registry)

        self._distances = histogram("match_distance", "Nearest distances.", *(i / 20 for i in range(1, 21)))
        self._ages = histogram(
            "match_age_seconds",
            "Ages of the nearest windows.",
            1,
            6,
            10,
            30,
            60,
            180,
            360,
            3600,
            21_600,
            86_400,
        )
        self._times = histogram(
            "processing_seconds", "Time to match a window.", 0.001, 0.003, 0.01, 0.03, 0.1, 0.17, 0.5, 2
        )

    def observe(self, record: Record, seconds: float) -> None:
        vitals = self.vitals
        if isinstance(record, EpisodeStart):
            vitals.episodes_total += 1
            vitals.returning_episodes_total += record.resembles is not None
        if isinstance(record, EpisodeStart | EpisodeUpdate):
            vitals.major_episodes_total += record.severity == "major" and not record.expected
        if not isinstance(record, WindowRecord):
            return
        vitals.windows_total += 1
        vitals.novelty, vitals.pattern_share = record.novelty, {p.name: p.share for p in record.patterns}
        if present := [pattern.name for pattern in record.patterns if pattern.share > PRESENT]:
            so_far = vitals.pattern_seconds_total
            vitals.pattern_seconds_total = {
                **so_far,
                **{n: so_far.get(n, 0) + record.seconds for n in present},
            }
        vitals.novel_windows_total += record.novel
        vitals.window_sources = record.sources
        vitals.bytes_total += record.bytes
        self._times.observe(seconds)
        self._elapsed += record.seconds
        if nearest := record.nearest:
            self._distances.observe(nearest.distance)
            self._ages.observe(nearest.age_seconds)
            vitals.nearest_distance, vitals.nearest_age_seconds = nearest.distance, nearest.age_seconds
            vitals.nearest_distance_recent_max = self._recent_max(nearest.distance)

    def page(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        self._update(self.vitals)
        self.vitals.skipped_packets_total = dict.fromkeys(REASONS, 0) | dict(
            self.vitals.skipped_packets_total
        )
        for metric in fields(Vitals):
            kind = CounterMetricFamily if metric.name.endswith("_total") else GaugeMetricFamily
            value, labels = getattr(self.vitals, metric.name), metric.metadata["labels"]
            family = kind(f"netdensest_{metric.name}", metric.metadata["help"], labels=labels)
            for names, number in value.items() if labels else [((), value)]:
                family.add_metric([names] if isinstance(names, str) else names, float(number))
            yield family

    def _recent_max(self, distance: float) -> float:
        while self._peaks and self._peaks[-1][1] <= distance:
            self._peaks.pop()
        self._peaks.append((self._elapsed, distance))
        while self._peaks[0][0] < self._elapsed - RECENT_SECONDS:
            self._peaks.popleft()
        return self._peaks[0][1]
