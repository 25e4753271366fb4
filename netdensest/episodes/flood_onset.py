"""From a flood alarm to an episode: when it began, what its baseline is, and whether it does harm."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netdensest.capture.headers import take_rows
from netdensest.describe.answers import Surroundings, rate_no_longer_answered
from netdensest.describe.attribution import BackgroundArrivals, is_new_at_onset
from netdensest.describe.episode_headers import EpisodeHeaders, source_counts
from netdensest.describe.groups import effective_count, hosts, sums_for
from netdensest.describe.shape import rates_of
from netdensest.detect.floods.detector import FloodAlarm, Rates, Span
from netdensest.detect.floods.keys import ANY, PLAIN_TCP, TCP_SYN, FloodKey, selected_by
from netdensest.detect.header_buffer import HeaderSample
from netdensest.detect.link import LinkModel
from netdensest.detect.recent import change_point
from netdensest.episodes.constants import (
    FIRST_WINDOW_SHARE,
    FLOOD_ONSET_SECONDS,
    HEAVY_KIND_SHARE,
    HOST_LIMIT_END_SHARE,
    MAX_END_MARGIN_SHARE,
    MAX_HEAVY_SOURCES,
    MIN_BASELINE_FACTOR,
    MIN_END_MARGIN_SHARE,
    MIN_RAMP_SHARE,
)
from netdensest.episodes.episode import Episode
from netdensest.episodes.facts import GainFacts
from netdensest.episodes.flood_selector import FloodSelector
from netdensest.episodes.grading import whole_input
from netdensest.episodes.selector import RATE_SECONDS, SourceLookup
from netdensest.episodes.severity import NEAR_BASELINE, grade
from netdensest.records import Kind
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.windows.counts import NO_SOURCES
from netdensest.windows.input_sample import InputSample, TimedSample


def flood_episode(
    alarm: FloodAlarm,
    span: Span,
    link: LinkModel,
    input_sample: InputSample | None,
    taken: Sequence[FloodKey],
    lookup: SourceLookup,
    settings: Settings,
) -> Episode | str:
    """Return an episode for the alarm, counted up to the latest window, or the reason why its traffic is harmless."""
    windows, latest = _from_onset(alarm, link), link.recent.windows[-1].block
    now, began = link.clock.now, windows[0].now - windows[0].seconds * FIRST_WINDOW_SHARE
    began_at = latest.end - round((now - began) * 1000) * SECOND // 1000
    headers = EpisodeHeaders.before(link.header_buffer, began)
    keys, seconds = [alarm.key], float(alarm.span.seconds.sum())
    if not (levels := _baseline_and_margin(alarm, keys, headers)):
        return NEAR_BASELINE

    kind, seen = _kind(alarm.own, began, lookup), rates_of(alarm.own, seconds)
    part = 1 - min(levels[0], alarm.peak.packets) / seen.packets
    rates = Rates(part * seen.packets, part * seen.bits)
    watch = Surroundings(TimedSample(alarm.span.sample, seconds), headers.usual_sample)
    gain = GainFacts(
        own=alarm.own,
        rates=rates,
        lasting_rates=rates,
        senders=effective_count(lookup.keys(alarm.own), alarm.own["packets"]),
        has_usual_senders=kind == "flood",
        watch=watch,
        whole=whole_input(
            watch._replace(present=TimedSample(span.sample, seconds)), input_sample, began_at, latest.end
        ),
        settings=settings,
        has_baseline=alarm.has_baseline,
    )
    verdict = grade(gain=gain)
    if not verdict.is_major:
        return verdict.reason
    if verdict.is_whole_connections:
        keys = [replace(alarm.key, vector=vector) for vector in (TCP_SYN, PLAIN_TCP)]
        levels = _baseline_and_margin(alarm, keys, headers) or levels
    baseline, margin = levels

    link_rate = headers.usual_packets or rates_of(alarm.span.sample, seconds).packets
    background = BackgroundArrivals.before(began, lookup.table, link.signals.new_sources_per_second)
    share = min(baseline / link_rate, 1)
    senders = source_counts(take_rows(headers.usual, selected_by(headers.usual, keys)), lookup.grouping)
    selector = FloodSelector(
        began=began,
        ended=began,
        keys=keys,
        baseline=baseline,
        margin=margin,
        background=replace(background, rate=background.rate * share, rate_each=background.rate_each * share),
        has_usual_senders=kind == "flood",
        usual_senders=senders.with_counts((senders.counts / headers.usual_seconds).astype(np.int64)),
    )
    for sample in windows:
        selector.count(sample, latest.packets / latest.samples, taken, lookup)
    selector.extend(now)
    selector.review(lookup.table)
    usual_new = link.signals.new_sources_per_second
    selector.latest_new_sources = max(
        s.new_sources - usual_new * s.seconds for s in link.recent.last(seconds)
    )

    block = link.signals.usual_block(began_at)
    sources = block.sources if block and block.start < began_at else NO_SOURCES
    why = f"{alarm.key} at {alarm.rates}; {_usual_words(alarm)}"
    episode = Episode(kind, why, selector, began_at, latest.end, sources, link_rate * RATE_SECONDS)
    episode.verdict, episode.headers = verdict, headers
    link.header_buffer.mark_unusual(began)
    return episode


def _from_onset(alarm: FloodAlarm, link: LinkModel) -> list[HeaderSample]:
    """Return the windows from the one on in which the key's rate stepped up."""
    since = link.clock.now - float(alarm.span.seconds.sum()) - FLOOD_ONSET_SECONDS
    windows = link.header_buffer.between(max(since, link.observed_since), np.inf)
    seconds = np.array([sample.seconds for sample in windows])
    packets = np.array([s.headers["packets"] @ selected_by(s.headers, [alarm.key]) for s in windows])
    usual_rate = alarm.peak.packets + _answered_rate(alarm, [alarm.key])
    return windows[change_point(packets - usual_rate * seconds, seconds) :]


def _answered_rate(alarm: FloodAlarm, keys: list[FloodKey]) -> float:
    """Return the packets a second that the keys select, but that are answered and so not part of the alarm."""
    sample = alarm.span.sample
    selected = sample["packets"] @ selected_by(sample, keys)
    return float((selected - alarm.own["packets"].sum()) / alarm.span.seconds.sum())


def _rate_within_usual(alarm: FloodAlarm, keys: list[FloodKey], usual: TimedSample) -> float:
    """Return the keys' answered packets a second, with no more for any target than it usually gets.

    During a download, the sample holds fewer answers to all other traffic, so more of that traffic seems unanswered.
    Without the download, the total has not grown, which shows that there is no flood.
    """
    now, before = (take_rows(rows, selected_by(rows, keys)) for rows in (alarm.span.sample, usual.rows))
    targets = np.unique(hosts(now, "target"))
    selected, own, allowed = (
        sums_for(targets, hosts(s, "target"), s["packets"]) for s in (now, alarm.own, before)
    )
    return float(np.minimum((selected - own) / alarm.span.seconds.sum(), allowed / usual.seconds).sum())


def _baseline_and_margin(
    alarm: FloodAlarm, keys: list[FloodKey], before: EpisodeHeaders
) -> tuple[float, float] | None:
    """Return the usual rate of the keys' packets, and the rate above that at which the flood is over.

    Return None if the flood is too small a part of those packets for its end to be seen. If most of them in `before`
    were the flood's own, from before it alarmed, those are taken out.
    """
    rates, threshold = alarm.rates, alarm.threshold
    if alarm.key.vector == ANY:  # a host's limit applies to all its traffic
        by_bits = rates.packets * threshold.bits / rates.bits if rates.bits else np.inf
        return 0.0, HOST_LIMIT_END_SHARE * min(threshold.packets, by_bits)
    is_selected = selected_by(before.usual, keys)
    usual_rate = float(before.usual["packets"] @ is_selected) / before.usual_seconds
    seconds, answered = float(alarm.span.seconds.sum()), _answered_rate(alarm, keys)
    present, baseline = rates_of(alarm.own, seconds).packets, usual_rate
    # The rest of a bot's connections is answered, but belongs to its flood.
    present += answered if len(keys) > 1 else _rate_within_usual(alarm, keys, before.usual_sample)
    # The usual rate may include the start of a slow ramp. The peak does not, but it lacks the answered packets.
    if usual_rate >= MIN_RAMP_SHARE * rates.packets:
        answered += rate_no_longer_answered(
            alarm.own, TimedSample(alarm.span.sample, seconds), before.usual_sample
        )
        baseline = min(usual_rate, alarm.peak.packets + answered)
    if present < MIN_BASELINE_FACTOR * baseline:
        return None
    if baseline < usual_rate / 2:
        before.discount(is_selected, baseline / usual_rate)
    excess = present - baseline
    margin = np.clip(
        max(threshold.packets, baseline), MIN_END_MARGIN_SHARE * excess, MAX_END_MARGIN_SHARE * excess
    )
    return baseline, float(margin)


def _kind(own: np.ndarray, began: float, lookup: SourceLookup) -> Kind:
    """Say whether few sources send these packets, or many new ones, or the link's usual ones."""
    counts = np.sort(source_counts(own, lookup.grouping).counts)
    is_undersampled = 2 * len(counts) > own["samples"].sum()
    if counts[-MAX_HEAVY_SOURCES + 1 :].sum() >= HEAVY_KIND_SHARE * counts.sum() and not is_undersampled:
        return "heavy"
    is_new = is_new_at_onset(lookup.table.entries_of(lookup.keys(own)), began)
    return "crowd" if 2 * (own["packets"] @ is_new) >= own["packets"].sum() else "flood"


def _usual_words(alarm: FloodAlarm) -> str:
    if alarm.key.vector == ANY:
        return "that is over the limit for a host"
    if not alarm.has_baseline:
        return "what is usual is still being learned"
    return f"usually {alarm.peak} at most" if alarm.peak.packets else "usually next to none"
