"""Compiles or loads the kernels on a little synthetic traffic, so that real packets never wait for that."""

import io
from collections.abc import Iterable, Iterator
from functools import cache
from typing import cast

import numpy as np

from netdensest.capture.batch import Frames
from netdensest.capture.headers import Header
from netdensest.capture.layers.kinds import LINK, NULL
from netdensest.capture.prefix_set import prefix_set
from netdensest.capture.reader import Reader
from netdensest.capture.synthetic import FIRST_TICK, WIDTH, Backbone, spoofed, write_pcap
from netdensest.detect.constants import LEARNING_WINDOWS
from netdensest.detect.floods.detector import FloodDetector, Span
from netdensest.detect.floods.keys import ANY, TO_HOST, FloodKey
from netdensest.detect.persistent_sources import PersistentSources, SourceSpan
from netdensest.detect.source_peaks import SourcePeaks
from netdensest.history.archive.conversation_format import (
    BlockNotes,
    StoredConversations,
    encode_conversations,
)
from netdensest.history.archive.conversation_sample import thinned_conversations
from netdensest.history.archive.conversations import conversations_of, merged
from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.target_peaks import TargetPeaks
from netdensest.history.archive.tier import BlockHead, StoredBlock, Tier
from netdensest.history.index import WindowIndex
from netdensest.history.knockout import Subsample, knock_out, tier_candidates
from netdensest.history.query import MAX_INDEXED_SOURCES, Query
from netdensest.history.store import WindowStore
from netdensest.kernels.numbering import fast_isin
from netdensest.pipeline import Analysis
from netdensest.settings import Settings
from netdensest.settings.addresses import Prefix
from netdensest.settings.watches import Watch
from netdensest.windows.blocks import Block
from netdensest.windows.counts import NO_SOURCES, SourceCounts
from netdensest.windows.intake import Intake
from netdensest.windows.windower import Window

SETTINGS = Settings(finalists=2, history=8, ignore=(Prefix("0.0.0.0/8"),))
SUMMARY = BlockSummary(np.ones(1, np.uint32), np.ones(1, np.int64))


@cache
def warm_up(*, watches: bool = False) -> None:
    """Run every kernel that a capture needs, once. With `watches`, run those that sort packets into watches too."""
    capture, intake = io.BytesIO(), Intake(SETTINGS, headers=True)
    write_pcap(capture, _traffic())
    capture.seek(0)
    windows = list(intake.windows(Reader(cast(io.RawIOBase, capture), "warm-up").batches(intake.decode)))
    SourceCounts.of([windows[0].sources.as_batch()])  # the path of IPv6 and of weights
    odd = Frames.allocate(1)  # for the walk
    odd.time[0] = FIRST_TICK * WIDTH
    odd.start[0], odd.length[0], odd.link[0], odd.wire_length[0] = 0, 44, NULL - LINK, 44
    choosy = Settings(split="vlan", watches=(Watch("some", destination=SETTINGS.ignore),))
    intake = Intake(choosy, headers=True, watches=watches)
    list(
        intake.events([intake.decode(np.frombuffer(bytearray(b"\0\0\0\x18" + b"\x60" * 40), np.uint8), odd)])
    )
    warm_up_signals()
    warm_up_analysis(windows)


def warm_up_signals() -> None:
    """Run the kernels that a replay needs after its first few windows. On a first run, a second process does this."""
    block = Block.of(_window(FIRST_TICK, np.arange(2)))
    sources, peaks, index = block.sources, SourcePeaks(), WindowIndex(1)
    index.put(0, sources)
    WindowIndex(1).restore(index.snapshot(), np.zeros(1, np.int64), index.row_of)
    peaks.excess(sources, 1.0, 1.0)
    persistent = PersistentSources(SourceSpan(sources, 1, WIDTH))
    persistent.compare(block)
    detector = FloodDetector(age=1)
    span = Span(np.ones(2, Header), np.array([1, 2]), np.ones(2))
    detector.learn(span, readings := span.readings(), readings, 1)
    detector.alarms(span, readings, SETTINGS)
    sources.counts_of(sources.keys)
    SourceCounts.sum([sources, sources]).busiest(1)
    for _ in range(2):
        persistent.learn(block, sources)
    peaks.learn(sources)
    span.without([FloodKey.of(span.sample[:1], TO_HOST, ANY)])
    detector.discard_pending(span.sample)
    BlockSummary.of(sources, resolution=1)
    _tier().distances(np.zeros(1, np.int64), SUMMARY)
    rows = thinned_conversations(merged([conversations_of(span.sample)]), 1, 0)
    StoredConversations([encode_conversations(rows, BlockNotes())]).rows()
    TargetPeaks().add(rows, 1, 2, 0)


def warm_up_analysis(windows: Iterable[Window] = ()) -> None:
    """Run the kernels of the analysis. Without `windows` it makes its own, and needs none of the reader's kernels."""
    block = Block.of(_window(FIRST_TICK, np.arange(2)))
    prefix_set(SETTINGS.ignore).contains(block.sources.keys, block.sources.keys)  # for an episode's filter
    block.thinned(1)  # as in a flood, whose blocks are sampled
    fast_isin(block.sources.keys, block.sources.keys)
    analysis = Analysis(SETTINGS)
    for window in windows or map(_window, range(FIRST_TICK, 2 * FIRST_TICK), _traffic()):
        analysis.process(window, Query(window.sources))
    analysis.close_step()
    analysis.remember_open_blocks()
    Analysis(SETTINGS).restore(analysis.snapshot())
    _warm_up_tournaments()


def _warm_up_tournaments() -> None:
    """Play on each layout of candidates. A short run of traffic does not reach them all."""
    tier, rows, subsample = _tier(), np.zeros(1, np.int64), Subsample(np.ones(1, np.uint64))
    knock_out(tier_candidates(tier, rows), rows, subsample, 1, 1, SETTINGS.test)
    tier.drop(rows)
    store = WindowStore(2, rows_per_slab=2)
    for sources in 2, MAX_INDEXED_SOURCES + 1:
        rows = np.array([store.put(Query(_window(FIRST_TICK, np.arange(sources)).sources))])
        store.probabilities(rows, subsample.sources.keys[:1])
        knock_out(store.candidates(), rows, subsample, 1, 1, SETTINGS.test)


def _tier() -> Tier:
    (tier := Tier(1)).add(StoredBlock.of(np.ones((), BlockHead), SUMMARY))
    return tier


def _traffic() -> Iterator[np.ndarray]:
    yield from map(Backbone(50).packets, range(LEARNING_WINDOWS + 8))
    yield from [spoofed(20_000, np.random.default_rng(0))] * 4
    yield from [spoofed(1000, np.random.default_rng(1))] * 24  # it lasts long enough for a flood alarm


def _window(tick: int, addresses: np.ndarray) -> Window:
    keys, counts = np.unique(addresses, return_counts=True)
    return Window(
        tick,
        tick * WIDTH,
        WIDTH,
        SourceCounts(keys.astype(np.uint64), counts, NO_SOURCES.ipv6),
        len(addresses),
    )
