"""Grades an episode of the source signals, by the same rules as a flood and by the link's own history."""

import numpy as np

from netdensest.capture.headers import join_samples
from netdensest.describe.sample import mean_size
from netdensest.detect.constants import PART_SECONDS, SPAN_PARTS
from netdensest.detect.floods.detector import Rates
from netdensest.detect.header_buffer import FULL_WINDOWS
from netdensest.detect.link import LinkModel
from netdensest.episodes.constants import (
    MAJOR_SHARE_FACTOR,
    MIN_MAJOR_SOURCES,
    MIN_MAJOR_WINDOWS,
    MIN_SURPRISE_SHARE,
    MIN_UNPRECEDENTED_SOURCES,
)
from netdensest.episodes.episode import Episode
from netdensest.episodes.severity import Evidence, Verdict, grade, grade_loss
from netdensest.episodes.signatures import SignatureIndex
from netdensest.settings import Settings


def is_unprecedented(episode: Episode, link: LinkModel) -> bool:
    """Whether it has many sources, or a share of the packets that no source takes by surprise on this link.

    One or two sources look like a download for the first seconds, so only the flood signal makes them major.
    """
    selector, detector = episode.selector, link.detector
    sources = selector.attribution.sources
    usual = max(
        detector.largest_surprise_share * detector.scales[1].heavy.threshold.widening, MIN_SURPRISE_SHARE
    )
    is_large = (
        selector.gained_share >= MAJOR_SHARE_FACTOR * usual and selector.evidence.windows >= MIN_MAJOR_WINDOWS
    )
    return sources >= MIN_MAJOR_SOURCES or (sources >= MIN_UNPRECEDENTED_SOURCES and is_large)


def grade_gain(episode: Episode, own: np.ndarray, link: LinkModel, settings: Settings) -> Verdict:
    selector = episode.selector
    windows = link.header_buffer.between(selector.began, selector.ended)[-FULL_WINDOWS:]
    if not windows or not episode.headers:
        return episode.verdict
    # The floor applies to a rate that lasts, so a shorter burst is spread over the span of the flood signal.
    rate = selector.packets_per_second * min(selector.seconds / (SPAN_PARTS * PART_SECONDS), 1)
    bits = 8 * (mean_size(own) or 0)
    evidence = Evidence(
        own=own,
        rates=Rates(selector.packets_per_second, bits * selector.packets_per_second),
        senders=selector.attribution.sources,
        has_usual_senders=False,
        link=join_samples(window.headers for window in windows),
        seconds=sum(window.seconds for window in windows),
        before=episode.headers,
        link_peak=Rates(0, 0),
        surprise_share=link.detector.largest_surprise_share,
        is_early=True,
    )
    verdict = grade(evidence, settings, floor_rates=Rates(rate, bits * rate))
    return Verdict() if verdict.is_major and not is_unprecedented(episode, link) else verdict


def grade_missing(
    episode: Episode, link: LinkModel, signatures: SignatureIndex, settings: Settings, *, is_live: bool
) -> Verdict:
    selector = episode.selector
    if episode.is_silence and is_live:
        return Verdict(True, "The link is silent")
    if not episode.is_silence and (number := signatures.episode_of(selector.missing)):
        return Verdict(False, f"The sources of episode {number} have stopped")
    usual = min(episode.usual_packets_per_second, link.floods.usual_packets or np.inf)
    size = mean_size(episode.headers.usual) if episode.headers else None
    present = selector.evidence.packets / max(selector.reviewed_seconds, 1e-9)
    sources = len(selector.missing)
    return grade_loss(
        Rates(usual, 8 * (size or 0) * usual), present, sources, selector.reviewed_seconds, settings
    )
