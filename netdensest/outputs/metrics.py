"""The page for Prometheus."""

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

from netdensest.outputs.vitals import ServiceVitals, Vitals
from netdensest.records import WindowRecord


class Metrics(Collector):
    def __init__(self, read: Callable[[], tuple[ServiceVitals, Mapping[str | None, Vitals]]]) -> None:
        """`read` brings the vitals up to date at each scrape: the service's, and those of each watch."""
        disable_created_metrics()
        self._read = read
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

    def observe(self, record: WindowRecord, seconds: float) -> None:
        self._times.observe(seconds)
        if nearest := record.nearest:
            self._distances.observe(nearest.distance)
            self._ages.observe(nearest.age_seconds)

    def page(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        service, watches = self._read()
        yield from (_family(metric, watches) for metric in fields(Vitals))
        yield from (_family(metric, {None: service}) for metric in fields(ServiceVitals))


def _family(metric: Field[Any], by_watch: Mapping[str | None, object]) -> Metric:
    """A series has the label `watch` only if its watch has a name."""
    kind = CounterMetricFamily if metric.name.endswith("_total") else GaugeMetricFamily
    labels, is_named = metric.metadata["labels"], any(by_watch)
    family = kind(
        f"netdensest_{metric.name}", metric.metadata["help"], labels=[*labels, *["watch"] * is_named]
    )
    for watch, vitals in by_watch.items():
        value = getattr(vitals, metric.name)
        for names, number in value.items() if labels else [((), value)]:
            family.add_metric(
                [*([names] if isinstance(names, str) else names), *[watch or ""] * is_named], float(number)
            )
    return family
