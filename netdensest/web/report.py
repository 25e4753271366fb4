"""Makes reports. A report is the console with the API's documents embedded, from which static/report.js answers."""

from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_network
from typing import Any

from msgspec import structs

from netdensest.describe.limits import without
from netdensest.errors import InputError
from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.query.explain import DEFAULT_RANGE
from netdensest.query.period import Period
from netdensest.query.ranges import asked_range
from netdensest.query.series import CHARTED_ROWS, Series, series
from netdensest.query.top import BY_HOUR, top
from netdensest.records import EpisodeRecord
from netdensest.render.run_stats import MAX_KEPT_EPISODES
from netdensest.render.traffic import MIN_HEADLINE_SHARE
from netdensest.settings.units import HOUR, SECOND
from netdensest.web import distance_matrix, talkers
from netdensest.web.episodes import EpisodeDetails, episode_details, get_episodes, listed_episode
from netdensest.web.now import get_now, main_targets
from netdensest.web.page import page
from netdensest.web.parameters import (
    MAX_TIMELINE_POINTS,
    NoParameters,
    NowParameters,
    TimelineParameters,
    WatchParameters,
)
from netdensest.web.scope import Scope
from netdensest.web.session import get_session
from netdensest.web.source import Source
from netdensest.web.timeline import get_timeline
from netdensest.web.watches import get_status, get_watches

FULL_DETAIL_WATCHES = 8  # the further watches together get as much space as these
# However little space a watch has, it keeps so many points, cells and steps.
MIN_TIMELINE_POINTS, MIN_CELLS, MIN_STEPS = 64, 4, 2
MAX_CHARTED_EPISODES = 32  # the latest major ones have the chart of their targets' traffic


def report(source: Source, span: tuple[int, int] | None = None) -> bytes:
    """Return the report on all watches. `span` is the range that it is cut to."""
    scope = Scope(source)
    rows, documents = scope.snapshot.rows, _of_memory(scope, None, span, 1)
    rest = max(len(rows) - FULL_DETAIL_WATCHES, FULL_DETAIL_WATCHES)
    by_watch = {}
    for rank, row in enumerate(rows):
        detail = 1 if rank < FULL_DETAIL_WATCHES else FULL_DETAIL_WATCHES / rest
        by_watch[row.watch] = _of_memory(scope, row.watch, span, detail) | _of_watch(
            scope, row.watch, span, detail
        )
    if any(each.watch is None for each in scope.snapshot.statuses):
        documents |= _of_watch(scope, None, span, 1)
    listed = {
        each["episode"]
        for own in (documents, *by_watch.values())
        if "episodes" in own
        for each in own["episodes"].episodes
    }
    details, charts = {}, dict[int, Series | None]()
    for record in reversed(scope.snapshot.episodes):
        if record.episode in listed:
            details[record.episode] = own = episode_details(scope, record)
            if record.severity == "major" and len(charts) < MAX_CHARTED_EPISODES:
                charts[record.episode] = _chart(scope, record, own)
    return page(
        documents
        | {
            "session": get_session(scope, NoParameters()),
            "watches": get_watches(scope, NoParameters()),
            "by_watch": by_watch,
            "details": details,
            "charts": charts,
        }
    )


def episode_report(source: Source, number: int) -> bytes:
    """Return the account of one episode, for a customer or an upstream.

    It is what a customer with the episode's watch would see. A watch may hold many customers, so it also leaves out
    the watch's other traffic, and the episodes at other targets.
    """
    whole = Scope(source)
    record = whole.episode(number)
    targets = [ip_network(each) for each in main_targets(record)]

    def has_only_those_targets(other: EpisodeRecord) -> bool:
        named = [ip_network(each.target) for each in other.targets if each.share >= MIN_HEADLINE_SHARE]
        return bool(named) and not without(named, targets)

    kept = [each for each in whole.snapshot.episodes if each is record or has_only_those_targets(each)]
    scope = whole.of_watch(record.watch, replace(whole.snapshot, episodes=kept, silences=()))
    record = scope.episode(number)
    if record.kind != "loss":
        record = structs.replace(record, lost_sources=[], lost_prefixes=[])
    details = episode_details(scope, record)
    return page(
        {
            "session": structs.replace(get_session(scope, NoParameters()), watches=[]),
            "only_episode": number,
            "episodes": {"episodes": [listed_episode(scope.snapshot, record)]},
            "by_watch": {},
            "details": {number: details},
            "charts": {number: _chart(scope, record, details)},
        }
    )


def _of_memory(
    scope: Scope, watch: str | None, span: tuple[int, int] | None, detail: float
) -> dict[str, Any]:
    """Return the documents that a watch and the whole input both have. A `detail` below 1 makes them smaller.

    A report cannot ask later, so it explains its own range, or else its last hour, and its busiest hours.
    """
    memory = scope.memory(watch)
    view = memory.view
    found = talkers.talkers(memory, span, max(int(talkers.MAX_STEPS * detail), MIN_STEPS))
    hours, p95 = [], None
    if found.steps:
        since, until = span or (view.first, view.now)
        hours = talkers.hours(memory, Period.of(view, since, until))
        p95 = top(memory, since, until, BY_HOUR, "packets", 1).p95_bits_per_second
    if found.steps and detail == 1:
        by_bits = sorted(hours, key=lambda hour: -(hour[2] or 0))[:1]
        starts = dict.fromkeys(round(start * SECOND) for start, *_ in (*found.busiest_hours, *by_bits))
        busiest = [(start, start + HOUR) for start in starts if len(starts) > 1]
        found.add_explanations(memory, [span or asked_range(view, None, DEFAULT_RANGE), *busiest])
    now = get_now(scope, NowParameters(watch=watch, limit=MAX_KEPT_EPISODES))
    return {"now": now, "talkers": found, "hours": hours if detail == 1 else None, "p95_bits_per_second": p95}


def _of_watch(scope: Scope, watch: str | None, span: tuple[int, int] | None, detail: float) -> dict[str, Any]:
    """Return the documents that only a watch has, since they come from its analysis."""
    view, asked = scope.memory(watch).view, WatchParameters(watch=watch)
    since, until = (span[0] / SECOND, span[1] / SECOND) if span else (None, None)
    points = max(int(MAX_TIMELINE_POINTS * detail), MIN_TIMELINE_POINTS)
    cells = max(int(distance_matrix.MAX_CELLS * detail), MIN_CELLS)
    return {
        "status": get_status(scope, asked),
        "episodes": get_episodes(scope, asked),
        "timeline": get_timeline(
            scope, TimelineParameters(watch=watch, since=since, until=until, points=points)
        ),
        "likeness": distance_matrix.distance_matrix(view.within(*span) if span else view, cells),
    }


def _chart(scope: Scope, record: EpisodeRecord, details: EpisodeDetails) -> Series | None:
    """Return the traffic to the episode's targets by service, as the console asks for it."""
    memory, (since, until) = scope.memory(record.watch), details.chart
    if details.main_targets and len(memory.view.heads):
        with suppress(InputError):  # its time is no longer remembered
            span = round(since * SECOND), round(until * SECOND)
            selection = ConversationFilter(target=tuple(details.main_targets))
            return series(memory, span, "service", "packets", CHARTED_ROWS, selection)
    return None
