"""Keeps the tracker and the ledger in step. Trouble with the ledger never stops matching."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from netdensest.capture.headers import FROM_A_RECORD
from netdensest.episodes.herald import Progress, ending
from netdensest.episodes.signatures import Known
from netdensest.episodes.tracker import Tracker
from netdensest.errors import InputError
from netdensest.history.memory.memory import Memory
from netdensest.records import EpisodeEnd
from netdensest.settings.units import HOUR, SECOND, parse_time
from netdensest.storage.evidence import as_pcap
from netdensest.storage.folder import set_aside
from netdensest.storage.ledger import FILE_NAME, DamagedLedger, Ledger, StoredSources
from netdensest.windows.prefixes import Grouping

log = logging.getLogger(__name__)

SYNC_EVERY = 1  # seconds
LOADED_EPISODES = 1000
MOST_UNSAVED = 64


class Recorder:
    def __init__(self, folder: Path, tracker: Tracker, memory: Memory) -> None:
        self._tracker, self._memory, self._expired_at = tracker, memory, 0
        self._grouping = Grouping(tracker.settings.prefix_v4, tracker.settings.prefix_v6)
        self._unsaved: dict[int, Progress] = {}
        self._revision, self._next_sync, self._failing = -1, 0.0, False
        try:
            self._open(folder)
        except DamagedLedger:
            set_aside(folder / FILE_NAME, "it is damaged")
            self._open(folder)

    def sync(self, progress: Sequence[Progress] = ()) -> None:
        """Write an episode's progress at once; now and then, take in what commands have changed."""
        if progress:
            self._unsaved |= {step.record.episode: step for step in progress}
            self._unsaved = dict(sorted(self._unsaved.items())[-MOST_UNSAVED:])
        elif time.monotonic() < self._next_sync:
            return
        self._next_sync = time.monotonic() + SYNC_EVERY
        try:
            self._write()
            if (revision := self._ledger.revision()) != self._revision:
                self._read_changes()
                self._revision = revision
        except InputError as error:
            if not self._failing:
                log.error("%s", error)
            self._failing = True
        else:
            self._failing = False

    def close(self) -> None:
        with suppress(InputError):  # already logged
            self._write()
        self._ledger.close()

    def _open(self, folder: Path) -> None:
        """After a crash the ledger may be ahead of the checkpoint: it then has the last word."""
        self._ledger = ledger = Ledger(folder, create=True, patience=1)
        tracker = self._tracker
        tracker.known.next_number = max(tracker.known.next_number, ledger.last_number() + 1)
        self.past = [stored.record for stored in ledger.episodes(LOADED_EPISODES)]
        still_open = {record.episode for record in tracker.open_records}
        for place, record in enumerate(self.past):
            tracker.catalogue.precedents.note(record)
            if record.episode in still_open and not isinstance(record, EpisodeEnd):
                continue
            tracker.abandon(record.episode)
            sources = ledger.sources(record.episode)
            if not isinstance(record, EpisodeEnd):
                seconds = max(0, parse_time(record.time) - parse_time(record.began)) / SECOND
                self.past[place] = ending(record, record.time, seconds, 0, "interrupted")
                ledger.save_episode(self.past[place], sources, ledger.culprits(record.episode))
            if self._is_usable(sources):
                tracker.catalogue.remember(
                    Known(sources.counts(self._grouping), None, record.episode, record.began)
                )
        self._read_changes()

    def _write(self) -> None:
        for number, progress in sorted(self._unsaved.items()):
            signature, named = (
                StoredSources.of(s, self._grouping) for s in (progress.signature, progress.named)
            )
            self._ledger.save_episode(progress.record, signature, named)
            self._ledger.save_evidence(number, *self._evidence(progress.headers))
            self._expired_at = 0
            del self._unsaved[number]
            self._revision = -1  # a named episode's pattern has grown with it
        now, retention = self._memory.calendar.trusted, self._tracker.settings.retention
        if now is not None and abs(now - self._expired_at) >= min(retention, HOUR):
            self._ledger.expire(
                now - retention, spare=[record.episode for record in self._tracker.open_records]
            )
            self._expired_at = now

    def _evidence(self, headers: np.ndarray) -> tuple[bytes | None, str | None]:
        if not self._tracker.settings.evidence:
            return None, "the setting evidence was false"
        if pcap := as_pcap(headers):
            return pcap, None
        if (headers["link"] == FROM_A_RECORD).any():
            return None, "it came from flow records, which hold none; sFlow's samples do"
        return None, "no source gained in it, or none of their packets was sampled"

    def _read_changes(self) -> None:
        patterns = self._ledger.patterns()
        self._tracker.catalogue.patterns = [
            Known(pattern.sources.counts(self._grouping), pattern.name, pattern.episode, pattern.time)
            for pattern in patterns
            if self._is_usable(pattern.sources)
        ]
        if unusable := [pattern.name for pattern in patterns if not self._is_usable(pattern.sources)]:
            log.warning(
                "these patterns were made with shorter prefixes and are not used: %s", ", ".join(unusable)
            )
        if self._ledger.take_relearning_request():
            log.info("learning what is normal afresh, as requested")
            self._tracker.reset_wanted = True

    def _is_usable(self, sources: StoredSources) -> bool:
        return sources.grouping.refines(self._grouping)
