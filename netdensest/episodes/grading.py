"""Gathers the facts about an episode that the rules of severity test."""

from dataclasses import replace

import numpy as np

from netdensest.capture.headers import join_samples, merge_samples, take_rows
from netdensest.describe.answers import Surroundings
from netdensest.describe.episode_headers import USUAL_ROWS, windows_for_usual
from netdensest.describe.groups import effective_count, hosts, share
from netdensest.describe.sample import mean_size
from netdensest.detect.constants import PART_SECONDS, SPAN_PARTS
from netdensest.detect.floods.detector import Rates
from netdensest.detect.floods.keys import target_keys
from netdensest.detect.header_buffer import FULL_WINDOWS, HeaderSample
from netdensest.detect.link import LinkModel
from netdensest.episodes.acceptance import Acceptances
from netdensest.episodes.constants import END_AFTER_QUIET_SECONDS
from netdensest.episodes.episode import Episode
from netdensest.episodes.facts import GainFacts, LossFacts, PastFacts, SizeFacts
from netdensest.episodes.record_builder import RecordBuilder
from netdensest.episodes.severity import Verdict, grade
from netdensest.episodes.silences import (
    MIN_COVERED_SHARE,
    MIN_SILENCED_SHARE,
    OwnPackets,
    covered_rows,
    uncovered_victims,
)
from netdensest.history.archive.conversation_filter import EVERYTHING
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.windows.input_sample import InputSample, TimedSample


def current_verdict(
    episode: Episode,
    own: np.ndarray,
    link: LinkModel,
    input_sample: InputSample | None,
    acceptances: Acceptances,
    records: RecordBuilder,
    *,
    is_live: bool,
) -> Verdict:
    """Return the verdict on an episode, of whose packets `own` is a sample. Once announced as major, it stays so."""
    if episode.record and episode.record.severity == "major":
        return episode.verdict
    selector, settings = episode.selector, records.settings
    past = PastFacts(
        is_daily_routine=episode.kind == "heavy" and episode.recurs is not None,
        accepted_episode=acceptances.covering(own, selector.peak_packets_per_second, link.clock.now),
    )
    if episode.kind == "loss":
        return grade(loss=_loss(episode, link, records, is_live=is_live), past=past)
    windows = link.header_buffer.between(selector.began, selector.ended)[-FULL_WINDOWS:]
    if episode.flood_keys or not windows or not episode.headers:  # a flood was graded when its alarm came
        return grade(episode.verdict, past=past)
    present = _joined(windows)
    if episode.record and not len(own) and len(present.rows):  # nothing new has been observed
        return grade(episode.verdict, past=past)
    watch = Surroundings(present, episode.headers.usual_sample)
    gain = _gain(
        episode, own, watch, whole_input(watch, input_sample, episode.began_at, episode.ended_at), settings
    )
    return grade(gain=gain, size=_size(episode, link), past=past)


def beyond_silences(
    episode: Episode,
    own: np.ndarray,
    link: LinkModel,
    input_sample: InputSample | None,
    records: RecordBuilder,
) -> OwnPackets:
    """Return the packets that the episode's record is to describe. `own` is a sample of all of them.

    If silences or expected patterns cover some, the record is about the rest, or it is muted and about the covered
    ones. It is about the rest if that would be major by itself, or is most of the traffic now.
    """
    muted, headers, selector = records.muted, episode.headers, episode.selector
    if EVERYTHING in muted:
        return OwnPackets(own, is_muted=True)
    if not muted or not len(own):
        return OwnPackets(own)
    covered_share = share(own, is_covered := covered_rows(own, muted))
    if covered_share < MIN_COVERED_SHARE:
        return OwnPackets(own)
    covered, rest = take_rows(own, is_covered), uncovered_victims(own, muted)
    seconds = (
        min((episode.ended_at - rest["time"].min()) / SECOND, END_AFTER_QUIET_SECONDS) if len(rest) else 0
    )
    windows = link.header_buffer.between(selector.ended - seconds, selector.ended)
    if not headers or not windows or not selector.packets_per_second:
        if covered_share >= MIN_SILENCED_SHARE:
            return OwnPackets(covered, is_muted=True)
        return OwnPackets(take_rows(own, ~is_covered), 1 - covered_share)
    present = _joined(windows)
    rest_rate, covered_rate = (
        float(
            present.rows["packets"] @ np.isin(target_keys(present.rows), target_keys(each)) / present.seconds
        )
        for each in (rest, covered)
    )
    watch = Surroundings(present, headers.usual_sample)
    whole = whole_input(watch, input_sample, episode.began_at, episode.ended_at)
    rates = Rates(rest_rate, 8 * (mean_size(rest) or 0) * rest_rate)
    senders = effective_count(hosts(rest, "source"), rest["packets"])
    gain = replace(
        _gain(episode, rest, watch, whole, records.settings),
        rates=rates,
        lasting_rates=rates,
        senders=senders,
    )
    if rest_rate > covered_rate or (rest_rate and grade(gain=gain).is_major):
        return OwnPackets(rest, min(rest_rate / selector.packets_per_second, 1 - MIN_COVERED_SHARE))
    return OwnPackets(covered, is_muted=True)


def whole_input(watch: Surroundings, sample: InputSample | None, began: int, until: int) -> Surroundings:
    """Return the whole input's traffic at the same times as a watch's, for traffic between `began` and `until`.

    Without watches, or if the input's sample does not cover the time, that is the watch's own.
    """
    if not sample:
        return watch
    present = TimedSample.join(sample.between(until - round(watch.present.seconds * SECOND), until))
    if 2 * present.seconds < min(watch.present.seconds, (until - began) / SECOND) or not len(present.rows):
        return watch
    if earlier := sample.between(0, began)[:-1]:  # the last may hold its first packets
        earlier = earlier[-windows_for_usual([(len(rows), seconds) for rows, seconds in earlier]) :]
    usual = TimedSample.join(earlier)
    return Surroundings(present, usual._replace(rows=merge_samples([usual.rows], USUAL_ROWS)))


def may_become_major(episode: Episode, link: LinkModel) -> bool:
    """Whether grading a minor episode again could change its severity. This costs far less than the grading."""
    return not episode.flood_keys and (episode.kind == "loss" or _size(episode, link).is_unprecedented)


def _joined(windows: list[HeaderSample]) -> TimedSample:
    return TimedSample(join_samples(each.headers for each in windows), sum(each.seconds for each in windows))


def _size(episode: Episode, link: LinkModel) -> SizeFacts:
    selector = episode.selector
    return SizeFacts(
        selector.attribution.sources,
        selector.gained_share,
        selector.evidence.windows,
        link.signals.widened_surprise_share,
    )


def _gain(
    episode: Episode, own: np.ndarray, watch: Surroundings, whole: Surroundings, settings: Settings
) -> GainFacts:
    selector, packet_bits = episode.selector, 8 * (mean_size(own) or 0)
    rate = selector.packets_per_second
    # This is the rate as the flood signal reads it.
    lasting_rate = rate * min(selector.seconds / (SPAN_PARTS * PART_SECONDS), 1)
    return GainFacts(
        own=own,
        rates=Rates(rate, packet_bits * rate),
        lasting_rates=Rates(lasting_rate, packet_bits * lasting_rate),
        senders=selector.attribution.sources,
        has_usual_senders=False,
        watch=watch,
        whole=whole,
        settings=settings,
        is_early=True,
    )


def _loss(episode: Episode, link: LinkModel, records: RecordBuilder, *, is_live: bool) -> LossFacts:
    selector = episode.selector
    usual = min(episode.usual_packets_per_second, link.floods.usual_packets or np.inf)
    size = mean_size(episode.headers.usual) if episode.headers else None
    return LossFacts(
        usual=Rates(usual, 8 * (size or 0) * usual),
        present_packets=selector.evidence.packets / max(selector.reviewed_seconds, 1e-9),
        sources=len(selector.missing),
        seconds=selector.reviewed_seconds,
        settings=records.settings,
        is_unseen=records.is_loss_unseen(episode.began_at),
        is_live_silence=episode.is_silence and is_live,
        earlier_episode=None if episode.is_silence else records.signatures.episode_of(selector.missing),
    )
