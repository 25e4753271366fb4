"""Builds the /metrics page for Prometheus."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import Field, fields
from importlib.metadata import version
from typing import Any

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

from netdensest.metrics.values import ServiceMetrics, WatchMetrics
from netdensest.records import WindowRecord

DISTANCE_BUCKETS = tuple(i / 20 for i in range(1, 21))
AGE_BUCKETS_SECONDS = 1, 6, 10, 30, 60, 180, 360, 3600, 21_600, 86_400
PROCESSING_BUCKETS_SECONDS = 0.001, 0.003, 0.01, 0.03, 0.1, 0.17, 0.5, 2  # 0.17 is the default window
MIN_CACHED_BUILD_SECONDS = 0.03  # a page that is built faster is always fresh
CACHE_TO_BUILD_TIME_RATIO = 20
MAX_CACHE_SECONDS = 10


class Metrics(Collector):
    """The Prometheus registry: the fields of the metrics dataclasses, three histograms and the process's own."""

    def __init__(self, read: Callable[[], tuple[ServiceMetrics, Mapping[str | None, WatchMetrics]]]) -> None:
        """`read` is called at each scrape, and returns the current metrics of the service and of each watch."""
        disable_created_metrics()
        self._read = read
        self._page, self._expires_at, self._building = b"", 0.0, threading.Lock()
        self._registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        Info("netdensest_build", "The running release.", registry=registry).info(
            {"version": version("netdensest")}
        )

        def histogram(name: str, text: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(f"netdensest_{name}", text, buckets=buckets, registry=registry)

        self._distances = histogram("match_distance", "Nearest distances.", DISTANCE_BUCKETS)
        self._ages = histogram("match_age_seconds", "Ages of the nearest windows.", AGE_BUCKETS_SECONDS)
        self._times = histogram("processing_seconds", "Time to match a window.", PROCESSING_BUCKETS_SECONDS)

    def observe(self, record: WindowRecord, seconds: float) -> None:
        """Adds a window to the histograms; `seconds` is the time that matching it took."""
        self._times.observe(seconds)
        if nearest := record.nearest:
            self._distances.observe(nearest.distance)
            self._ages.observe(nearest.age_seconds)

    def page(self) -> bytes:
        """Returns the page. One that is costly to build is shared by all scrapers for a while."""
        with self._building:
            if (began := time.monotonic()) >= self._expires_at:
                self._page = generate_latest(self._registry)
                cost = time.monotonic() - began
                lifetime = min(CACHE_TO_BUILD_TIME_RATIO * cost, MAX_CACHE_SECONDS)
                self._expires_at = began + cost + lifetime * (cost >= MIN_CACHED_BUILD_SECONDS)
            return self._page

    def collect(self) -> Iterator[Metric]:
        service, watches = self._read()
        yield from (_family(metric, watches) for metric in fields(WatchMetrics))
        yield from (_family(metric, {None: service}) for metric in fields(ServiceMetrics))


def _family(metric: Field[Any], by_watch: Mapping[str | None, object]) -> Metric:
    """Returns all series of one dataclass field. They have the label `watch` only if watches are named."""
    kind = CounterMetricFamily if metric.name.endswith("_total") else GaugeMetricFamily
    labels, is_named = metric.metadata["labels"], any(by_watch)
    family = kind(
        f"netdensest_{metric.name}",
        metric.metadata["help"],
        labels=[*labels, "watch"] if is_named else list(labels),
    )
    for watch, metrics in by_watch.items():
        value = getattr(metrics, metric.name)
        series = value if labels else {(): value}
        for key, number in series.items():
            label_values = [key] if isinstance(key, str) else list(key)
            if is_named:
                label_values.append(watch or "")
            family.add_metric(label_values, float(number))
    return family
