"""Turns the range that a user asks for into periods of the memory, and says what is missing from them."""

from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np

from netdensest.errors import InputError
from netdensest.history.archive.view import ArchiveView
from netdensest.query.period import Period
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.settings.time_words import span_in_words, with_zone
from netdensest.settings.time_zones import zone_in_use
from netdensest.settings.times import read_range
from netdensest.settings.units import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    format_duration,
    nanoseconds,
    parse_time,
    rfc3339,
)

DEFAULT_RANGE = 5 * MINUTE
MAX_DAYS = 1000  # that can be remembered
MIN_STORED_SHARE = 0.98  # of a range, or the answer says that it is only stored in part
# The lengths that a step of a timeline may have. Each divides a day, or is whole days.
STEPS = (
    *(seconds * SECOND for seconds in (15, 30)),
    *(minutes * MINUTE for minutes in (1, 2, 3, 5, 10, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 3, 6, 12)),
    *(days * DAY for days in (1, 2, 7, 14, 35)),
)


def asked_range(view: ArchiveView, text: str | None, default: int = DEFAULT_RANGE) -> tuple[int, int]:
    """Read a range as a user typed it. "all" is all that is stored, and none is the last `default`."""
    if text is None:
        return max(view.now - default, view.first), view.now
    return (view.first, view.now) if text.strip().lower() == "all" else read_range(text, view.now)


def stored_period(view: ArchiveView, since: int, until: int) -> Period:
    """Return the period for a range, or raise InputError if none of it is stored."""
    period = Period.of(view, since, until)
    if not len(period.blocks):
        held = span_in_words(view.first, view.now)
        raise InputError(
            f"no traffic is remembered for {span_in_words(since, until)}; the memory is of {held}"
        )
    return period


def coverage_notes(period: Period, since: int, until: int) -> list[str]:
    """Say so if the range that was asked for is only stored in part."""
    asked, stored = (max(until, period.until) - min(since, period.since)) / SECOND, period.totals.seconds
    if stored >= MIN_STORED_SHARE * asked:
        return []
    return [
        f"The range is only stored in part: {format_duration(stored)} of {format_duration(asked)}. "
        "The rates are those of that part."
    ]


def unrecorded_notes(period: Period, consequence: str) -> list[str]:
    """Say so if some of the period's blocks are of format 1."""
    heads = period.view.heads[period.blocks]
    if not len(old := heads[heads["counted_packets"] == 0]):
        return []
    span = span_in_words(int(old["start"].min()), int(old["end"].max()))
    return [f"Targets were not recorded for {span}, nor were services and bits{consequence}."]


def no_conversations_notes(period: Period, consequence: str = "that time is left out") -> list[str]:
    """Say so if some of the period's blocks have no conversations, and from when there are any."""
    heads = period.view.heads
    if not len(old := period.blocks[heads["has_conversations"][period.blocks] == 0]):
        return []
    span = span_in_words(int(heads["start"][old].min()), int(heads["end"][old].max()))
    later = heads["start"][old[-1] :][heads["has_conversations"][old[-1] :] > 0]
    since = f"from {with_zone(rfc3339(int(later[0])))} on" if len(later) else "from the next run or replay on"
    return [f"Conversations were not recorded for {span}, so {consequence}. This can be answered {since}."]


def evenly(blocks: np.ndarray, count: int) -> np.ndarray:
    """Return at most so many of these blocks, from all of their time."""
    return (
        blocks
        if len(blocks) <= count
        else blocks[((np.arange(count) + 0.5) * len(blocks) / count).astype(int)]
    )


def other_days(time: int, since: int, until: int) -> list[int]:
    """Return the same time of the local clock on each other day between two times, the nearest first."""
    moment = datetime.fromtimestamp(time // SECOND, zone_in_use())
    days = sorted(
        range(max((since - time) // DAY, -MAX_DAYS), min((until - time) // DAY + 1, MAX_DAYS) + 1), key=abs
    )
    times = (nanoseconds(moment + timedelta(days=day)) + time % SECOND for day in days if day)
    return [each for each in times if since <= each < until]


def overlaps(record: EpisodeRecord, since: int, until: int) -> bool:
    has_ended_before = isinstance(record, EpisodeEnd) and parse_time(record.ended) < since
    return parse_time(record.began) <= until and not has_ended_before


def steps_of(period: Period, max_steps: int) -> Iterator[Period]:
    """Split a period into steps of a round length, which are no shorter than its blocks."""
    widest = period.view.widths[period.view.heads["tier"][period.blocks].max(initial=0)]
    shortest = max((period.until - period.since) / max_steps, widest)
    step = next((step for step in STEPS if step >= shortest), int(shortest))
    return period.split(step_edges(period.since, period.until, step))


def step_edges(since: int, until: int, step: int) -> np.ndarray:
    """Return times that are a step apart and cover a range. One of them is a local midnight."""
    day = datetime.fromtimestamp(since / SECOND, zone_in_use())
    midnight = nanoseconds(day.replace(hour=0, minute=0, second=0, microsecond=0))
    return np.arange(since - (since - midnight) % step, until + step, step)
