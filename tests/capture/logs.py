"""Synthetic flows for the tests of flow logs, and what reads their files."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from benchmarks.log_formats import Flow
from benchmarks.logs import START
from netdensest.capture.batch import Batch, address
from netdensest.capture.files import Captures
from netdensest.settings import loading
from netdensest.windows.intake import Intake


def random_flows(count, seed=0, seconds=600):
    """Return flows of up to 40 s in the order of their ends. Each has a source of its own, and a tenth are IPv6."""
    rng = np.random.default_rng(seed)
    flows = []
    for number, end in enumerate(np.sort(rng.integers(START, START + seconds, count)).tolist()):
        hosts = (
            (f"10.{number >> 8}.{number & 255}.1", "192.0.2.9")
            if number % 10
            else (f"2001:db8:{number + 1:x}::1", "2001:db8::9")
        )
        packets = int(rng.integers(1, 300))
        start, protocol = end - int(rng.integers(40)), int(rng.choice([6, 17]))
        flows.append(Flow(start, end, *hosts, 1024 + number, 443, protocol, packets, 100 * packets))
    return flows


def sent_by(flows):
    return Counter({flow.source: flow.packets for flow in flows})


def sent(batch):
    counts = Counter()
    for high, low, packets in zip(batch.high, batch.low, batch.weights().tolist(), strict=True):
        counts[str(address(high, low))] += packets
    return counts


@dataclass
class Reading:
    batch: Batch
    rows: Counter

    @property
    def sent(self):
        return sent(self.batch)

    @property
    def warnings(self):
        return {warning.reason: warning.text for warning in self.batch.input_warnings}


def read(*paths, **settings):
    intake, captures = Intake(loading.load(None, {}, settings), headers=True), Captures(paths)
    batch = Batch.join(list(intake.read(captures)))
    captures.check()
    return Reading(batch, +intake.log_rows)
