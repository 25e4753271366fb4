"""Turns episode records and faults into alerts, and keeps what is open in the state folder.

The webhook gets every record. `incidents.py` decides what people hear, and `mitigations.py` when the hook is called.
Whoever got a start gets its end, even if a silence has begun since.
"""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

import msgspec
from msgspec.structs import replace

from netdensest.alerts.address_book import kind_of
from netdensest.alerts.alertmanager import REPEAT_SECONDS, fault_labels
from netdensest.alerts.destination import CUSTOMER, short_hash
from netdensest.alerts.destinations import Routes, instance_name
from netdensest.alerts.incidents import MIN_CLOCK_STEP_BACK, Incidents, Notice
from netdensest.alerts.mitigations import Mitigations
from netdensest.alerts.routing import Router
from netdensest.episodes.record_builder import end_record, has_changed, interrupted
from netdensest.episodes.same_traffic import TrafficProfile
from netdensest.records import (
    AnyEpisodeRecord,
    EpisodeEnd,
    EpisodeRecord,
    EpisodeStart,
    EpisodeUpdate,
    Fault,
    incident_number,
)
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import parse_time, rfc3339
from netdensest.storage.open_alerts import OpenAlertsFile, OpenEpisode, OpenFault
from netdensest.storage.outbox import Address, IncidentSummary, Outbox, QueuedAlert, Step

DAEMON_FLUSH_SECONDS = 5  # how long a stopping daemon waits for undelivered alerts
REPLAY_FLUSH_SECONDS = 35  # how long a finished replay waits for each further delivery
FAULT_RECEIVERS = "notify", "alertmanager", "webhook"  # only those that are set outside any watch


class AlertDispatcher:
    """Turns records and faults into alerts. Call `configure` first, and then `resume` if there is a state folder."""

    def __init__(self, state_dir: Path | None, input_name: str, *, is_replay: bool) -> None:
        self._state_dir, self._input_name, self._is_replay = state_dir, input_name, is_replay
        self._file = file = OpenAlertsFile(state_dir, is_replay=is_replay)
        self.open, outbox = file.open, Outbox(state_dir, file.keep_alert)
        waiting = list(({alert.written: alert for alert in outbox.read()} | file.open.letters).values())
        if calls := [a for a in waiting if kind_of(a.destination) == "hook" and a.is_replay == is_replay]:
            file.adopt_hook_calls(calls)
            file.save()
            for alert in [] if file.is_failing else calls:
                outbox.remove(alert)
        waiting = [alert for alert in waiting if kind_of(alert.destination) != "hook"]
        self._router = Router(outbox, waiting, is_replay=is_replay)
        self._incidents = Incidents(self.open.incidents, self._router.book)
        self.mitigations = Mitigations(file, state_dir)
        self._settings = Settings()
        self._repeated_at = -float(REPEAT_SECONDS)  # monotonic seconds

    def configure(self, settings: Settings, routes: Routes) -> None:
        with self._file.lock:
            owed = [address for episode in self.open.episodes.values() for address in episode.webhooks]
            for told in (self.open.incidents, self.open.faults):
                owed += [address for each in told.values() for address in each.people]
            self._router.configure(settings, routes, {address.key for address in owed})
            self._settings = self._incidents.settings = settings
            self._incidents.book = self._router.book
            self.mitigations.configure(settings)
            if self._has_receivers and not self._is_replay:
                self._file.save()  # this takes the file's space while there is some

    def resume(
        self, still_open: Sequence[EpisodeStart], cut_off: Sequence[EpisodeEnd], past: Sequence[EpisodeRecord]
    ) -> None:
        """Send the alerts that a crash has kept back. `cut_off` has the ends that this run has just recorded."""
        earlier: list[AnyEpisodeRecord] = [*still_open, *cut_off]
        for record in earlier:  # an earlier release has told people of these, and kept no note of it
            if record.incident is None and not record.expected and record.episode not in self.open.episodes:
                start = EpisodeStart(
                    **{name: getattr(record, name) for name in EpisodeStart.__struct_fields__}
                )
                with self._file.lock:
                    if self._incidents.follow(start, sender=""):
                        owner = self._router.book.owner_of(record.watch)
                        self.open.episodes[record.episode] = OpenEpisode(record, owner)
                        self._file.save()
        for record in still_open:  # the last run may have died between recording and announcing it
            noted = self.open.episodes.get(record.episode)
            # On a full disk, the store may have missed its end.
            is_recent = parse_time(record.time) >= self.open.recorded_until.get(record.watch or "", 0)
            if (
                record.incident
                and not self._is_replay
                and is_recent
                and (not noted or has_changed(noted.record, record))
            ):
                update = EpisodeUpdate(**msgspec.structs.asdict(record))
                self.send(update if noted else record, is_deferred=bool(noted and noted.is_deferred))
        ends = {record.episode: record for record in past if isinstance(record, EpisodeEnd)}
        unfinished = self.open.episodes.keys() - {record.episode for record in still_open}
        for number in sorted(unfinished | {end.episode for end in cut_off}):
            self.send(ends.get(number) or interrupted(self.open.episodes[number].record))

    def noted_records(self) -> list[AnyEpisodeRecord]:
        """Return the records that something is open for. After a full disk, the episode store lacks them."""
        records = [each.latest for each in self.open.incidents.values()]
        records += [each.record for each in list(self.open.mitigations.values())]
        return records + [each.record for each in self.open.episodes.values()]

    def send(self, record: AnyEpisodeRecord, *, is_deferred: bool = False) -> None:
        """Queue the record's alerts. A start is noted before that and an end after it, so no crash loses an end.

        People are not told of a loss that `is_deferred`, until `pass_time` finds that no fault explains it.
        """
        is_end, book = isinstance(record, EpisodeEnd), self._router.book
        with self._file.lock:
            episode = self.open.episodes.get(record.episode)
            if not episode and (not self._has_receivers or (is_end and record.is_muted)):
                return
            episode = self.open.episodes[record.episode] = episode or OpenEpisode(
                record, book.owner_of(record.watch)
            )
            if not self._is_replay:
                self.open.recorded_until[record.watch or ""] = parse_time(record.time)
            self.mitigations.follow(record)
            if record.is_muted and not is_end:
                self._end_unsilenced_part(episode, record)
                self._file.save()
                return
            episode.record, episode.is_deferred = record, is_deferred and not is_end
            if not record.is_muted and episode.owner == book.owner_of(record.watch):
                webhooks = book.addresses(record.watch, "webhook")
                episode.webhooks += [address for address in webhooks if address not in episode.webhooks]
            notices = [] if episode.is_deferred else self._incidents.follow(record, self._sender(record))
            self._file.save()
            for notice in notices:
                self._tell(notice)
            self._queue(record, episode.webhooks)
            if is_end:
                del self.open.episodes[record.episode]
                self._file.save()

    def pass_time(self, now: int, is_explained: Callable[[EpisodeRecord], bool] = lambda _: False) -> None:
        """Do what is due at this time of the traffic. `is_explained` says if a fault of the input has caused a loss."""
        with self._file.lock:
            if self.mitigations.pass_time(now):
                self._file.save()
            for episode in self.open.episodes.values():
                if episode.is_deferred and not is_explained(episode.record):
                    episode.is_deferred = False
                    notices = self._incidents.follow(episode.record, self._sender(episode.record))
                    self._file.save()
                    for notice in notices:
                        self._tell(notice)
            self._resolve_incidents(now)

    def report_faults(self, faults: Mapping[str, Fault], now: int | None) -> None:
        """Tell the operator of each fault that is new, and resolve those that have stayed away for `resolve_after`.

        `faults` has the present ones by key. The hook's are added here. Without `now`, all others are resolved.
        """
        if now is not None and (hook_fault := self.mitigations.fault()):
            faults = {**faults, "hook": hook_fault}
        with self._file.lock:
            for key, fault in faults.items():
                self._report_fault(key, fault)
            for key, told in list(self.open.faults.items()):
                if key not in faults:
                    self._resolve_fault(key, told, now)

    def expect_exporters(self, pauses: Mapping[str, int]) -> None:
        """Remember the exporters that are sending, so that the next run misses one that stops meanwhile."""
        if pauses != self.open.exporters and not self._is_replay:
            with self._file.lock:
                self.open.exporters = dict(pauses)
                self._file.save()

    def take_withdrawals(self) -> None:
        """Withdraw the mitigations that `mitigation withdraw` has asked for. Those requests are the daemon's."""
        if not self._is_replay:
            with self._file.lock:
                self.mitigations.take_withdrawals()

    def accept(self, incident: int) -> None:
        """Let an incident end with its open episodes, without a hold and without waiting for its return."""
        with self._file.lock:
            self.mitigations.accept(incident)
            self._incidents.accept(incident)
            self._file.save()

    def repeat_if_due(self, open_episodes: Callable[[], Iterable[EpisodeStart]]) -> None:
        """Post all that is open to the Alertmanagers again, with the present rates. They forget it otherwise."""
        if time.monotonic() < self._repeated_at + REPEAT_SECONDS:
            return
        self._repeated_at, present = time.monotonic(), {each.episode: each for each in open_episodes()}
        alerts = []
        for incident in self.open.incidents.values():
            if incident.summary.labels:
                record = next(
                    (present[n] for n in sorted(incident.open_episodes) if n in present), incident.latest
                )
                alerts.append((self._alert(record, "update", incident.summary), incident.people))
        alerts += [
            (self._alert(each.fault, "update", each.summary), each.people)
            for each in self.open.faults.values()
        ]
        self._router.repeat(alerts, "alertmanager")

    def receivers(self) -> list[tuple[int, str, bool]]:
        """Return an entry for each receiver of each open incident.

        It has the incident's number, the setting that names the receiver, and whether any alerts still wait for it.
        """
        found = []
        for incident in list(self.open.incidents.values()):
            for address in incident.people:
                worker = self._router.workers.get(address.key)
                found.append(
                    (incident_number(incident.told), kind_of(address.key), bool(worker and worker.waiting))
                )
        return found

    def failures(self, kind: str) -> int:
        """Return the failures so far of all destinations of a kind, which is the name of their setting."""
        if kind == "hook":
            return self.mitigations.failures
        return self._router.failures(kind) + (self._router.failures(CUSTOMER) if kind == "notify" else 0)

    @property
    def waiting(self) -> int:
        return self.mitigations.waiting + sum(
            len(each.waiting) for each in list(self._router.workers.values())
        )

    def close(self) -> None:
        """Try to deliver what is waiting, for a limited time. The rest stays in the state folder.

        A replay, or a daemon that cannot keep its state, first ends what it has started at hooks and pagers.
        """
        with self._file.lock:
            if self._file.is_failing:
                self._file.save()
            if self._is_replay or not self._state_dir or self._file.is_failing:
                self._end_all()
        since, workers = time.monotonic(), self._router.workers.values()
        wait_seconds = REPLAY_FLUSH_SECONDS if self._is_replay else DAEMON_FLUSH_SECONDS
        for worker in workers:
            worker.close()
        for hook in self.mitigations.workers.values():
            hook.close(since, wait_seconds, while_progressing=self._is_replay)
        for worker in workers:
            worker.join(since, wait_seconds, while_progressing=self._is_replay)

    @property
    def _has_receivers(self) -> bool:
        return bool(self._router.workers or self.mitigations.workers)

    def _end_unsilenced_part(self, episode: OpenEpisode, muted: AnyEpisodeRecord) -> None:
        """If only silenced traffic is left of an episode, what people and the hook were told of is over."""
        told = episode.record
        if (
            not told.is_muted
            and told.targets
            and not TrafficProfile.of(told).shares_target(TrafficProfile.of(muted))
        ):
            end = end_record(replace(told, time=muted.time), muted.time, muted.seconds_so_far, 0, "calm")
            self.mitigations.follow(end)
            self._incidents.follow(end, self._sender(end))
            episode.record = muted

    def _end_all(self) -> None:
        """End every open episode, mitigation, incident and fault.

        A daemon leaves its alerts at the Alertmanagers to expire, since it or another daemon may go on with them.
        """
        if not any(msgspec.structs.astuple(self.open)):
            return
        for episode in self.open.episodes.values():
            end = episode.record if isinstance(episode.record, EpisodeEnd) else interrupted(episode.record)
            self.mitigations.follow(end)
            self._incidents.follow(end, self._sender(end))
        self.open.episodes.clear()
        self.mitigations.end_all()
        for told in () if self._is_replay else (self.open.incidents, self.open.faults):
            for each in told.values():
                each.people = [address for address in each.people if kind_of(address.key) != "alertmanager"]
        self._resolve_incidents(None)
        self.report_faults({}, None)
        self._file.save()

    def _resolve_incidents(self, now: int | None) -> None:
        due = self._incidents.due(now, self.mitigations.held_incidents) if self.open.incidents else []
        for key, notice in due:
            incident, labels = notice.incident, notice.incident.summary.labels
            if notice.step == "end":
                del self.open.incidents[key]
            with_same_labels = (
                e
                for e in self.open.incidents.values()
                if (e.summary.labels, e.people) == (labels, incident.people)
            )
            # Incidents with the same labels are one alert in Alertmanager, so only the last one resolves it.
            if not (notice.step == "end" and labels and any(with_same_labels)):
                self._tell(notice)
        if due:
            self._file.save()

    def _report_fault(self, key: str, fault: Fault) -> None:
        if told := self.open.faults.get(key):
            before, told.fault = told.fault, replace(fault, began=told.fault.began)
            is_news = not set(fault.exporters) <= set(before.exporters)
            if is_news or (fault.kind == "hook" and fault.summary != before.summary):
                self._file.save()
                self._queue(told.fault, told.people, "update", told.summary)
            elif before.ended:
                self._file.save()
            return
        people = [address for kind in FAULT_RECEIVERS for address in self._router.book.addresses(None, kind)]
        pager_key = f"netdensest-{fault.kind}-{short_hash(self._sender(fault) + key + fault.began)}"
        summary = IncidentSummary(
            pager_key, fault.began, 0, labels=fault_labels(fault, self._instance(fault))
        )
        self.open.faults[key] = OpenFault(fault, summary, people)
        self._file.save()
        self._queue(fault, people, "start", summary)

    def _resolve_fault(self, key: str, told: OpenFault, now: int | None) -> None:
        if now is not None and not told.fault.ended:
            told.fault = replace(told.fault, ended=rfc3339(now))
            self._file.save()
        absent_time = now - parse_time(told.fault.ended) if now and told.fault.ended else 0
        if now is None or not -MIN_CLOCK_STEP_BACK < absent_time < self._settings.resolve_after:
            self._queue(told.fault, told.people, "end", told.summary)
            del self.open.faults[key]
            self._file.save()

    def _instance(self, record: AnyEpisodeRecord | Fault) -> str:
        return instance_name(settings_of(self._settings, record.watch), self._input_name)

    def _sender(self, record: AnyEpisodeRecord | Fault) -> str:
        """Return a text that makes this run's keys at a pager differ from those of other daemons and of replays."""
        return f"{self._instance(record)} {self._is_replay}"

    def _tell(self, notice: Notice) -> None:
        self._queue(notice.record, notice.incident.people, notice.step, notice.incident.summary)

    def _queue(
        self,
        record: AnyEpisodeRecord | Fault,
        addresses: Sequence[Address],
        step: Step | None = None,
        incident: IncidentSummary | None = None,
    ) -> None:
        if addresses:
            self._router.send(self._alert(record, step, incident), addresses)

    def _alert(
        self, record: AnyEpisodeRecord | Fault, step: Step | None, incident: IncidentSummary | None
    ) -> QueuedAlert:
        link: str | None = settings_of(self._settings, record.watch).public_url or None
        if link and not isinstance(record, Fault):
            link += f"#episode-{record.episode}" + (
                f"&watch={quote(record.watch, safe='')}" if record.watch else ""
            )
        return QueuedAlert(
            written=0,
            destination="",
            record=record,
            instance=self._instance(record),
            link=link,
            is_replay=self._is_replay,
            told_as=step,
            incident=incident,
            state_dir=os.path.abspath(self._state_dir) if self._state_dir else None,
        )
