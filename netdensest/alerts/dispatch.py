"""Decides who is told of each episode record.

The webhook gets every record, and the hook those of major episodes. People get a page when an incident begins, a
follow-up when it changes, and a resolution. Whoever got a start gets its end, even if a silence has begun since.
"""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import msgspec

from netdensest.alerts.destination import incident_key
from netdensest.alerts.destinations import Routes, instance_name
from netdensest.alerts.routing import Router
from netdensest.episodes.record_builder import has_changed, has_new_traffic, interrupted
from netdensest.records import (
    AnyEpisodeRecord,
    EpisodeEnd,
    EpisodeRecord,
    EpisodeStart,
    EpisodeUpdate,
    incident_number,
)
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import DAY, parse_time
from netdensest.storage.open_alerts import OpenAlertsFile, OpenEpisode, OpenIncident
from netdensest.storage.outbox import Address, IncidentSummary, Outbox, QueuedAlert, Step

DAEMON_FLUSH_SECONDS = 5  # how long a stopping daemon waits for undelivered alerts
REPLAY_FLUSH_SECONDS = 35  # how long a finished replay waits for each
MIN_CLOCK_STEP_BACK = DAY  # at which a resolution that is due in the future no longer waits


class AlertDispatcher:
    """Turns episode records into alerts. Call `configure` first, and then `resume` if there is a state folder."""

    def __init__(self, state_dir: Path | None, input_name: str, *, is_replay: bool) -> None:
        self._state_dir, self._input_name, self._is_replay = state_dir, input_name, is_replay
        self._router = Router(Outbox(state_dir), is_replay=is_replay)
        self._file = OpenAlertsFile(state_dir, is_replay=is_replay)
        self._episodes, self._incidents = self._file.open.episodes, self._file.open.incidents
        self._settings = Settings()

    def configure(self, settings: Settings, routes: Routes) -> None:
        self._settings = settings
        owed = [
            address for episode in self._episodes.values() for address in episode.webhooks + episode.hooks
        ]
        owed += [address for incident in self._incidents.values() for address in incident.people]
        self._router.configure(settings, routes, {address.key for address in owed})

    def resume(
        self, still_open: Sequence[EpisodeStart], cut_off: Sequence[EpisodeEnd], past: Sequence[EpisodeRecord]
    ) -> None:
        """Send the ends that a crash has kept back. `cut_off` has those that this run has just recorded."""
        earlier: list[AnyEpisodeRecord] = [*still_open, *cut_off]
        for record in earlier:  # an earlier release has told people of these, and kept no note of it
            if record.incident is None and not record.expected and not self._incident_of(record):
                self._open_incident(record)
                self._file.save()
        for record in still_open:  # the last run may have died between recording and announcing it
            noted = self._episodes.get(record.episode)
            if record.incident and not self._is_replay and (not noted or has_changed(noted.record, record)):
                self.send(EpisodeUpdate(**msgspec.structs.asdict(record)) if noted else record)
        ends = {record.episode: record for record in past if isinstance(record, EpisodeEnd)}
        unfinished = self._episodes.keys() - {record.episode for record in still_open}
        for number in sorted(unfinished | {end.episode for end in cut_off}):
            self.send(ends.get(number) or interrupted(self._episodes[number].record))

    def send(self, record: AnyEpisodeRecord) -> None:
        """Queue the record's alerts. A start is noted before that and an end after it, so no crash loses an end."""
        is_end, router = isinstance(record, EpisodeEnd), self._router
        episode = self._episodes.get(record.episode)
        if (record.is_muted and not (episode and is_end)) or not (episode or router.workers):
            return
        episode = self._episodes[record.episode] = episode or OpenEpisode(
            record, router.book.owner_of(record.watch)
        )
        episode.record, was_started = record, bool(episode.hooks)
        if not record.is_muted and episode.owner == router.book.owner_of(record.watch):
            episode.webhooks += [
                a for a in router.book.addresses(record.watch, "webhook") if a not in episode.webhooks
            ]
            if not was_started and not is_end and record.severity == "major":
                episode.hooks = router.book.addresses(record.watch, "hook")
        incident, step = self._follow_incident(record)
        self._file.save()
        if incident and step:
            self._queue(record, incident.people, step, incident.summary)
        self._queue(record, episode.hooks, None if was_started else "start")
        self._queue(record, episode.webhooks)
        if is_end:
            del self._episodes[record.episode]
            self._file.save()

    def resolve_due(self, now: int | None) -> None:
        """Resolve the incidents whose traffic has stayed away until this time of the traffic, or all without one."""
        for number, incident in list(self._incidents.items()):
            wait = 0 if now is None else incident.resolve_at - now
            is_due = wait <= 0 or (now and wait > self._settings.resolve_after + MIN_CLOCK_STEP_BACK)
            if is_due and not incident.open_episodes:
                self._queue(incident.latest, incident.people, "end", incident.summary)
                del self._incidents[number]
                self._file.save()

    def failures(self, kind: str) -> int:
        """Return the failures so far of all destinations of a kind: "webhook", "notify" or "hook"."""
        return self._router.failures(kind)

    @property
    def waiting(self) -> int:
        return sum(len(worker.waiting) for worker in list(self._router.workers.values()))

    def close(self) -> None:
        """Try to deliver what is waiting, for a limited time. The rest stays in the outbox.

        A replay, or a daemon that keeps no state, first ends what it has started at hooks and pagers.
        """
        if self._is_replay or not self._state_dir:
            for episode in self._episodes.values():
                end = interrupted(episode.record)
                self._queue(end, episode.hooks)
                self._follow_incident(end)
            self._episodes.clear()
            self.resolve_due(None)
            self._file.save()
        since, workers = time.monotonic(), self._router.workers.values()
        for worker in workers:
            worker.close()
        for worker in workers:
            patience = REPLAY_FLUSH_SECONDS if self._is_replay else DAEMON_FLUSH_SECONDS
            worker.join(since, patience, while_progressing=self._is_replay)

    def _follow_incident(self, record: AnyEpisodeRecord) -> tuple[OpenIncident | None, Step | None]:
        """Bring the record's incident up to date. Return it, and what people are to be told now, if anything."""
        incident = self._incident_of(record)
        if isinstance(record, EpisodeEnd):
            if incident and record.episode in incident.open_episodes:
                incident.open_episodes.remove(record.episode)
                may_return = record.reason in ("calm", "interrupted")
                wait = settings_of(self._settings, record.watch).resolve_after if may_return else 0
                incident.latest, incident.resolve_at = record, parse_time(record.time) + wait
            return incident, None
        if not incident:
            return self._open_incident(record), "start"
        if not self._is_for_people(record):
            return incident, None
        if record.episode not in incident.open_episodes:
            incident.open_episodes.add(record.episode)
            incident.summary = msgspec.structs.replace(
                incident.summary, episodes=incident.summary.episodes + 1
            )
        has_escalated = (incident.told.severity, record.severity) == ("minor", "major")
        has_changed = incident.told.severity == record.severity and has_new_traffic(incident.told, record)
        if not has_escalated and not has_changed:
            return incident, None
        incident.told = record
        if has_escalated:
            incident.summary = msgspec.structs.replace(incident.summary, has_escalated=True)
        return incident, "start" if has_escalated else "update"

    def _incident_of(self, record: AnyEpisodeRecord) -> OpenIncident | None:
        holding = (each for each in self._incidents.values() if record.episode in each.open_episodes)
        wanted = incident_number(record), self._router.book.owner_of(record.watch)
        same = (each for each in self._incidents.values() if (each.told.incident, each.owner) == wanted)
        return next(holding, None) or next(same, None)

    def _is_for_people(self, record: AnyEpisodeRecord) -> bool:
        return record.severity in ("major", settings_of(self._settings, record.watch).notify_severity)

    def _open_incident(self, record: AnyEpisodeRecord) -> OpenIncident | None:
        people = self._router.book.addresses(record.watch, "notify")
        if not people or not self._is_for_people(record):
            return None
        number, owner = record.episode, self._router.book.owner_of(record.watch)
        sender = "" if record.incident is None else f"{self._instance(record)} {self._is_replay}"
        summary = IncidentSummary(incident_key(record, sender), record.began, 1)
        self._incidents[number] = OpenIncident(summary, people, record, record, {number}, owner)
        self._episodes.setdefault(number, OpenEpisode(record, owner))
        return self._incidents[number]

    def _instance(self, record: AnyEpisodeRecord) -> str:
        return instance_name(settings_of(self._settings, record.watch), self._input_name)

    def _queue(
        self,
        record: AnyEpisodeRecord,
        addresses: Sequence[Address],
        step: Step | None = None,
        incident: IncidentSummary | None = None,
    ) -> None:
        public_url = settings_of(self._settings, record.watch).public_url
        link = f"{public_url}#episode-{record.episode}" if public_url else None
        if link and record.watch:
            link += f"&watch={quote(record.watch, safe='')}"
        alert = QueuedAlert(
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
        self._router.send(alert, addresses)
