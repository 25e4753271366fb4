"""Limits the state to what a customer may know.

A customer is a user who has only some watches, or the reader of a report on one episode.
Episode numbers, incidents, patterns and limits are common to all watches, so a watch's own records refer to others.
"""

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from ipaddress import ip_network

from msgspec import structs

from netdensest.describe.limits import within, without
from netdensest.describe.rule import Rule
from netdensest.describe.stored_rules import filter_fields, rules_of
from netdensest.describe.targets import Network
from netdensest.episodes.same_traffic import is_specific
from netdensest.records import EpisodeRecord, Recurrence, incident_number
from netdensest.render.mitigations import hook_sentences
from netdensest.render.watch_state import open_episode_state, worst_first
from netdensest.storage.open_alerts import Mitigation
from netdensest.storage.status_file import WatchStatus
from netdensest.web.source import RunStatus, Snapshot

FAULT = "The input has a fault, so some traffic may not be seen"
NO_INPUT = "no traffic is being received"
HOOK_PROBLEM = "the provider has the details"
FILTER_WITHHELD = "it names other networks, so ask the provider for it"


class CustomerView:
    """The part of a snapshot that is about some watches."""

    def __init__(self, whole: Snapshot, watches: Collection[str | None]) -> None:
        self._whole, self._watches = whole, watches
        self._episodes = [record for record in whole.episodes if record.watch in watches]
        self._by_number = {record.episode: record for record in self._episodes}
        # An incident has the number of its first episode, so here it gets that of the first own one.
        self._incidents = {incident_number(record): record.episode for record in reversed(self._episodes)}

    @cached_property
    def snapshot(self) -> Snapshot:
        whole, watches = self._whole, self._watches
        episodes = list(map(self.record, self._episodes))
        shared = list(filter(None, map(self._mitigation, whole.mitigations)))
        faults = [each for each in whole.faults if each.kind != "hook"][:1]
        return Snapshot(
            now=whole.now,
            is_live=whole.is_live,
            has_run=whole.has_run,
            problem=whole.problem and NO_INPUT,
            faults=[structs.replace(each, summary=FAULT, cure="", exporters=[]) for each in faults],
            rows=[row for row in whole.rows if row.watch in watches],
            statuses=[_status(each, episodes) for each in whole.statuses if each.watch in watches],
            watches=[each for each in whole.watches if each.name in watches],
            episodes=episodes,
            patterns=[each for each in whole.patterns if each.episode in self._by_number],
            grouping=whole.grouping,
            silences=[each for each in whole.silences if each.watch and each.watch in watches],
            mitigations=shared,
            actions=hook_sentences(shared),
            withdrawable=frozenset(
                self._incidents[each]
                for each in whole.withdrawable & self._incidents.keys() - self._shared_incidents
            ),
        )

    def record(self, record: EpisodeRecord) -> EpisodeRecord:
        """Return one of the customer's records without what it says of others."""
        like, same_vector = record.resembles, self._own_number(record.same_vector_as, record)
        if like and like.episode not in self._by_number:
            number = self._own_number(like.episode, record)
            like = structs.replace(like, episode=number, name=None) if number else None
        recurs = record.recurs and [
            own for each in record.recurs.episodes if (own := self._own_number(each, record))
        ]
        record = structs.replace(
            record,
            incident=self._incidents.get(incident_number(record), record.episode),
            resembles=like,
            recurs=Recurrence(record.recurs.days, recurs) if record.recurs and recurs else None,
            same_vector_as=same_vector,
            same_vector_time=record.same_vector_time if same_vector else None,
            severity_reason=re.sub(
                r"episode (\d+)",
                lambda found: found[0] if int(found[1]) in self._by_number else "another episode",
                record.severity_reason,
            ),
        )
        if self.names_others(record, rules_of(record)):
            return structs.replace(record, **filter_fields([], 0), filter_reason=FILTER_WITHHELD)
        return record

    def names_others(self, record: EpisodeRecord, rules: Sequence[Rule]) -> bool:
        """Whether `never_block` or `own_networks` may have put a prefix of another watch into these rules.

        Leaving that prefix out would make a filter that harms it, so such a filter is not shown at all. Where watches
        are not told apart by their addresses, any prefix may be another's.
        """
        own, others = self._addresses
        known = [*own, *(ip_network(each.target) for each in record.targets if is_specific(each))]
        named = [
            prefix for rule in rules for prefix in (*rule.spared, *rule.targets) if without([prefix], known)
        ]
        return any((record.watch and not own) or prefix in within([prefix], others) for prefix in named)

    def shares_incident(self, record: EpisodeRecord) -> bool:
        """Whether another watch has a part in the incident of one of the customer's episodes."""
        return incident_number(record) in self._shared_incidents

    @cached_property
    def _shared_incidents(self) -> set[int]:
        return {incident_number(each) for each in self._whole.episodes if each.watch not in self._watches}

    @cached_property
    def _incident_of(self) -> dict[int | None, int]:
        return {each.episode: incident_number(each) for each in self._whole.episodes}

    def _own_number(self, number: int | None, later: EpisodeRecord) -> int | None:
        """Return the customer's own episode of the same attack as this one, if they have one before `later`."""
        if number in self._by_number:
            return number
        own = self._incidents.get(self._incident_of.get(number, 0))
        return own if own and own < later.episode else None

    @cached_property
    def _addresses(self) -> tuple[list[Network], list[Network]]:
        """The prefixes of the customer's watches, and those of the others."""
        own, others = list[Network](), list[Network]()
        for watch in self._whole.watches:
            prefixes = (*watch.addresses, *watch.source)
            (own if watch.name in self._watches else others).extend(each.network for each in prefixes)
        return own, others

    def _mitigation(self, mitigation: Mitigation) -> Mitigation | None:
        """Return a mitigation as the customer sees it, or None if it has none of their episodes.

        The hook's record may hold what another watch saw, so the customer's own episode takes its place.
        """
        numbers = [
            each
            for each in (mitigation.episode, *sorted(mitigation.open_episodes))
            if each in self._by_number
        ]
        if not numbers:
            return None
        own = self.record(self._by_number[numbers[0]])
        return structs.replace(
            mitigation,
            episode=own.episode,
            incident=incident_number(own),
            record=own,
            told=own if mitigation.told else None,
            problem=mitigation.problem and HOOK_PROBLEM,
        )


def customer_run_status(run: RunStatus) -> RunStatus:
    last_window = run.last_window and structs.replace(run.last_window, patterns=[])
    return structs.replace(run, last_window=last_window, skipped={}, overview=[], advice=[])


def _status(status: WatchStatus, episodes: Sequence[EpisodeRecord]) -> WatchStatus:
    """Return a watch's status with a sentence that a customer may read.

    The sentence on an open episode may name what it is like, and that on a fault may name exporters.
    """
    if status.open_episodes:
        ranked = worst_first([record for record in episodes if record.episode in status.open_episodes])
        return structs.replace(
            status, sentence=open_episode_state(ranked)[1] if ranked else "An episode is open."
        )
    if status.state == "degraded":
        return structs.replace(status, sentence=f"No episode in what is seen. {FAULT}.")
    return status
