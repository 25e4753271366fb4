"""The summary that ends a run, written for someone who has not read the manual."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from rich.console import Console
from rich.text import Text

from netdensest.episodes.tuning import LEARNING
from netdensest.outputs.chart import MARGIN, chart
from netdensest.outputs.digest import Digest
from netdensest.outputs.sight import blind_spots, mostly_blind
from netdensest.outputs.story import looking_back, story
from netdensest.outputs.text import date_and_time, skipped_phrase, time_of_day
from netdensest.outputs.timeline import thinned
from netdensest.records import EpisodeRecord
from netdensest.settings import Settings
from netdensest.settings.units import SECOND, counted, spoken

TOLD_EPISODES = 12
LONGEST_FILTER = 240  # characters; `episodes filter` prints any
FEW_WINDOWS = 60
FEW_PACKETS = 30  # a window; below this, chance makes most of a distance
WIDEST_CHART = 120


def accounting(digest: Digest, skipped: Mapping[str, int]) -> str:
    used = f"{counted(digest.packets, 'packet')} in {counted(digest.windows, 'window')}"
    return f"{used}; skipped: {skipped_phrase(skipped)}" if any(skipped.values()) else f"{used}, none skipped"


def print_summary(
    console: Console,
    digest: Digest,
    skipped: Mapping[str, int],
    settings: Settings,
    overview: Sequence[str],
    warnings: Sequence[str],
) -> None:
    points = digest.timeline.points
    console.print(Text(accounting(digest, skipped) + ".", "bold"))
    if points:
        first, last = points[0].first.time, points[-1].last.time
        until = time_of_day(last) if first[:10] == last[:10] else date_and_time(last)
        console.print(
            f"{date_and_time(first)} to {until} UTC. An average window has "
            f"{digest.packets / digest.windows:,.0f} packets "
            f"from {digest.sources / digest.windows:,.0f} sources."
        )
        console.print("", *overview, sep="\n")
    if digest.matched:
        columns = thinned(points, max(8, min(console.width, WIDEST_CHART) - MARGIN))
        majors = {number for number, record in digest.episodes.items() if record.severity == "major"}
        console.print("", chart(columns, majors, console.options.ascii_only), "", sep="\n")
        for sentence in _findings(digest):
            console.print(sentence)
    for sentence in (*warnings, *advice(digest, settings)):
        console.print("", Text(sentence, "yellow"), sep="\n")


def _findings(digest: Digest) -> Iterator[str]:
    low, median, high = map(digest.distance_quantile, (0.1, 0.5, 0.9))
    yield (
        "Distance compares who sent the packets: 0 is the same mix of sources, 1 is no source in common. "
        f"Here it is typically {median:.2f} (mostly {low:.2f} to {high:.2f})."
    )
    last = digest.timeline.points[-1].last
    if nearest := last.nearest:
        yield (
            f"The last window was most like {time_of_day(nearest.time)} "
            f"({spoken(nearest.age_seconds)} earlier, distance {nearest.distance:.2f})."
        )
    yield from looking_back(digest.lookback)
    yield "\n" + verdict(digest)
    yield from told_episodes(digest.episodes.values(), digest.severities.total())
    for name, (seconds, peak) in digest.patterns.items():
        yield f"\nThe pattern {name} was present for {spoken(seconds)}, with up to {peak:.0%} of packets."


def told_episodes(records: Iterable[EpisodeRecord], total: int) -> Iterator[str]:
    episodes = sorted(records, key=lambda r: (r.severity == "major", r.share))[-TOLD_EPISODES:]
    if len(episodes) < total:
        yield f"These are the {len(episodes)} largest, major ones first; --report shows more."
    for episode in sorted(episodes, key=lambda r: (r.severity != "major", r.episode)):
        yield "\n" + story(episode)
        if episode.filter and episode.severity == "major" and len(episode.filter) <= LONGEST_FILTER:
            yield f"Filter: {episode.filter}"


def episode_count(major: int, minor: int) -> str:
    if not major:
        return f"No major episode, and {counted(minor, 'minor one')}"
    return counted(major, "major episode") + f" and {counted(minor, 'minor one')}" * bool(minor)


def verdict(digest: Digest) -> str:
    """What was found, and what could not have been."""
    major, minor = digest.severities["major"], digest.severities["minor"]
    if not digest.judged_seconds and not major + minor:
        return f"No verdict: it was still learning what is normal, which takes at least {LEARNING} windows."
    found = (
        f"{episode_count(major, minor)}."
        if major + minor
        else "Nothing unusual was found: there was no episode."
    )
    if unjudged := digest.seconds - digest.judged_seconds:
        found += f" {spoken(unjudged)} of traffic went into learning, and was not judged."
    if blind := mostly_blind(digest.seconds_blind, digest.judged_seconds):
        found += f" For most of the time it could not have seen {blind_spots(blind)}."
    return found


def advice(digest: Digest, settings: Settings) -> Iterator[str]:
    """What to try when the input is too short or too thin to say much."""
    if not digest.windows:
        yield "There were no usable IP packets. `netdensest inspect` shows what a capture holds."
        return
    per_window = digest.packets / digest.windows
    were_widened = digest.seconds / digest.windows > 2 * settings.window / SECOND  # if thin, or for NetFlow
    if digest.windows < FEW_WINDOWS:
        narrower = digest.seconds / (4 * FEW_WINDOWS)
        can_cut = not were_widened and digest.packets >= 4 * FEW_WINDOWS * FEW_PACKETS and narrower >= 0.001
        yield (
            f"Too short to say much: {counted(digest.windows, 'window')} leave little past to compare with. "
            f"Capture a few minutes{f', or try --window {narrower * 1000:.0f}ms' if can_cut else ''}."
        )
    elif per_window < FEW_PACKETS or (were_widened and per_window < 2 * settings.min_packets):
        wider = max(1, round(100 * digest.seconds / digest.packets))
        yield (
            f"Thin traffic: at {per_window:.0f} packets a window, chance makes much of each distance. "
            f"For steadier distances try --window {wider}s, or --prefix-v4 24 to group sources."
        )
    elif digest.matched and digest.distance_quantile(0.5) > 0.9:
        yield "Hardly any source returns, as in a spoofed flood. Try --prefix-v4 16, or a wider --window."
