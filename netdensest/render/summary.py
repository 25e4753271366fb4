"""The summary that ends a run, written for someone who has not read the manual."""

import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence

from rich.console import Console
from rich.text import Text

from netdensest.detect.constants import LEARNING_WINDOWS
from netdensest.records import MAX_SIMILAR_DISTANCE, EpisodeEnd, EpisodeRecord
from netdensest.render.chart import MARGIN, chart
from netdensest.render.episode_text import episode_text, lookback_lines
from netdensest.render.filter_text import filter_cost
from netdensest.render.overview import RunTotals
from netdensest.render.readiness_text import blind_spots, mostly_blind
from netdensest.render.run_stats import RunStats
from netdensest.render.text import printable, with_skipped
from netdensest.render.timeline import thinned
from netdensest.render.traffic import overview_lines
from netdensest.settings import Settings
from netdensest.settings.time_words import date_and_time, date_of, span_in_words, time_of_day, zone_name
from netdensest.settings.units import SECOND, format_count, format_duration, parse_time

MAX_DESCRIBED_EPISODES = 12  # the report has the rest
MAX_FILTER_CHARACTERS = 240  # `episodes filter` prints longer ones
MIN_USEFUL_WINDOWS = 60  # with fewer, there is little history to compare with
MIN_USEFUL_WINDOW_PACKETS = 30  # with fewer, chance makes most of a distance
ADVISED_WINDOWS = 4 * MIN_USEFUL_WINDOWS  # what the narrower window advised for a short input would yield
ADVISED_WINDOW_PACKETS = 100  # what the wider window advised for thin traffic would hold
MIN_WINDOW_SECONDS = 0.001  # the lower limit of the setting `window`
SPOOFED_MEDIAN_DISTANCE = 0.9  # above this, hardly any source returns
MIN_AIMED_SHARE = 0.9  # of the packets, for a run to be about one target and one service
MIN_FLOOD_RATE = 100  # packets a second; visitors who each come once are slower
MIN_CHART_COLUMNS = 8
MAX_CHART_WIDTH = 120  # characters, with the margin
ATTACK_THROUGHOUT = (
    "There was no baseline to compare with: the traffic looks like an attack from start to end."
)


def packet_accounting(stats: RunStats, skipped: Mapping[str, int]) -> str:
    """Says how many packets and windows were used, and how many packets were skipped and why."""
    used = f"{format_count(stats.packets, 'packet')} in {format_count(stats.windows, 'window')}"
    return with_skipped(used, skipped)


def print_summary(
    console: Console,
    stats: RunStats,
    skipped: Mapping[str, int],
    settings: Settings,
    totals: RunTotals,
    warnings: Sequence[str],
) -> None:
    """Prints the summary of a run without named watches: totals, chart, findings, warnings and advice."""
    points = stats.timeline.points
    console.print(Text(packet_accounting(stats, skipped) + ".", "bold"))
    if points:
        span = span_in_words(parse_time(points[0].first.time), parse_time(points[-1].last.time))
        console.print(
            f"{span}. An average window has {format_count(round(stats.packets / stats.windows), 'packet')} "
            f"from {format_count(round(stats.sources / stats.windows), 'source')}."
        )
        console.print("", *overview_lines(totals), sep="\n")
    if stats.matched_windows:
        columns = thinned(points, max(MIN_CHART_COLUMNS, min(console.width, MAX_CHART_WIDTH) - MARGIN))
        majors = {number for number, record in stats.episodes.items() if record.severity == "major"}
        console.print("", chart(columns, majors, console.options.ascii_only), "", sep="\n")
    for sentence in _findings(stats, totals) if points else ():
        console.print(sentence)
    for sentence in (*warnings, *advice(stats, settings)):
        console.print("", Text(sentence, "yellow"), sep="\n")


def _findings(stats: RunStats, totals: RunTotals) -> Iterator[str]:
    """Yields the paragraphs below the chart: typical distances, lookbacks, the verdict, episodes and patterns."""
    if stats.matched_windows:
        low, median, high = map(stats.distance_quantile, (0.1, 0.5, 0.9))
        yield (
            "Distance compares who sent the packets: 0 is the same mix of sources, 1 is no source in common. "
            f"Here it is typically {median:.2f} (mostly {low:.2f} to {high:.2f})."
        )
    last = stats.timeline.points[-1].last
    if (nearest := last.nearest) and nearest.distance > MAX_SIMILAR_DISTANCE:
        yield f"Nothing similar to the last window was found; the nearest is at distance {nearest.distance:.2f}."
    elif nearest:
        moment = time_of_day if date_of(nearest.time) == date_of(last.time) else date_and_time
        yield (
            f"The last window was most like {moment(nearest.time)} "
            f"({format_duration(nearest.age_seconds)} earlier, distance {nearest.distance:.2f})."
        )
    yield from lookback_lines(stats.lookback)
    yield "\n" + verdict(stats, totals)
    yield from episode_paragraphs(stats.episodes.values(), stats.severities.total())
    for name, (seconds, peak) in stats.patterns.items():
        yield f"\nThe pattern {name} was present for {format_duration(seconds)}, with up to {peak:.0%} of packets."


def episode_paragraphs(records: Iterable[EpisodeRecord], total: int) -> Iterator[str]:
    """Yields descriptions of the largest episodes, major ones first. `total` is how many there were in all."""
    episodes = sorted(records, key=lambda r: (r.severity == "major", r.share))[-MAX_DESCRIBED_EPISODES:]
    if len(episodes) < total:
        yield f"These are the {len(episodes)} largest, major ones first; --report shows more."
    for episode in sorted(episodes, key=lambda r: (r.severity != "major", r.episode)):
        yield "\n" + episode_text(episode)
        if episode.filter and episode.severity == "major" and len(episode.filter) <= MAX_FILTER_CHARACTERS:
            yield from filter(None, [f"Filter: {episode.filter}", filter_cost(episode)])


def next_steps(episodes: Sequence[EpisodeRecord], state_dir: str) -> list[str]:
    """Returns lines with the commands that ask about a replay's traffic, beginning with its largest episode."""
    if not state_dir:
        return ["To ask what stands out and when it happened before, replay with --state-dir state."]
    commands = {"explain": "what stands out in the last hour"}
    if episodes:
        largest = max(
            episodes, key=lambda e: (e.severity == "major", (e.packets_per_second or 0) * e.seconds_so_far)
        )
        since, until = largest.began, largest.ended if isinstance(largest, EpisodeEnd) else largest.time
        end = (
            time_of_day(until)
            if date_of(since) == date_of(until)
            else f"{date_of(until)}T{time_of_day(until)}"
        )
        span = f"{date_of(since)}T{time_of_day(since)}" + f"..{end}" * (end != time_of_day(since))
        commands = {f"explain {span}": f"episode {largest.episode}, and its past"}
    commands |= {"search now": "when it last looked like this", "console": "all of it in a browser"}
    flags = f"--state-dir {printable(shlex.quote(state_dir))}" + f" --timezone {zone_name()}" * (
        zone_name() != "UTC"
    )
    return ["Ask about it:", *(f"  netdensest {words} {flags}  # {what}" for words, what in commands.items())]


def episode_count(major: int, minor: int) -> str:
    """Says how many major and minor episodes there were."""
    if not major:
        return f"No major episode, and {format_count(minor, 'minor one')}"
    majors = format_count(major, "major episode")
    return f"{majors} and {format_count(minor, 'minor one')}" if minor else majors


def verdict(stats: RunStats, totals: RunTotals | None = None) -> str:
    """Says what was found, and what could not have been found because signals were learning or blind.

    `totals` are those of the run's traffic, if it is all this watch's.
    """
    major, minor = stats.severities["major"], stats.severities["minor"]
    rule = (
        f" This filter takes nearly all of it, and whatever is ordinary in that: {totals.filter}"
        if totals and totals.filter
        else ""
    )
    if totals and is_attack_throughout(stats, totals):
        return ATTACK_THROUGHOUT + rule
    if not stats.judged_seconds and not major + minor:
        return (
            "No verdict: there was no baseline, since it was still learning what is normal, "
            f"which takes at least {LEARNING_WINDOWS} windows.{rule}"
        )
    found = (
        f"{episode_count(major, minor)}."
        if major + minor
        else "Nothing unusual was found: there was no episode."
    )
    if unjudged := stats.seconds - stats.judged_seconds:
        found += f" {format_duration(unjudged)} of traffic went into learning, and was not judged."
    if blind := mostly_blind(stats.seconds_blind, stats.judged_seconds):
        found += f" For most of the time it could not have seen {blind_spots(blind)}."
    return found


def is_attack_throughout(stats: RunStats, totals: RunTotals) -> bool:
    """Whether a run without a major episode is itself an attack.

    It is if it has the look of a known attack, or is one service at one target from ever new sources.
    """
    if stats.severities["major"]:
        return False
    is_spoofed = stats.matched_windows and stats.distance_quantile(0.5) > SPOOFED_MEDIAN_DISTANCE
    is_aimed = all(
        listed and listed[0].share >= MIN_AIMED_SHARE for listed in (totals.targets, totals.services)
    )
    return bool(
        totals.attack
        or (is_spoofed and is_aimed and totals.filter and stats.packets > MIN_FLOOD_RATE * stats.seconds)
    )


def advice(stats: RunStats, settings: Settings) -> Iterator[str]:
    """Yields a suggestion if the input is empty, or too short, thin or varied for distances to mean much."""
    if not stats.windows and settings.follow:
        yield "No new traffic came. What the state folder holds already is not read again."
        return
    if not stats.windows:
        yield "There were no usable IP packets. If the input is a file, `netdensest inspect` shows what it holds."
        return
    per_window = stats.packets / stats.windows
    # Windows grow beyond the setting when traffic is thin, and for NetFlow.
    were_widened = stats.seconds / stats.windows > 2 * settings.window / SECOND
    if stats.windows < MIN_USEFUL_WINDOWS:
        narrower = stats.seconds / ADVISED_WINDOWS
        can_cut = (
            not were_widened
            and stats.packets >= ADVISED_WINDOWS * MIN_USEFUL_WINDOW_PACKETS
            and narrower >= MIN_WINDOW_SECONDS
        )
        yield (
            f"Too short to say much: {format_count(stats.windows, 'window')} leave little past to compare with. "
            f"Capture a few minutes{f', or try --window {narrower * 1000:.0f}ms' if can_cut else ''}."
        )
    elif per_window < MIN_USEFUL_WINDOW_PACKETS or (were_widened and per_window < 2 * settings.min_packets):
        wider = max(1, round(ADVISED_WINDOW_PACKETS * stats.seconds / stats.packets))
        yield (
            f"Thin traffic: at {per_window:.0f} packets a window, chance makes much of each distance. "
            f"For steadier distances try --window {wider}s, or --prefix-v4 24 to group sources."
        )
    elif stats.matched_windows and stats.distance_quantile(0.5) > SPOOFED_MEDIAN_DISTANCE:
        yield "Hardly any source returns, as in a spoofed flood. Try --prefix-v4 16, or a wider --window."
