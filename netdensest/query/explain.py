"""Answers `explain`: what stands out in a range, when it happened before, and why it paged or did not.

The structures, field for field, are its JSON.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from netdensest.capture.protocols import MAX_SYSTEM_PORT
from netdensest.episodes.same_traffic import is_specific
from netdensest.history.archive.conversation_filter import EVERYTHING, MIN_NAMED_SHARE, ConversationFilter
from netdensest.history.archive.conversation_format import BlockNotes
from netdensest.query.differences import MAX_DIFFERENCES, USUAL_QUANTILES, Change, find_changes
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.occurrences import Appearance, Rhythm, gain_spans, loss_spans, rhythm_of
from netdensest.query.period import Period, significant
from netdensest.query.ranges import asked_range, coverage_notes, no_conversations_notes, overlaps
from netdensest.query.references import MAX_RANGE_BLOCKS, BlockSample, References, references, sample_of
from netdensest.query.stretches import StretchSearch
from netdensest.query.sums import BYTES, PACKETS, VARIANCE, by_block
from netdensest.query.traffic import BY_SOURCES, stored_traffic
from netdensest.query.verdicts import episode_verdict, is_about, verdict_without_episode
from netdensest.records import EpisodeEnd, EpisodeRecord, Kind, Service, Target
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import HOUR, parse_time, rfc3339

DEFAULT_RANGE = HOUR
MOST_LIKE = 3  # stretches that are listed
MAX_OTHER_EPISODES = 10
MAX_NOTE_BLOCKS = 64  # from the start of an occurrence, whose notes are read
MAX_DESCRIBED_BLOCKS = 32  # of an occurrence, that say what it is named and whether it is answered
MIN_ANSWER_SHARE = 0.05  # of the packets, that must come back for traffic to count as answered
# The share of a difference's packets that a harmless alarm or a minor episode must have to be about it.
MIN_EXPLAINED_SHARE = 0.25
MIN_SELECTOR_SHARE = 0.5  # of an episode's packets, for a target or a service to be part of its selector


class Occurrence(Struct):
    """A time at which some traffic was present or missing, and the rates that it added while it lasted."""

    since: str
    until: str
    packets_per_second: float
    bits_per_second: float


class Difference(Struct):
    """Traffic that stands out in a range."""

    source: str | None  # None where any fits, as are the next two
    target: str | None
    service: str | None
    packets_per_second: float  # the mean that it added over the range, which is negative for a loss
    bits_per_second: float
    occurrences: list[Occurrence]  # this one included, the earliest first
    rhythm: Rhythm | None
    name: str | None
    episodes: list[int]
    verdict: str


class Likeness(Struct):
    """Another stretch of time that is like the range."""

    since: str
    until: str
    distance: float


class OtherEpisode(Struct):
    """An episode in the range that belongs to none of the differences."""

    episode: int
    began: str  # as in its record, like the next three
    kind: Kind
    targets: list[Target]
    services: list[Service]
    verdict: str


class Explanation(Struct):
    """What stands out in a range."""

    since: str
    until: str
    selection: ConversationFilter
    packets_per_second: float | None = None  # None if the range has no conversations
    bits_per_second: float | None = None
    usual_packets_per_second: float | None = None  # None if there is nothing to compare with
    usual_bits_per_second: float | None = None
    # The other days whose same hours say what is usual. With none, the time around the range does.
    compared_days: int = 0
    differences: list[Difference] = []
    other_episodes: list[OtherEpisode] = []
    most_like: list[Likeness] = []
    remembered_since: str | None = None  # from when occurrences can be found
    notes: list[str] = []


def explain(memory: Memory, text: str | None, selection: ConversationFilter = EVERYTHING) -> Explanation:
    """Explain a range as a user typed it. Without one, it is the last hour."""
    return explain_range(memory, *asked_range(memory.view, text, DEFAULT_RANGE), selection)


def explain_range(
    memory: Memory, since: int, until: int, selection: ConversationFilter = EVERYTHING
) -> Explanation:
    """Explain the time between two moments, which are in nanoseconds."""
    view, period = memory.view, Period.of(memory.view, since, until)
    notes = (
        coverage_notes(period, since, until) + no_conversations_notes(period) if len(period.blocks) else []
    )
    if since == until:
        since, until = period.since, period.until
    answer = Explanation(rfc3339(since), rfc3339(until), selection, notes=notes)
    own = sample_of(view, since, until)
    episodes = [record for record in memory.episodes() if overlaps(record, since, until)]
    if len(period.blocks):
        answer.most_like = most_like(memory, since, until)
    if not own.seconds and not len(period.blocks):
        held = span_in_words(view.first, view.now)
        notes.append(
            f"No traffic is remembered for this range, so it could not be compared. The memory is of {held}."
        )
    if own.seconds:
        since, until = max(since, view.first), min(until, view.now)
        known = references(view, since, until)
        found, rates, usual = find_changes(
            memory, sample_of(view, since, until, MAX_RANGE_BLOCKS), known, selection
        )
        if not selection:  # the search has read only some of a long range
            rates = own.rates(np.column_stack([view.heads["counted_packets"], view.heads["bytes"]]))
        answer.packets_per_second, answer.bits_per_second = _per_second(rates)
        if usual is not None:
            answer.usual_packets_per_second, answer.usual_bits_per_second = _per_second(usual)
        answer.compared_days, answer.notes = known.days, notes + known.notes
        answer.remembered_since = rfc3339(int(view.heads["start"][view.heads["has_conversations"].argmax()]))
        answer.differences = _differences(memory, found, own, known, episodes, selection)
    explained = {number for difference in answer.differences for number in difference.episodes}
    others = [
        r for r in episodes if r.episode not in explained and (not selection or _is_selected(r, selection))
    ]
    others.sort(key=lambda record: record.severity != "major")
    answer.other_episodes = [
        OtherEpisode(r.episode, r.began, r.kind, r.targets, r.services, episode_verdict([r]))
        for r in others[:MAX_OTHER_EPISODES]
    ]
    if len(others) > MAX_OTHER_EPISODES:
        answer.notes.append(
            f"The range has {len(others) - MAX_OTHER_EPISODES:,} more episodes; `netdensest episodes list` shows them."
        )
    return answer


def most_like(memory: Memory, since: int, until: int) -> list[Likeness]:
    """Return the other stretches whose sources are similar to those of a range, the nearest first."""
    search = StretchSearch(memory, stored_traffic(memory, since, until), BY_SOURCES)
    found = search.nearest(MOST_LIKE, prefers_same_hours=True)
    return [
        Likeness(rfc3339(each.since), rfc3339(each.until), each.distance) for each in found if each.is_similar
    ]


def _differences(
    memory: Memory,
    changes: list[Change],
    own: BlockSample,
    known: References,
    episodes: Sequence[EpisodeRecord],
    selection: ConversationFilter,
) -> list[Difference]:
    """Describe the changes, the largest first, and then the major episodes that are too small to be among them."""
    selectors, attacks = [change.selector for change in changes], list[EpisodeRecord]()
    for record in sorted(episodes, key=lambda each: -(each.packets_per_second or 0)):
        is_new = record.severity == "major" and not any(
            is_about(record, each, is_loss=False) for each in selectors
        )
        if is_new and len(selectors) < MAX_DIFFERENCES and (selector := _selector_of(record)):
            selectors.append(selector)
            attacks.append(record)
    counts = _counts_by_block(memory, selectors, selection)
    changes = changes + [
        _episode_change(memory, record, selector, each, own, known)
        for record, selector, each in zip(
            attacks, selectors[len(changes) :], counts[len(changes) :], strict=True
        )
    ]
    ranked = sorted(zip(changes, counts, strict=True), key=lambda pair: -pair[0].size)
    return [_described(memory, change, each, own, selection) for change, each in ranked if each.any()]


def _counts_by_block(
    memory: Memory, selectors: Sequence[ConversationFilter], selection: ConversationFilter
) -> np.ndarray:
    """Return each selector's packets and bytes in every block, without those of earlier selectors and their replies."""
    counts = np.zeros((len(selectors), len(memory.view.heads), 2))

    def work(rows: ConversationChunk) -> None:
        for number, selector in enumerate(selectors):
            own = rows.selected(selector)
            for earlier in selectors[:number] if len(own) else ():
                own = own.where(~(earlier.matches(own) | earlier.reversed().matches(own)))
            counts[number, rows.blocks] = by_block(own)[:, :VARIANCE]

    if selectors:
        list(memory.scan(np.arange(len(memory.view.heads)), work, selection))
    return counts


def _selector_of(record: EpisodeRecord) -> ConversationFilter:
    """Return a filter for the target and the service with most of an episode's packets, and for its only source."""
    targets = [t.target for t in record.targets if is_specific(t) and t.share >= MIN_SELECTOR_SHARE]
    services = []
    if record.services and (service := record.services[0]).share >= MIN_SELECTOR_SHARE:
        both_ports = service.source_port, service.destination_port
        ports = [port for port in both_ports if port is not None and port <= MAX_SYSTEM_PORT]
        protocol = f"ip-{service.protocol}" if service.protocol.isdecimal() else service.protocol
        services.append(f"{protocol}/{min(ports)}" if ports else protocol)
    sources = [each.source for each in record.top_sources] if record.gained_sources == 1 else []
    if not targets and not sources:
        return EVERYTHING
    return ConversationFilter.parse(
        source=tuple(sources[:1]), target=tuple(targets[:1]), service=tuple(services)
    )


def _episode_change(
    memory: Memory,
    record: EpisodeRecord,
    selector: ConversationFilter,
    counts: np.ndarray,
    own: BlockSample,
    known: References,
) -> Change:
    """Return the change in the traffic of an episode's selector.

    Without other stretches, what is usual comes from the blocks outside the episode.
    """
    view = memory.view
    rates = [sample.rates(counts) for sample in known.usual]
    if not rates:
        ended = parse_time(record.ended) if isinstance(record, EpisodeEnd) else view.now
        outside = np.setdiff1d(own.blocks, view.between(parse_time(record.began), ended))
        rates = list(counts[outside] / view.observed[2][outside, None]) or [np.zeros(2)]
    low, usual, high = np.quantile(rates, USUAL_QUANTILES, axis=0)
    return Change(selector, np.maximum(own.rates(counts), usual), usual, np.array([low, high]), PACKETS, 0)


def _described(
    memory: Memory,
    change: Change,
    counts: np.ndarray,
    own: BlockSample,
    selection: ConversationFilter,
) -> Difference:
    """Return a change with its occurrences, its name, its episodes and its verdict."""
    view, selector, column = memory.view, change.selector, change.column
    sinces, ends, seconds = view.observed
    rates, is_loss = counts / seconds[:, None], change.rates[column] < change.usual[column]
    added = rates - change.usual
    if is_loss:
        is_missing = rates[:, column] < (change.rates[column] + change.bounds[0, column]) / 2
        spans = loss_spans(view, added, is_missing & (view.heads["has_conversations"] > 0), own)
    else:
        spans = gain_spans(view, added, column, own, change.bounds[1, column] - change.usual[column])
    since, until = int(sinces[own.blocks].min()), int(ends[own.blocks].max())
    if not (present := [span for span in spans if span.since < until and since < span.until]):
        present = [Appearance(since, until, change.rates - change.usual)]
        spans = sorted(spans + present, key=lambda span: span.since)
    main = max(present, key=lambda span: min(span.until, until) - max(span.since, since))
    # An episode may have ended, or have been accepted, before the range but while the traffic went on.
    margin = view.widths[view.heads["tier"][own.blocks].max()]
    least = MIN_EXPLAINED_SHARE * main.rates[PACKETS]
    records = [
        record
        for record in memory.episodes()
        if any(overlaps(record, span.since - margin, min(span.until + margin, until)) for span in present)
        and is_about(record, selector, is_loss=is_loss)
        and (is_loss or record.severity == "major" or (record.peak_packets_per_second or np.inf) >= least)
    ]
    name, is_answered, is_unwatched = _features(
        memory, selector, sample_of(view, main.since, main.until, MAX_DESCRIBED_BLOCKS).blocks, selection
    )
    if records:
        verdict = episode_verdict(records)
    else:
        notes = _notes(memory, view.between(main.since - margin, main.until)[:MAX_NOTE_BLOCKS])
        verdict = verdict_without_episode(
            selector, notes, least, is_loss=is_loss, is_answered=is_answered, is_unwatched=is_unwatched
        )
    if is_loss:  # a name is that of the traffic that is usually there
        busiest = np.argsort(-counts[:, column])[:MAX_DESCRIBED_BLOCKS]
        name = _features(memory, selector, busiest, selection)[0]
    named = {each.episode: each.name for each in memory.patterns}
    names = (named.get(each.episode) or (each.resembles.name if each.resembles else None) for each in records)
    return Difference(
        next(iter(selector.source), None),
        next(iter(selector.target), None),
        next(iter(selector.service), None),
        *_per_second(change.rates - change.usual),
        [Occurrence(rfc3339(span.since), rfc3339(span.until), *_per_second(span.rates)) for span in spans],
        None if is_loss else rhythm_of(spans, main),
        name or next(filter(None, names), None),
        [record.episode for record in records],
        verdict,
    )


def _features(
    memory: Memory, selector: ConversationFilter, blocks: np.ndarray, selection: ConversationFilter
) -> tuple[str | None, bool, bool]:
    """Return the name of most of the selected traffic in some blocks, whether it is answered, and whether unwatched."""

    def work(rows: ConversationChunk) -> tuple[np.ndarray, float, float]:
        own = rows.selected(selector).selected(selection)
        sizes = own["packets"] + own["bytes"]
        has_watches = any(notes.watches for notes in rows.stored.notes())
        is_reply = selector.reversed().matches(rows) & ~selector.matches(rows)
        return (
            np.bincount(memory.name_numbers(own), sizes, len(memory.names)),
            rows["packets"] @ is_reply - MIN_ANSWER_SHARE * own["packets"].sum(),
            has_watches * (sizes @ (own["watches"] == 0)),
        )

    if not (parts := list(memory.scan(np.sort(blocks), work))):
        return None, False, False
    sizes, replies, unwatched = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    most = MIN_NAMED_SHARE * sizes.sum()
    return (
        memory.names[sizes.argmax()] if sizes.max() > most else None,
        bool(replies > 0),
        bool(unwatched > most),
    )


def _notes(memory: Memory, blocks: np.ndarray) -> list[BlockNotes]:
    return [notes for part in memory.scan(blocks, lambda rows: rows.stored.notes()) for notes in part]


def _is_selected(record: EpisodeRecord, selection: ConversationFilter) -> bool:
    addresses = ConversationFilter(
        source=selection.source + selection.host, target=selection.target, service=selection.service
    )
    return is_about(record, addresses, is_loss=record.kind == "loss")


def _per_second(rates: np.ndarray) -> tuple[float, float]:
    return significant(rates[PACKETS]), significant(8 * rates[BYTES])
