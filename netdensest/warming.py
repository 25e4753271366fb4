"""Compiling or loading the kernels on a little synthetic traffic, rather than while packets wait."""

import io
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.layers.kinds import LINK, RAW
from netdensest.capture.reader import Reader
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone, spoofed, write_pcap
from netdensest.episodes.tuning import LEARNING
from netdensest.history.memory.summary import Summary
from netdensest.history.memory.tier import Entry, Head, Tier
from netdensest.history.query import Query
from netdensest.pipeline import Analysis
from netdensest.settings import Settings
from netdensest.settings.addresses import Prefix
from netdensest.settings.watches import Watch
from netdensest.windows.counts import NOBODY, SourceCounts
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

SETTINGS = Settings(finalists=1, history=8, ignore=(Prefix("0.0.0.0/8"),))


def warm_up(*, watches: bool = False) -> None:
    capture, intake = io.BytesIO(), Intake(SETTINGS, headers=True)
    write_pcap(capture, _traffic())
    capture.seek(0)
    windows = list(intake.windows(Reader(cast(io.RawIOBase, capture), "warm-up").batches(intake.decode)))
    SourceCounts.of([windows[0].sources.as_batch()])  # the path of IPv6 and of weights
    odd = Frames.allocate(1)  # for the walk
    odd.time[0] = FIRST_TICK * WIDTH
    odd.start[0], odd.length[0], odd.link[0], odd.wire[0] = 0, 40, RAW - LINK, 40
    choosy = Settings(split="vlan", watches=(Watch("some", destination=SETTINGS.ignore),))
    intake = Intake(choosy, headers=True, watches=watches)
    list(intake.events([intake.decode(np.frombuffer(bytearray(b"\x60" * 40), np.uint8), odd)]))
    warm_up_analysis(windows)


def warm_up_analysis(windows: Iterable[Window] = ()) -> None:
    """Without `windows`, it needs none of the reader's kernels."""
    analysis = Analysis(SETTINGS)
    for window in windows or map(_window, range(FIRST_TICK, 2 * FIRST_TICK), _traffic()):
        analysis.process(window, Query(window.sources))
    analysis.remember_open_blocks()
    Analysis(SETTINGS).restore(analysis.snapshot())
    tier, summary, row = Tier(1), Summary(np.ones(1, np.uint32), np.ones(1, np.int64)), np.zeros(1, np.int64)
    tier.add(Entry.of(np.ones((), Head), summary))  # a young memory does not need these yet
    tier.distances(row, summary)
    tier.probabilities(row, summary.keys)
    tier.drop(row)


def _traffic() -> Iterator[np.ndarray]:
    yield from map(Backbone(50).packets, range(LEARNING + 8))
    yield from [spoofed(20_000, np.random.default_rng(0))] * 12


def _window(tick: int, addresses: np.ndarray) -> Window:
    keys, counts = np.unique(addresses, return_counts=True)
    return Window(
        tick, tick * WIDTH, WIDTH, SourceCounts(keys.astype(np.uint64), counts, NOBODY.ipv6), len(addresses)
    )
