"""Synthetic routers, which export flows as real ones do."""

import numpy as np

from benchmarks.exports import data_set, message, template_set
from tests.builders import SECOND, START

# Source, destination, packets, ingress interface, and the start and end in milliseconds.
FIELDS = [(8, 4), (12, 4), (2, 4), (10, 2), (152, 8), (153, 8)]
MINUTES = 40  # the length of the capture
ONSET = 1500  # seconds until the flood begins
FLOOD_SECONDS = 600
TARGET = 0xC0000205  # 192.0.2.5
IDLE_TIMEOUT_SECONDS = 15  # after which a router exports a flow that has stopped


def flows(sources, packets_per_second, since=0, until=MINUTES * 60, interface=1, target=TARGET):
    """Return a row per source: source, target, interface, packets per second, and start and end in seconds."""
    rates = np.broadcast_to(packets_per_second, len(sources))
    return [
        (int(source), target, interface, float(rate), since, until)
        for source, rate in zip(sources, rates, strict=True)
    ]


def persistent_flows(count=120, first=0x0A000001, **options):
    """Return flows that began before the capture and last throughout it, with Zipf-distributed rates."""
    return flows(range(first, first + count), 3000 / np.arange(1, count + 1), since=-400, **options)


def short_flows(per_second=1, seed=0, **options):
    """Return short flows, each from a new source."""
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, MINUTES * 60, MINUTES * 60 * per_second)
    return [
        flows([rng.integers(2**30, 2**31)], 5, time, time + rng.exponential(2) + 0.2, **options)[0]
        for time in times
    ]


def flood(count=60, rate=2000, **options):
    return flows(range(0x64400001, 0x64400001 + count), rate, ONSET, ONSET + FLOOD_SECONDS, **options)


def export(all_flows, timeout=60, every=1, keeps_start=False, seed=0, sets=lambda _: [], fields=FIELDS):
    """Yield (time, IPFIX message) as a router with this active timeout in seconds would export the flows.

    Its cache is scanned `every` so many seconds. With `keeps_start`, each record repeats its flow's first start
    time. `sets` returns extra sets for the messages of a given time.
    """
    rng, due = np.random.default_rng(seed), {}
    for source, target, interface, rate, since, until in all_flows:
        first = since = since + rng.uniform(0, timeout) * (since < 0)
        while since < until:
            swept = np.ceil(min(since + timeout, until + IDLE_TIMEOUT_SECONDS) / every) * every
            end = min(swept, until)
            times = [START // 10**6 + int(1000 * time) for time in (first if keeps_start else since, end)]
            row = source, target, max(rng.poisson(rate * (end - since)), 1), interface, *times
            due.setdefault(swept, []).append((*row, 1)[: len(fields)])
            since = end
    for time, rows in sorted(due.items()):
        for at in range(0, len(rows) * (0 <= time <= MINUTES * 60), 30):
            body = template_set(10, 256, fields), *sets(time), data_set(256, fields, rows[at : at + 30])
            yield START + int(time * SECOND) + at * 1000, message(10, *body)
