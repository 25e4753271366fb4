"""Episodes in words."""

from collections.abc import Sequence

from netdensest.outputs.text import date_and_time, percent, time_of_day, weekday
from netdensest.outputs.traffic import headline, network_words
from netdensest.records import EpisodeEnd, EpisodeRecord, Lookback
from netdensest.settings.units import counted, spoken

NAMED = 3
ABOUT_AS_NEAR = 0.1
MOST = 0.5  # of the gain: if so few sources or prefixes explain less than this, naming them would mislead
AGES = {"1m": "a minute", "1h": "an hour", "1d": "a day", "7d": "a week"}
ENDINGS = {
    "calm": "",
    "accepted": ", then was accepted as the new normal",
    "reset": ", until learning was reset",
    "interrupted": ", until it could be followed no further",
}


def when(record: EpisodeRecord) -> str:
    if isinstance(record, EpisodeEnd):
        return f"began at {date_and_time(record.began)} and lasted {spoken(record.seconds)}{ENDINGS[record.reason]}"
    return f"began at {date_and_time(record.began)} and has not ended"


def who(record: EpisodeRecord) -> str:
    if record.kind == "loss" and record.lost_sources:
        return (
            f"Those that went quiet were led by {', '.join(c.source for c in record.lost_sources[:NAMED])}."
        )
    if not record.gained_sources:
        return "No source stood out."
    sources, prefixes, share = record.top_sources[:NAMED], record.top_prefixes[:NAMED], record.share
    sentence = f"{percent(share)} of packets came from {counted(record.gained_sources, 'source')}"
    if record.gained_sources == len(sources):
        sentence += ": " + ", ".join(change.source for change in sources)
    elif sources and sum(change.share for change in sources) >= MOST * share:
        sentence += ", mainly " + ", ".join(c.source for c in sources if c.share >= sources[0].share / 10)
    elif prefixes and sum(change.share for change in prefixes) >= MOST * share:
        sentence += ", mainly in " + ", ".join(
            c.prefix for c in prefixes if c.share >= prefixes[0].share / 10
        )
    if record.named_share < MOST * share:
        return f"{sentence}; {'most' if sources else 'they'} cannot be told from ordinary visitors, and are not named."
    is_new = record.new_source_share > share / 2 and record.gained_sources > NAMED and not record.resembles
    return sentence + ("; most were never seen before." if is_new else ".")


def whence(record: EpisodeRecord) -> str:
    largest = [f"{network_words(network)} ({percent(network.share)})" for network in record.networks[:NAMED]]
    return f" By network: {', '.join(largest)}." if largest else ""


def likeness(record: EpisodeRecord) -> str:
    like = record.resembles
    if not like and record.same_vector_as:
        return f"Its sources are others than in episode {record.same_vector_as}, which had the same service and target."
    if not like:
        return "It resembles nothing on record."
    if like.episode is None or like.time is None:
        return f"It resembles the pattern {like.name} (similarity {like.similarity:.2f})."
    moment = time_of_day(like.time) if like.time[:10] == record.began[:10] else date_and_time(like.time)
    named = f", which you named {like.name}" if like.name else ""
    return f"It resembles episode {like.episode} of {moment}{named} (similarity {like.similarity:.2f})."


def most_like(lookback: Lookback) -> str:
    days, time = lookback.age_seconds / 86_400, lookback.time
    moment = (
        time_of_day(time)
        if days < 1 / 24
        else f"{weekday(time)[:3]} {time[5:11].replace('T', ' ') * (days > 6.5)}{time[11:16]}"
    )
    age = (
        counted(round(days), "day")
        if round(24 * days) >= 24
        else spoken(round(lookback.age_seconds / 60) * 60)
    )
    return f"most like {moment}, {age} ago, distance {lookback.distance:.2f}"


def telling(lookbacks: Sequence[Lookback]) -> Lookback | None:
    """The one that goes furthest back while being about as near as any. Moments ago is rarely the answer wanted."""
    least = min((lookback.distance for lookback in lookbacks), default=0)
    return next((found for found in reversed(lookbacks) if found.distance <= least + ABOUT_AS_NEAR), None)


def looking_back(lookbacks: Sequence[Lookback]) -> list[str]:
    """A line for each age, unless an older one found the same block."""
    distinct = {lookback.time: lookback for lookback in lookbacks}.values()
    return [f"At least {AGES[lookback.at_least]} back: {most_like(lookback)}." for lookback in distinct]


def routine(record: EpisodeRecord) -> str:
    if not record.recurs:
        return ""
    return f" It recurs: the same sources came at about this hour on {record.recurs.days} earlier days."


def where(record: EpisodeRecord) -> str:
    return f" on {record.watch}" if record.watch else ""


def story(record: EpisodeRecord) -> str:
    grade = f"{record.severity}, {record.kind}" + ", expected" * record.expected
    heading = f"Episode {record.episode}{where(record)} ({grade})"
    what = headline(record)
    opening = f"{heading}: {what}. It" if what else heading
    return f"{opening} {when(record)}: {record.why}. {who(record)}{whence(record)} {likeness(record)}{routine(record)}"
