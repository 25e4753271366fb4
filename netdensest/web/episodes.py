"""Builds /api/episodes and /api/episodes/N. Each episode is its record, with further fields for people."""

from collections.abc import Iterator
from functools import reduce
from operator import or_
from typing import Any, get_args

import msgspec
from msgspec import Struct, structs

from netdensest.alerts.message import subject
from netdensest.errors import InputError
from netdensest.records import AnyEpisodeRecord, EpisodeEnd, EpisodeRecord, incident_number
from netdensest.render import episode_text, traffic
from netdensest.render.filter_forms import SYNTAXES, filter_in, flowspec_warning
from netdensest.render.filter_text import filter_cost
from netdensest.render.run_stats import MAX_KEPT_EPISODES
from netdensest.render.silences import SilenceRow
from netdensest.render.text import as_sentence
from netdensest.render.watch_state import by_incident
from netdensest.settings.time_words import span_in_words, with_zone
from netdensest.settings.units import MINUTE, SECOND, format_duration, format_rates, parse_time
from netdensest.web.now import (
    IncidentRow,
    OtherAttack,
    actions,
    covering_silences,
    incident_row,
    main_targets,
    other_attacks,
)
from netdensest.web.parameters import NumberParameters, WatchParameters
from netdensest.web.scope import Scope
from netdensest.web.source import Snapshot
from netdensest.windows.counts import largest

TOP_PATTERN_SOURCES = 10  # listed for each pattern
MAX_EARLIER_INCIDENTS = 10
MIN_CHART_MARGIN = MINUTE  # before and after an episode
CHART_ROUNDING = 10 * SECOND  # of a chart's ends, so that the readers of an open episode ask the same


class EpisodeTexts(Struct):
    """The fields that every listed episode has beside those of its record."""

    name: str | None
    text: str
    filter_cost: str
    headline: str
    vector: str
    target: str
    tables: list[list[list[str]]]
    looking_back: list[str]


class FilterForm(Struct):
    """An episode's filter in one syntax."""

    syntax: str
    text: str | None  # None if this syntax cannot express it
    note: str | None  # why not, or a warning


class EarlierIncident(Struct):
    """An incident before an episode, and how it was alike."""

    likeness: str
    incident: IncidentRow


class EpisodeDetails(Struct):
    """The fields that only /api/episodes/N has."""

    subject: str
    is_open: bool
    facts: list[tuple[str, str]]  # labels and texts, the most important first
    actions: list[str]
    silences: list[SilenceRow]  # that cover it
    can_withdraw: bool
    filters: list[FilterForm]
    no_filter: str | None  # why there are none
    main_targets: list[str]
    chart: tuple[float, float]  # a range of time around it, in seconds since the epoch
    same_incident: list[tuple[int, str | None]]  # the other episodes' numbers and watches
    other_attacks: list[OtherAttack]
    earlier: list[EarlierIncident]  # the latest first


class PatternSource(Struct):
    """One of a pattern's largest sources."""

    source: str
    share: float


class PatternRow(Struct):
    """A pattern of sources."""

    name: str | None
    episode: int | None
    sources: int
    top_sources: list[PatternSource]


def _records_with(suffix: str, *additions: type[Struct]) -> Any:
    """Return the union of the types of episode record, each with further fields. The OpenAPI document needs that."""
    fields = [(each.name, each.type) for addition in additions for each in structs.fields(addition)]
    kinds = [
        msgspec.defstruct(
            kind.__name__ + suffix, fields, bases=(kind,), tag=kind.__struct_config__.tag, kw_only=True
        )
        for kind in get_args(AnyEpisodeRecord)
    ]
    return reduce(or_, kinds)


ListedEpisode = _records_with("Listed", EpisodeTexts)
DetailedEpisode = _records_with("Detailed", EpisodeTexts, EpisodeDetails)


class EpisodeList(Struct):
    """The document /api/episodes."""

    episodes: list[ListedEpisode]  # type: ignore[valid-type]
    patterns: list[PatternRow]


def get_episodes(scope: Scope, asked: WatchParameters) -> EpisodeList:
    snapshot, grouping = scope.snapshot, scope.snapshot.grouping
    records = snapshot.episodes_of(scope.judged_watch(asked.watch))[-MAX_KEPT_EPISODES:]
    patterns = []
    for each in snapshot.patterns:
        top = [
            PatternSource(
                grouping.name(each.sources.address(i)), int(each.sources.counts[i]) / each.sources.packets
            )
            for i in largest(each.sources.counts, TOP_PATTERN_SOURCES)
        ]
        patterns.append(PatternRow(each.name, each.episode, len(each.sources), top))
    return EpisodeList([listed_episode(snapshot, record) for record in records], patterns)


def get_episode(scope: Scope, asked: NumberParameters) -> dict[str, Any]:
    record = scope.episode(asked.number)
    return listed_episode(scope.snapshot, record) | structs.asdict(episode_details(scope, record))


def listed_episode(snapshot: Snapshot, record: EpisodeRecord) -> dict[str, Any]:
    texts = EpisodeTexts(
        next((each.name for each in snapshot.patterns if each.episode == record.episode), None),
        episode_text.episode_text(record),
        filter_cost(record),
        traffic.headline(record),
        traffic.main_vector(record),
        traffic.main_target(record),
        traffic.traffic_tables(record),
        episode_text.lookback_lines(record.lookback),
    )
    return msgspec.to_builtins(record) | structs.asdict(texts)


def episode_details(scope: Scope, record: EpisodeRecord) -> EpisodeDetails:
    snapshot, incident, began = scope.snapshot, incident_number(record), parse_time(record.began)
    until = (
        parse_time(record.ended)
        if isinstance(record, EpisodeEnd)
        else max(snapshot.now, parse_time(record.time))
    )
    margin = max((until - began) // 2, MIN_CHART_MARGIN)
    first, last = began - margin, max(min(until + margin, snapshot.now), until) + CHART_ROUNDING
    filters, no_filter = _filters(scope, record)
    siblings = [
        each
        for each in snapshot.episodes
        if incident_number(each) == incident and each.episode != record.episode
    ]
    return EpisodeDetails(
        subject(record),
        snapshot.is_open(record),
        list(_facts(record, until)),
        actions(snapshot, record),
        list(map(SilenceRow.of, covering_silences(snapshot, record))),
        incident in snapshot.withdrawable,
        filters,
        no_filter,
        main_targets(record),
        ((first - first % CHART_ROUNDING) / SECOND, (last - last % CHART_ROUNDING) / SECOND),
        [(each.episode, each.watch) for each in siblings],
        other_attacks(record, [each for group in by_incident(siblings, snapshot.watches) for each in group]),
        _earlier(snapshot, record),
    )


def _facts(record: EpisodeRecord, until: int) -> Iterator[tuple[str, str]]:
    rates = {
        "Now": (record.present_packets_per_second, record.present_bits_per_second),
        "Peak": (record.peak_packets_per_second, record.peak_bits_per_second),
        "Mean": (record.packets_per_second, record.bits_per_second),
    }
    if record.kind != "loss":
        yield from ((label, format_rates(*pair)) for label, pair in rates.items() if pair[0] is not None)
    began = parse_time(record.began)
    length = format_duration(max(round((until - began) / SECOND), 1))
    if isinstance(record, EpisodeEnd):
        yield "When", f"{span_in_words(began, until)}, {length}{episode_text.ENDINGS[record.reason]}"
    else:
        yield "Since", f"{with_zone(record.began)}, {length}"
    usual = record.usual_packets_per_second, record.usual_bits_per_second
    texts = {
        "Why": record.severity_reason,
        "From": (episode_text.sources_sentence(record) + episode_text.networks_sentence(record)).rstrip("."),
        "Before": (f"{traffic.precedent(record)}." + episode_text.recurrence_sentence(record)).strip(". "),
        "History": traffic.earlier_traffic(record),
        "Usually": usual[0] and f"{format_rates(*usual)} on {'the watch' if record.watch else 'the link'}",
        "First sign": record.why,
    }
    yield from ((label, text) for label, text in texts.items() if text)


def _filters(scope: Scope, record: EpisodeRecord) -> tuple[list[FilterForm], str | None]:
    """Return each form of the filter, or else why there is none."""
    if not record.filter:
        return [], f"There is no filter: {record.filter_reason}."
    try:
        limits = scope.limits(record)
    except InputError as error:
        return [], as_sentence(str(error))
    forms = []
    for syntax in SYNTAXES:
        try:
            text, note = filter_in(syntax, record, limits), flowspec_warning(syntax, record, limits)
            forms.append(FilterForm(syntax, text, note and as_sentence(note)))
        except InputError as error:
            forms.append(FilterForm(syntax, None, as_sentence(str(error))))
    return forms, None


def _earlier(snapshot: Snapshot, record: EpisodeRecord) -> list[EarlierIncident]:
    """Return the incidents that had the same sources, or the same target and vector."""
    with_same_sources = {
        record.resembles and record.resembles.episode,
        *(record.recurs.episodes if record.recurs else ()),
    }
    vector, targets = traffic.main_vector(record), set(main_targets(record))

    def likeness(other: EpisodeRecord) -> list[str]:
        has_same_vector = other.episode == record.same_vector_as or (
            any(each.target in targets for each in other.targets[:1]) and traffic.main_vector(other) == vector
        )
        return ["sources"] * (other.episode in with_same_sources) + ["target", "vector"] * has_same_vector

    alike = [
        other
        for other in snapshot.episodes
        if other.episode < record.episode
        and incident_number(other) != incident_number(record)
        and likeness(other)
    ]
    groups = sorted(by_incident(alike, snapshot.watches), key=lambda group: group[0].began, reverse=True)
    return [
        EarlierIncident(
            f"The same {traffic.listed(sorted({part for each in group for part in likeness(each)}))}",
            incident_row(snapshot, group),
        )
        for group in groups[:MAX_EARLIER_INCIDENTS]
    ]
