"""Decides what people and Alertmanagers are told of incidents.

Each receiver gets a page when an incident begins or turns major, a follow-up when it changes, and a resolution,
however many episodes and watches the incident has. A customer is told only of attacks on its own addresses.
"""

from collections.abc import Iterator, Sequence
from ipaddress import ip_network
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from netdensest.alerts.address_book import AddressBook, kind_of
from netdensest.alerts.alertmanager import incident_labels
from netdensest.alerts.destination import CUSTOMER, incident_key
from netdensest.describe.limits import within
from netdensest.episodes.record_builder import has_new_traffic
from netdensest.episodes.same_traffic import is_same_traffic, vector_key
from netdensest.records import AnyEpisodeRecord, EpisodeEnd, EpisodeRecord, Target, incident_number
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import DAY, MINUTE, SECOND, parse_time
from netdensest.storage.open_alerts import OpenIncident
from netdensest.storage.outbox import Address, IncidentSummary, Step

R = TypeVar("R", bound=EpisodeRecord)

# A deadline this far beyond the longest possible wait means that the clock was set back, and it counts as passed.
MIN_CLOCK_STEP_BACK = DAY
# A follow-up from a further watch waits for as long as the incident has lasted, within these limits.
MIN_FOLLOW_UP_WAIT, MAX_FOLLOW_UP_WAIT = 5 * SECOND, MINUTE
MAX_KNOWN_TARGETS = 1024  # that an incident remembers having told its receiver of
MIN_CUSTOMER_SHARE = 0.5  # of an attack's packets in its watch, that must go to the customer's addresses


class Notice(NamedTuple):
    """What the receiver of an incident is to be told."""

    incident: OpenIncident
    record: AnyEpisodeRecord
    step: Step


class Incidents:
    """The incidents that are open at each receiver. Set `settings` and `book` before the first record."""

    def __init__(self, stored: dict[str, OpenIncident], book: AddressBook) -> None:
        self.all, self.book, self.settings = stored, book, Settings()

    def follow(self, record: AnyEpisodeRecord, sender: str) -> list[Notice]:
        """Bring the record's incidents up to date. `sender` makes their keys differ from those of other daemons."""
        if isinstance(record, EpisodeEnd):
            for incident in self.all.values():
                if record.episode in incident.open_episodes:
                    self._leave(incident, record)
            return []
        related = [
            each
            for each in self.all.values()
            if record.episode in each.open_episodes or each.told.incident == incident_number(record)
        ]
        related += [
            each
            for each in self.all.values()
            if not each.open_episodes and is_same_traffic(each.told, record)
        ]
        notices, followed = [], set()
        for address, networks in self._receivers(record):
            shown = _for_customer(record, networks) if networks else record
            if not (own := next((each for each in related if self._reaches(each, address)), None)):
                notices.append(Notice(self._open(shown, address, networks, sender), shown, "start"))
            elif id(own) not in followed:
                followed.add(id(own))
                own.customer_networks = sorted({*own.customer_networks, *networks})
                notices += self._join(own, shown)
        return notices

    def due(self, now: int | None, held: frozenset[int]) -> list[tuple[str, Notice]]:
        """Return the follow-ups and resolutions that are due at this time of the traffic, or all without one.

        Each comes with its incident's key in `all`. An incident that is `held` is not over.
        """
        found = []
        for key, incident in self.all.items():
            if incident.open_episodes:
                if incident.follow_up and now and now >= incident.follow_up_at:
                    record, incident.follow_up = incident.follow_up, None
                    incident.follow_up_at = _next_follow_up(incident, now)
                    found.append((key, Notice(incident, record, "update")))
                continue
            wait = 0 if now is None else incident.resolve_at - now
            is_due = wait <= 0 or (now and wait > self.settings.resolve_after + MIN_CLOCK_STEP_BACK)
            if is_due and (
                now is None or not held & set(map(incident_number, (incident.told, incident.latest)))
            ):
                found.append((key, Notice(incident, incident.latest, "end")))
        return found

    def accept(self, number: int) -> None:
        for incident in self.all.values():
            if incident_number(incident.told) == number and isinstance(incident.latest, EpisodeEnd):
                incident.latest, incident.resolve_at = replace(incident.latest, reason="accepted"), 0

    def _receivers(self, record: AnyEpisodeRecord) -> Iterator[tuple[Address, list[str]]]:
        """Yield each address that is to hear of the record, with its networks if it is a customer's."""
        book, watch = self.book, record.watch
        if record.severity in ("major", settings_of(self.settings, watch).notify_severity):
            yield from ((address, []) for address in book.addresses(watch, "notify"))
        if record.severity == "major":
            yield from ((address, []) for address in book.addresses(watch, "alertmanager"))
        if record.severity == "major" and record.is_attack and (customers := book.addresses(watch, CUSTOMER)):
            networks = next(
                list(map(str, each.addresses)) for each in self.settings.watches if each.name == watch
            )
            if sum(each.share for each in _for_customer(record, networks).targets) >= MIN_CUSTOMER_SHARE:
                yield from ((address, networks) for address in customers)

    def _reaches(self, incident: OpenIncident, address: Address) -> bool:
        return any(address.key in self.book.receivers(each) for each in incident.people)

    def _open(
        self, record: AnyEpisodeRecord, address: Address, networks: list[str], sender: str
    ) -> OpenIncident:
        watches = (record.watch,) if record.watch else ()
        labels = incident_labels(record, self.settings) if kind_of(address.key) == "alertmanager" else {}
        summary = IncidentSummary(incident_key(record, sender), record.began, 1, None, watches, labels)
        incident = OpenIncident(
            summary, [address], record, record, {record.episode}, customer_networks=networks
        )
        incident.follow_up_at = parse_time(record.time) + MIN_FOLLOW_UP_WAIT
        self.all[f"{record.episode} {address.key}"] = incident
        return incident

    def _join(self, incident: OpenIncident, record: AnyEpisodeRecord) -> list[Notice]:
        told, summary = incident.told, incident.summary
        if record.episode not in incident.open_episodes:
            incident.open_episodes.add(record.episode)
            watches = tuple(dict.fromkeys(filter(None, [*summary.watches, record.watch])))
            incident.summary = summary = replace(summary, episodes=summary.episodes + 1, watches=watches)
        if (told.severity, record.severity) == ("major", "minor"):
            return []
        incident.latest = record
        if told.severity != record.severity:  # a pager may not page again for a key that it has
            incident.told, incident.follow_up = record, None
            incident.summary = replace(summary, key=f"{summary.key}-major", replaces=summary.key)
            return [Notice(incident, record, "start")]
        if not has_new_traffic(told, record):
            return []
        incident.told = _with_traffic_of(record, told)
        if record.watch == told.watch:
            return [Notice(incident, record, "update")]
        incident.follow_up = record
        return []

    def _leave(self, incident: OpenIncident, end: EpisodeEnd) -> None:
        incident.open_episodes.remove(end.episode)
        may_return = end.reason in ("calm", "interrupted")
        wait = settings_of(self.settings, end.watch).resolve_after if may_return else 0
        incident.resolve_at, networks = parse_time(end.time) + wait, incident.customer_networks
        if end.is_muted:  # it may describe only the silenced traffic, of which nobody has heard
            end = replace(end, targets=incident.latest.targets, services=incident.latest.services)
        incident.latest = _for_customer(end, networks) if networks else end
        if not incident.open_episodes:
            incident.follow_up = None


def _next_follow_up(incident: OpenIncident, now: int) -> int:
    return now + min(max(now - parse_time(incident.summary.began), MIN_FOLLOW_UP_WAIT), MAX_FOLLOW_UP_WAIT)


def _with_traffic_of(record: EpisodeRecord, told: R) -> R:
    """Return `told` with the record's targets and services added, and with the higher of their peaks."""
    targets = {each.target: each for each in (*told.targets, *record.targets)}
    services = {vector_key(each): each for each in (*told.services, *record.services)}
    return replace(
        told,
        targets=list(targets.values())[-MAX_KNOWN_TARGETS:],
        services=list(services.values()),
        peak_packets_per_second=max(each.peak_packets_per_second or 0 for each in (told, record)) or None,
    )


def _for_customer(record: R, networks: Sequence[str]) -> R:
    """Return the record with only the targets in these networks."""
    own = list(map(ip_network, networks))
    targets = [
        Target(str(part if part.num_addresses > 1 else part.network_address), each.share)
        for each in record.targets
        for part in dict.fromkeys(within([ip_network(each.target)], own))
    ]
    return replace(record, targets=targets)
