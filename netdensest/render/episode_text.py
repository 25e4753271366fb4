"""Describes episodes and lookbacks in English. The terminal, the page and the alerts share these phrases.

An optional phrase starts with its own space, so that it can be appended whether or not it is empty.
"""

from collections.abc import Sequence

from netdensest.query.verdicts import as_clause
from netdensest.records import EpisodeEnd, EpisodeRecord, Lookback
from netdensest.render.text import percent
from netdensest.render.traffic import earlier_traffic, headline, network_words
from netdensest.settings.time_words import date_and_time, date_of, local_time, time_of_day, weekday
from netdensest.settings.units import format_count, format_duration

MAX_NAMED = 3  # sources, prefixes or networks in one sentence
# An older block may be this much farther than the nearest and still be preferred.
LOOKBACK_DISTANCE_TOLERANCE = 0.1
MIN_EXPLAINED_SHARE = 0.5  # of the gain; naming sources or prefixes that explain less would mislead
# A source or prefix is not named if the largest one has over this many times its share.
MAX_RATIO_TO_LEADER = 10
MAX_WEEKDAY_ONLY_DAYS = 6.5  # further back, a weekday is ambiguous without its date
AGE_WORDS = {"1m": "a minute", "1h": "an hour", "1d": "a day", "7d": "a week"}
ENDINGS = {
    "calm": "",
    "accepted": ", then was accepted as the new normal",
    "reset": ", until learning was reset",
    "interrupted": ", until it could be followed no further",
}


def timing_phrase(record: EpisodeRecord) -> str:
    """Says when the episode began, and how long it lasted if it has ended."""
    if isinstance(record, EpisodeEnd):
        length = format_duration(record.seconds)
        return f"began at {date_and_time(record.began)} and lasted {length}{ENDINGS[record.reason]}"
    return f"began at {date_and_time(record.began)} and has not ended"


def sources_sentence(record: EpisodeRecord) -> str:
    """Says which sources are responsible, naming only those that explain much of the change."""
    if record.kind == "loss" and record.lost_sources:
        return f"Those that went quiet were led by {', '.join(c.source for c in record.lost_sources[:MAX_NAMED])}."
    if not record.gained_sources:
        return "No source stood out."
    sources, prefixes, share = record.top_sources[:MAX_NAMED], record.top_prefixes[:MAX_NAMED], record.share
    sentence = f"{percent(share)} of packets came from {format_count(record.gained_sources, 'source')}"
    if record.gained_sources == len(sources):
        sentence += ": " + ", ".join(change.source for change in sources)
    elif sources and sum(change.share for change in sources) >= MIN_EXPLAINED_SHARE * share:
        sentence += ", mainly " + ", ".join(
            c.source for c in sources if c.share >= sources[0].share / MAX_RATIO_TO_LEADER
        )
    elif prefixes and sum(change.share for change in prefixes) >= MIN_EXPLAINED_SHARE * share:
        sentence += ", mainly in " + ", ".join(
            c.prefix for c in prefixes if c.share >= prefixes[0].share / MAX_RATIO_TO_LEADER
        )
    if record.named_share < MIN_EXPLAINED_SHARE * share:
        return f"{sentence}; {'most' if sources else 'they'} cannot be told from ordinary visitors, and are not named."
    is_new = (
        record.new_source_share > share / 2 and record.gained_sources > MAX_NAMED and not record.resembles
    )
    return sentence + ("; most were never seen before." if is_new else ".")


def networks_sentence(record: EpisodeRecord) -> str:
    """Names the autonomous systems that sent the most, if they are known."""
    largest = [
        f"{network_words(network)} ({percent(network.share)})" for network in record.networks[:MAX_NAMED]
    ]
    return f" By network: {', '.join(largest)}." if largest else ""


def resemblance_sentence(record: EpisodeRecord) -> str:
    """Says which earlier episode or pattern the episode resembles."""
    resemblance = record.resembles
    if not resemblance and record.same_vector_as:
        return f"It has the service and target of episode {record.same_vector_as}, but other sources."
    if not resemblance:
        return "It resembles nothing on record."
    if resemblance.episode is None or resemblance.time is None:
        return f"It resembles the pattern {resemblance.name} (similarity {resemblance.similarity:.2f})."
    moment = (
        time_of_day(resemblance.time)
        if date_of(resemblance.time) == date_of(record.began)
        else date_and_time(resemblance.time)
    )
    named = f", which you named {resemblance.name}" if resemblance.name else ""
    return f"It resembles episode {resemblance.episode} of {moment}{named} (similarity {resemblance.similarity:.2f})."


def lookback_phrase(lookback: Lookback) -> str:
    """Says when a lookback's block was, how long ago and at what distance; an older one gets a fuller date."""
    if not lookback.is_similar:
        return f"nothing similar was found (the nearest is at distance {lookback.distance:.2f})"
    days, time = lookback.age_seconds / 86_400, lookback.time
    if days < 1 / 24:
        moment = time_of_day(time)
    else:
        month_and_day = f"{local_time(time):%m-%d} " if days > MAX_WEEKDAY_ONLY_DAYS else ""
        moment = f"{weekday(time)[:3]} {month_and_day}{local_time(time):%H:%M}"
    age = (
        format_count(round(days), "day")
        if round(24 * days) >= 24
        else format_duration(round(lookback.age_seconds / 60) * 60)
    )
    return f"most like {moment}, {age} ago, distance {lookback.distance:.2f}"


def most_informative_lookback(lookbacks: Sequence[Lookback]) -> Lookback | None:
    """Returns the oldest lookback that is about as near as the nearest, given them youngest first.

    That traffic resembles the traffic of moments ago is rarely news.
    """
    lookbacks = [lookback for lookback in lookbacks if lookback.is_similar] or lookbacks[:1]
    min_distance = min((lookback.distance for lookback in lookbacks), default=0)
    return next(
        (
            found
            for found in reversed(lookbacks)
            if found.distance <= min_distance + LOOKBACK_DISTANCE_TOLERANCE
        ),
        None,
    )


def lookback_lines(lookbacks: Sequence[Lookback]) -> list[str]:
    """Returns a line for each lookback, unless the lookback for a greater age found the same block."""
    distinct = {lookback.time: lookback for lookback in lookbacks}.values()
    return [
        f"At least {AGE_WORDS[lookback.at_least]} back: {lookback_phrase(lookback)}." for lookback in distinct
    ]


def recurrence_sentence(record: EpisodeRecord) -> str:
    """Says on how many earlier days the same sources came at this hour, if they did."""
    if not record.recurs:
        return ""
    return f" It recurs: the same sources came at about this hour on {record.recurs.days} earlier days."


def watch_phrase(record: EpisodeRecord) -> str:
    """Names the episode's watch, if it has one."""
    return f" on {record.watch}" if record.watch else ""


def muting_phrase(record: EpisodeRecord) -> str:
    return ", expected" * record.expected + ", silenced" * record.silenced


def episode_text(record: EpisodeRecord) -> str:
    """Returns the whole description of an episode, as one paragraph."""
    grade = f"{record.severity}, {record.kind}" + muting_phrase(record)
    heading = f"Episode {record.episode}{watch_phrase(record)} ({grade})"
    what, earlier = headline(record), earlier_traffic(record) if record.severity == "major" else ""
    opening = f"{heading}: {what}. It" if what else heading
    timing = f"{timing_phrase(record)}. First sign: {record.why}."
    severity = f"Why {record.severity}: {as_clause(record.severity_reason)}."
    sources = sources_sentence(record) + networks_sentence(record)
    precedents = resemblance_sentence(record) + recurrence_sentence(record) + (earlier and f" {earlier}.")
    return f"{opening} {timing} {severity} {sources} {precedents}"
