"""Puts an explanation into words, for the terminal and for the page."""

from calendar import SATURDAY
from datetime import datetime
from itertools import zip_longest
from textwrap import wrap

from msgspec import Struct
from rich.console import Console

from netdensest.capture.protocols import PROTOCOLS, SERVICES
from netdensest.query.explain import Difference, Explanation, Likeness, Occurrence, OtherEpisode
from netdensest.render.text import printable
from netdensest.render.traffic import services_at_targets
from netdensest.settings.time_words import date_of, local_time, span_in_words, time_of_day, weekday
from netdensest.settings.units import (
    DAY,
    MINUTE,
    SECOND,
    format_count,
    format_duration,
    format_rates,
    parse_time,
    rate_phrases,
)

MONTHS = (
    "January", "February", "March", "April", "May", "June", "July", "August", "September", "October", "November",
    "December",
)  # fmt: skip
MIN_SPAN_WITHOUT_SECONDS = 5 * MINUTE  # a shorter one is given to the second
MIN_SPAN_WITH_DATES = DAY / 2  # a shorter one is given by its times of day
MIN_WIDTH = 20  # characters, of the text beside the rates
ROUND_MINUTES = 5  # to which the times of a rhythm are rounded, since blocks are no more exact
MIN_EVERY_SHARE = 0.9  # of the days or weeks, for a rhythm to be called "every" and not "most"
SERVICE_WORDS = {
    f"{PROTOCOLS[protocol]}/{port}": word
    for protocol, words in SERVICES.items()
    for port, word in words.items()
}


class DifferenceWords(Struct):
    """One difference: its rates, and a line each for what it is, its history and its verdict."""

    rates: list[str]
    lines: list[str]


class ExplanationWords(Struct):
    """A whole explanation, in the order in which it is read."""

    opening: list[str]
    differences: list[DifferenceWords]
    closing: list[str]
    likeness: str


def print_explanation(console: Console, answer: Explanation) -> None:
    words = explanation_words(answer)
    indent = 3 + max((len(rate) for each in words.differences for rate in each.rates), default=0)
    console.print(*words.opening, sep="\n")
    for difference in words.differences:
        lines = [
            part for line in difference.lines for part in wrap(line, max(console.width - indent, MIN_WIDTH))
        ]
        rows = zip_longest(difference.rates, lines, fillvalue="")
        console.print("", *(f"{rate:<{indent}}{line}" for rate, line in rows), sep="\n")
    for paragraph in filter(None, ("\n".join(words.closing), words.likeness)):
        console.print("", paragraph, sep="\n")


def explanation_words(answer: Explanation) -> ExplanationWords:
    head = span_in_words(parse_time(answer.since), parse_time(answer.until))
    head += f", {answer.selection}" * bool(answer.selection)
    if answer.packets_per_second is not None:
        head += f": {format_rates(answer.packets_per_second, answer.bits_per_second)}"
    opening, closing = [f"{head}."], []
    if answer.usual_packets_per_second is not None:
        when = (
            f"at this hour, on {answer.compared_days} other days"
            if answer.compared_days
            else "around this time"
        )
        opening.append(
            f"Usual {when}: {format_rates(answer.usual_packets_per_second, answer.usual_bits_per_second)}."
        )
        closing += ["No host, prefix or service stands out."] * (not answer.differences)
    closing += [f"Also {_episode_traffic(each, answer)}. {each.verdict}" for each in answer.other_episodes]
    differences = [_difference_words(each, answer) for each in answer.differences]
    has_likeness = answer.most_like or answer.usual_packets_per_second is not None
    likeness = f"As a whole, the link was {likeness_phrase(answer.most_like)}." if has_likeness else ""
    return ExplanationWords(opening + answer.notes, differences, closing, likeness)


def likeness_phrase(found: list[Likeness]) -> str:
    if not found:
        return "like no other time that is remembered"
    return f"most like {_span(found[0].since, found[0].until)} (distance {found[0].distance:.2f})"


def _difference_words(difference: Difference, answer: Explanation) -> DifferenceWords:
    is_loss = (difference.bits_per_second or difference.packets_per_second) < 0
    rates = rate_phrases(abs(difference.packets_per_second), abs(difference.bits_per_second))
    signs = ["-" if rate < 0 else "+" for rate in (difference.packets_per_second, difference.bits_per_second)]
    what = _traffic(difference) + (f'   "{printable(difference.name)}"' if difference.name else "")
    signed = [f"{sign} {rate}" for sign, rate in zip(signs, rates, strict=False)]
    return DifferenceWords(
        signed[::-1], [what, _history(difference, answer, is_loss=is_loss), difference.verdict]
    )


def _traffic(difference: Difference) -> str:
    source, target, service = difference.source, difference.target, difference.service
    one_end = f"From {source}" if source else target and f"To {target}"
    ends = f"{source} to {target}" if source and target else one_end
    kind = f"{SERVICE_WORDS[service]} ({service})" if service in SERVICE_WORDS else service
    return ", ".join(filter(None, (ends, kind))) or "All traffic"


def _episode_traffic(episode: OtherEpisode, answer: Explanation) -> str:
    what = (
        "a loss"
        if episode.kind == "loss"
        else services_at_targets(episode.services, episode.targets, is_brief=True)
    )
    is_long = parse_time(answer.until) - parse_time(episode.began) >= MIN_SPAN_WITH_DATES or date_of(
        answer.since
    ) != date_of(answer.until)
    return f"{what} from {time_of_day(episode.began)}" + f" on {_day(episode.began)}" * is_long


def _history(difference: Difference, answer: Explanation, *, is_loss: bool) -> str:
    since, until = parse_time(answer.since), parse_time(answer.until)
    times = difference.occurrences
    earlier = [each for each in times if parse_time(each.until) <= since]
    later = [each for each in times if parse_time(each.since) >= until]
    own = times[len(earlier) : len(times) - len(later)] or times
    if is_loss:
        return f"Missing from {_clock_span(own[0].since, own[-1].until)}."
    last = earlier and f"last on {_day_and_time(earlier[-1].since, difference)}, at {_rate(earlier[-1])}"
    following = later and f"next on {_day_and_time(later[0].since, difference)}, at {_rate(later[0])}"
    if difference.rhythm:
        inside = f"{len(own)} times in this range, last on {_day(own[-1].since)}, at {_rate(own[-1])}"
        return f"{_rhythm(difference, own[0])}; {last or following or inside}."
    if len(own) > 1:
        now = f"{len(own)} times from {_clock_span(own[0].since, own[-1].until)}"
    else:
        now = f"From {_clock_span(own[0].since, own[0].until)}, at {_rate(own[0])}"
    if others := len(earlier) + len(later):
        return f"{now}. Seen {format_count(others, 'other time')}, with no rhythm; {last or following}."
    first = answer.remembered_since or answer.since
    return f"{now}. It had this rate at no other time since {_day(first)} at {local_time(first):%H:%M}."


def _rhythm(difference: Difference, own: Occurrence) -> str:
    starts = [local_time(each.since) for each in difference.occurrences]
    days, period = {start.date() for start in starts}, 1 if difference.rhythm == "daily" else 7
    lengths = sorted(parse_time(each.until) - parse_time(each.since) for each in difference.occurrences)
    is_every = len(days) >= MIN_EVERY_SHARE * ((max(days) - min(days)).days // period + 1)
    seconds, step = lengths[len(lengths) // 2] / SECOND, 60 * ROUND_MINUTES
    own_start = local_time(own.since)
    offsets = sorted(
        (_seconds_of_day(s) - _seconds_of_day(own_start) + DAY / SECOND / 2) % (DAY / SECOND) for s in starts
    )
    start = _seconds_of_day(own_start) + offsets[len(offsets) // 2] - DAY / SECOND / 2
    hour, minute = divmod(round(start / step) * ROUND_MINUTES % (24 * 60), 60)
    if difference.rhythm == "weekly":
        day = weekday(datetime.fromtimestamp(own_start.timestamp() + step, own_start.tzinfo).isoformat())
        how_often = f"Every {day}" if is_every else f"On most {day}s"
    elif not is_every and all(day.weekday() < SATURDAY for day in days):
        how_often = "On weekdays"
    else:
        how_often = "Every day" if is_every else "On most days"
    length = format_duration(round(seconds / step) * step or round(seconds))
    return f"{how_often} from {hour:02}:{minute:02} for about {length}"


def _seconds_of_day(time: datetime) -> int:
    return 3600 * time.hour + 60 * time.minute + time.second


def _rate(occurrence: Occurrence) -> str:
    return rate_phrases(occurrence.packets_per_second, occurrence.bits_per_second)[-1]


def _day(time: str) -> str:
    return f"{local_time(time).day} {MONTHS[local_time(time).month - 1]}"


def _day_and_time(time: str, difference: Difference) -> str:
    return _day(time) if difference.rhythm else f"{_day(time)} at {local_time(time):%H:%M}"


def _clock_span(since: str, until: str) -> str:
    length = parse_time(until) - parse_time(since)
    form = "%H:%M:%S" if length < MIN_SPAN_WITHOUT_SECONDS else "%H:%M"
    first, last = (
        f"{local_time(time):{form}}" + f" on {_day(time)}" * (length >= MIN_SPAN_WITH_DATES)
        for time in (since, until)
    )
    return f"{first} to {last}"


def _span(since: str, until: str) -> str:
    is_long = parse_time(until) - parse_time(since) >= MIN_SPAN_WITH_DATES
    return f"{weekday(since)} {_day(since)}, " * (not is_long) + _clock_span(since, until)
