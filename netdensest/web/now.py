"""Builds /api/now, which says whether anything is wrong: a headline, the incidents and the faults."""

from collections.abc import Sequence
from ipaddress import ip_network

from msgspec import Struct

from netdensest.alerts.message import subject
from netdensest.describe.limits import without
from netdensest.episodes.same_traffic import MIN_MAIN_SHARE, TrafficProfile, is_specific
from netdensest.episodes.silences import Silence
from netdensest.records import EpisodeEnd, EpisodeRecord, Fault, Severity, incident_number
from netdensest.render import episode_text
from netdensest.render.silences import SilenceRow, silence_sentence
from netdensest.render.text import as_sentence
from netdensest.render.watch_state import by_incident, recent_majors
from netdensest.settings.units import format_count, rfc3339
from netdensest.storage.status_file import State, WatchStatus
from netdensest.web.parameters import NowParameters
from netdensest.web.scope import Scope
from netdensest.web.source import Snapshot

ENDED_INCIDENTS = 10  # of each severity, unless a limit is given
MAX_OTHER_ATTACKS = 5  # that are listed for an incident


class OtherAttack(Struct):
    """An episode of the same incident that has further targets."""

    episode: int
    watch: str | None
    subject: str


class IncidentRow(Struct):
    """An incident, described by the episode that stands for it."""

    incident: int
    episode: int
    watch: str | None
    other_watches: list[str]  # that see it too
    subject: str
    other_attacks: list[OtherAttack]
    name: str | None  # of the pattern that was made from it
    severity: Severity
    began: str
    ended: str | None
    present_packets_per_second: float | None
    present_bits_per_second: float | None
    packets_per_second: float | None
    bits_per_second: float | None
    peak_packets_per_second: float | None
    peak_bits_per_second: float | None
    actions: list[str]  # sentences on what was done about it


class Now(Struct):
    """The document /api/now."""

    time: str | None  # of the traffic
    state: State
    sentence: str
    open: list[IncidentRow]  # the worst first
    faults: list[Fault]
    warnings: list[str]
    notes: list[str]  # on the run, if it is about one watch
    silences: list[SilenceRow]
    ended: list[IncidentRow]  # the latest of each severity, with the latest first
    ended_count: dict[Severity, int]


def get_now(scope: Scope, asked: NowParameters) -> Now:
    """Return the present state of one watch or, if none is named, of all."""
    snapshot, watch = scope.snapshot, asked.watch and scope.judged_watch(asked.watch)
    statuses = [each for each in snapshot.statuses if not watch or each.watch == watch]
    episodes = snapshot.episodes_of(watch)
    still_open = by_incident([each for each in episodes if snapshot.is_open(each)], snapshot.watches)
    # A major incident has ended even if a minor episode of it goes on.
    going_on = {
        (incident_number(group[0]), each) for group in still_open for each in ("minor", group[0].severity)
    }
    ended = by_incident([each for each in episodes if not snapshot.is_open(each)], snapshot.watches)
    ended = [group for group in ended if (incident_number(group[0]), group[0].severity) not in going_on]
    ended.sort(key=lambda group: max(each.began for each in group), reverse=True)
    counts, listed = dict[Severity, int]({"major": 0, "minor": 0}), []
    for group in ended:
        counts[group[0].severity] += 1
        if counts[group[0].severity] <= (asked.limit or ENDED_INCIDENTS):
            listed.append(group)
    recent = recent_majors([group[0] for group in ended], snapshot.now)
    rows = [incident_row(snapshot, group) for group in still_open]
    more = len(rows) - 1 + sum(len(row.other_attacks) for row in rows)
    state, sentence = _headline(snapshot, statuses, still_open[0][0] if still_open else None, more, recent)
    return Now(
        rfc3339(snapshot.now) if snapshot.now else None,
        state,
        sentence,
        rows,
        list(snapshot.faults),
        list(snapshot.notices),
        [note for note in _notes(scope, statuses[0].watch) if note != sentence] if len(statuses) == 1 else [],
        [SilenceRow.of(each) for each in snapshot.silences if not watch or each.watch in (None, watch)],
        [incident_row(snapshot, group) for group in listed],
        counts,
    )


def incident_row(snapshot: Snapshot, group: Sequence[EpisodeRecord]) -> IncidentRow:
    record, group = group[0], [each for each in group if each.severity == group[0].severity]
    ends = [each.ended for each in group if isinstance(each, EpisodeEnd)]
    names = {each.episode: each.name for each in snapshot.patterns}
    others = other_attacks(record, group)
    return IncidentRow(
        incident_number(record),
        record.episode,
        record.watch,
        sorted({each.watch or "" for each in group} - {record.watch or "", *(each.watch for each in others)}),
        subject(record),
        others,
        next(filter(None, (names.get(each.episode) for each in group)), None),
        record.severity,
        min(each.began for each in group),
        max(ends) if len(ends) == len(group) else None,
        record.present_packets_per_second,
        record.present_bits_per_second,
        record.packets_per_second,
        record.bits_per_second,
        record.peak_packets_per_second,
        record.peak_bits_per_second,
        actions(snapshot, record),
    )


def other_attacks(record: EpisodeRecord, group: Sequence[EpisodeRecord]) -> list[OtherAttack]:
    """Return the episodes that have further main targets. Attacks that a watch sees together are one incident."""
    known, found = list(map(ip_network, main_targets(record))), list[OtherAttack]()
    for each in group:
        if len(found) == MAX_OTHER_ATTACKS:
            break
        if each.severity == record.severity and (
            added := without(list(map(ip_network, main_targets(each))), known)
        ):
            known += added
            found.append(OtherAttack(each.episode, each.watch, subject(each)))
    return found


def main_targets(record: EpisodeRecord) -> list[str]:
    """Return the targets that each have a main share by themselves. An attack that is spread thinly has none."""
    return [each.target for each in record.targets if is_specific(each) and each.share >= MIN_MAIN_SHARE]


def actions(snapshot: Snapshot, record: EpisodeRecord) -> list[str]:
    """Say what was done about an episode's incident, and what keeps it from paging."""
    silences = covering_silences(snapshot, record) if snapshot.is_open(record) else []
    found = [*snapshot.actions.get(incident_number(record), ()), *map(silence_sentence, silences)]
    if record.expected:
        found.append("It is expected, so it pages nobody.")
    elif record.silenced and not silences:
        found.append("It was silenced.")
    if isinstance(record, EpisodeEnd) and record.reason == "accepted":
        found.append("It was accepted as normal.")
    return found


def covering_silences(snapshot: Snapshot, record: EpisodeRecord) -> list[Silence]:
    """Return the silences that cover all the targets and sources of an episode's profile.

    Unlike `main_targets`, a profile also has the largest targets of an attack that is spread thinly.
    The analysis itself judges by the episode's packets.
    """
    if not snapshot.silences:
        return []
    profile = TrafficProfile.of(record)

    def covers(prefix: str | None, networks: Sequence[object]) -> bool:
        return not prefix or (bool(networks) and not without(networks, [ip_network(prefix)]))

    return [
        each
        for each in snapshot.silences
        if each.watch in (None, record.watch)
        and covers(each.target, list(profile.targets))
        and covers(each.source, list(map(ip_network, profile.sources)))
    ]


def _headline(
    snapshot: Snapshot, statuses: Sequence[WatchStatus], worst: EpisodeRecord | None, more: int, recent: int
) -> tuple[State, str]:
    """Return the state and its sentence. `more` counts the open attacks beside the worst, and `recent` ended ones.

    An attack comes first. A fault comes before an outage, since it is most likely the cause.
    """
    is_major = worst is not None and worst.severity == "major" and not worst.expected
    faults = [each for each in snapshot.faults if each.kind != "hook"]
    if worst and is_major and (worst.kind != "loss" or not (snapshot.problem or faults)):
        return "major", _incident_sentence(worst, more)
    if snapshot.problem:
        return "waiting", as_sentence(snapshot.problem)
    if faults:
        return "major" if is_major else "degraded", as_sentence(faults[0].summary)
    if worst:
        return "minor", _incident_sentence(worst, more)
    states = [each.state for each in statuses]
    if "normal" in states:
        return "normal", _calm_sentence(states, recent, has_run=snapshot.has_run)
    if len(statuses) == 1:
        return statuses[0].state, statuses[0].sentence
    if "learning" in states:
        return "learning", "No verdict yet: the watches are learning what is normal."
    return "waiting", "No input: there is no traffic on any watch."


def _calm_sentence(states: Sequence[State], recent: int, *, has_run: bool) -> str:
    after = f", after {format_count(recent, 'major incident')} in the last 24 hours" * bool(recent)
    if not has_run:
        return f"No episode is open{after}."
    others = {"learning": "still learning", "waiting": "without traffic"}
    rest = [
        f"{count:,} {'is' if count == 1 else 'are'} {words}"
        for state, words in others.items()
        if (count := sum(each == state for each in states))
    ]
    where = f" on {states.count('normal'):,} of {len(states):,} watches" * bool(rest)
    sentence = f"Normal{' now' * bool(recent)}{where}{after}."
    return f"{sentence} Of the others, {' and '.join(rest)}." if rest else sentence


def _incident_sentence(worst: EpisodeRecord, more: int) -> str:
    grade = "A minor episode: " * (worst.severity == "minor")
    others = f", and {more:,} more" * bool(more)
    return f"{grade}{subject(worst)}{episode_text.watch_phrase(worst)}{episode_text.muting_phrase(worst)}{others}."


def _notes(scope: Scope, watch: str | None) -> list[str]:
    run = scope.run_status(watch)
    notes = [run.blind_spots] if scope.snapshot.is_live else [run.verdict, *run.overview, *run.advice]
    return list(filter(None, notes))
