"""Decides the state of a watch. The page, the API and `status` all take it from here, so that they agree."""

import math
from collections.abc import Iterable, Sequence

from netdensest.detect.constants import LEARNING_WINDOWS
from netdensest.records import MAX_SIMILAR_DISTANCE, EpisodeEnd, EpisodeRecord, Lookback, incident_number
from netdensest.render import episode_text, traffic
from netdensest.render.run_stats import RunStats
from netdensest.render.text import printable
from netdensest.settings.time_words import time_of_day
from netdensest.settings.units import DAY, format_count, format_duration, rfc3339
from netdensest.settings.watches import Watch
from netdensest.storage.status_file import STATES, State, WatchStatus

RECENT = DAY  # episodes that ended within so long are counted in the headline
# An episode can stand for its incident if it has this share of the highest peak rate that any watch sees.
MIN_LEADING_SHARE = 0.5


def worst_first(episodes: Sequence[EpisodeRecord]) -> list[EpisodeRecord]:
    """Sorts episodes: unexpected before expected, then major before minor, then silenced ones last, then by size."""

    def rank(record: EpisodeRecord) -> tuple[object, ...]:
        # A flood can harm by either measure, so each counts as a share of the largest among these episodes.
        size = max((record.packets_per_second or 0) / most_packets, (record.bits_per_second or 0) / most_bits)
        return *_grade(record), not record.silenced, size, record.bits_per_second or 0

    most_packets = max((record.packets_per_second or 1 for record in episodes), default=1)
    most_bits = max((record.bits_per_second or 1 for record in episodes), default=1)
    return sorted(episodes, key=rank, reverse=True)


def by_incident(episodes: Sequence[EpisodeRecord], watches: Sequence[Watch]) -> list[list[EpisodeRecord]]:
    """Groups episodes into incidents, the worst first. Each begins with the episode that stands for it.

    That is the episode of the narrowest watch that sees most of the traffic. A watch is narrower if it has fewer
    addresses or, failing that, less usual traffic. The others follow from the narrowest to the widest.
    """
    addresses = {each.name: each.addresses for each in watches}

    def width(record: EpisodeRecord) -> tuple[float, float]:
        count = sum(prefix.network.num_addresses for prefix in addresses.get(record.watch or "", ()))
        return count or math.inf, record.usual_packets_per_second or math.inf

    incidents: dict[int, list[EpisodeRecord]] = {}
    for record in worst_first(episodes):
        incidents.setdefault(incident_number(record), []).append(record)
    for group in incidents.values():
        peers = [each for each in group if _grade(each) == _grade(group[0])]
        least = MIN_LEADING_SHARE * max(each.peak_packets_per_second or 0 for each in peers)
        leader = min((each for each in peers if (each.peak_packets_per_second or 0) >= least), key=width)
        group.sort(key=lambda each: (each is not leader, width(each)))
    return list(incidents.values())


def _grade(record: EpisodeRecord) -> tuple[bool, bool]:
    return not record.expected, record.severity == "major"


def recent_majors(episodes: Sequence[EpisodeRecord], now: int) -> int:
    """Counts the major episodes that have ended in the last day of traffic."""
    since = rfc3339(max(now - RECENT, 0))
    return sum(
        isinstance(record, EpisodeEnd)
        and record.severity == "major"
        and not record.expected
        and record.ended >= since
        for record in episodes
    )


def ranked_statuses(
    statuses: Iterable[WatchStatus], open_episodes: Sequence[EpisodeRecord], watches: Sequence[Watch]
) -> list[WatchStatus]:
    """Sorts the states of watches, the worst first. Those with open episodes are in the order of `by_incident`."""
    ranked = [record.episode for group in by_incident(open_episodes, watches) for record in group]
    ranks = {number: rank for rank, number in enumerate(ranked)}
    return sorted(
        statuses,
        key=lambda each: (
            STATES.index(each.state),
            min((ranks.get(n, 0) for n in each.open_episodes), default=0),
        ),
    )


def watch_status(
    watch: str | None,
    stats: RunStats,
    open_episodes: Sequence[EpisodeRecord],
    lookbacks: Sequence[Lookback],
    recent: int,
    silent_seconds: float,
) -> WatchStatus:
    """Returns the state of a watch, with a sentence about it.

    `recent` is from `recent_majors`. `silent_seconds` is 0 unless the watch has been silent for unusually long.
    """
    ranked = worst_first(open_episodes)
    state, sentence = open_episode_state(ranked) if ranked else _calm_state(stats, lookbacks, recent)
    if silent_seconds and state not in ("major", "waiting"):
        state = "waiting"
        sentence = f"No traffic for {format_duration(round(silent_seconds))}. Before that: {sentence}"
    if recent and state != "normal":
        sentence += f" Before this, there {'was' if recent == 1 else 'were'} {recent_phrase(recent)}."
    status = WatchStatus(watch, state, printable(sentence), [record.episode for record in ranked])
    if ranked:
        status.present_packets_per_second = ranked[0].present_packets_per_second
        status.present_bits_per_second = ranked[0].present_bits_per_second
    return status


def recent_phrase(count: int) -> str:
    return f"{format_count(count, 'major episode')} in the last 24 hours"


def open_episode_state(ranked: Sequence[EpisodeRecord]) -> tuple[State, str]:
    """Describes the worst of the open episodes. One that is expected counts as minor."""
    worst = ranked[0]
    others = f", and {len(ranked) - 1} more" if len(ranked) > 1 else ""
    kind = worst.kind + episode_text.muting_phrase(worst)
    since = f"{worst.severity} episode ({kind}) since {time_of_day(worst.began)}"
    what = traffic.headline(worst, with_present_rates=True)
    # The first sign of an outage gives its length at that time, which would soon be wrong.
    why = worst.severity_reason if worst.kind == "loss" and worst.severity == "major" else worst.why
    details = f"{what}." if what else f"{why}. {episode_text.resemblance_sentence(worst)}"
    return "minor" if worst.expected else worst.severity, f"In a {since}{others}: {details}"


def _calm_state(stats: RunStats, lookbacks: Sequence[Lookback], recent: int) -> tuple[State, str]:
    if not stats.recent:
        return "waiting", "No traffic has been seen."
    last = stats.recent[-1]
    if last.learning:
        length = format_duration(round(LEARNING_WINDOWS * stats.seconds / stats.windows))
        return (
            "learning",
            f"Learning what is normal here, which takes {LEARNING_WINDOWS} windows, or about {length}.",
        )
    if not stats.is_judging and stats.judged_seconds:
        return "learning", "No verdict on the latest windows: they are incomplete, or follow a fresh start."
    if not stats.is_judging:
        return "learning", "No verdict yet: the signals are warming up."
    if recent:
        return "normal", f"Normal now, after {recent_phrase(recent)}."
    if lookback := episode_text.most_informative_lookback(lookbacks):
        return (
            "normal",
            f"Normal, {'and' if lookback.is_similar else 'though'} {episode_text.lookback_phrase(lookback)}.",
        )
    if not last.nearest or last.nearest.distance > MAX_SIMILAR_DISTANCE:
        return "normal", "Normal."
    age = format_duration(last.nearest.age_seconds)
    return "normal", f"Normal, and most like {time_of_day(last.nearest.time)}, {age} earlier."
