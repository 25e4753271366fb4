"""Keeps the tracker and the ledger in step. Trouble with the ledger never stops matching, nor holds it up."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from netdensest.episodes.herald import Progress, ending
from netdensest.episodes.signatures import Catalogue, Known
from netdensest.episodes.tracker import Tracker
from netdensest.errors import InputError
from netdensest.history.memory.calendar import Calendar
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import HOUR, SECOND, parse_time
from netdensest.storage.evidence import evidence_of
from netdensest.storage.ledger import FILE_NAME, DamagedLedger, LaterFormat, Ledger, StoredSources
from netdensest.storage.salvage import repair, salvaged
from netdensest.windows.prefixes import Grouping

log = logging.getLogger(__name__)

SYNC_EVERY, REOPEN_EVERY = 1, 30  # seconds
LOADED_EPISODES = 1000
MOST_UNSAVED = 256

Unsaved = tuple[EpisodeRecord, StoredSources, StoredSources, tuple[bytes | None, str | None] | None]


class Recorder:
    def __init__(
        self,
        folder: Path,
        settings: Settings,
        catalogue: Catalogue,
        calendar: Calendar,
        trackers: Callable[[], Mapping[str | None, Tracker]],
    ) -> None:
        """`trackers` gives each watch's."""
        self.past: list[EpisodeRecord] = []
        self.interrupted: list[EpisodeEnd] = []  # by a crash, and ended just now
        self.failures, self.settings, self.calendar = 0, settings, calendar
        self._folder, self._catalogue, self._trackers = folder, catalogue, trackers
        self._grouping = Grouping(settings.prefix_v4, settings.prefix_v6)
        self._unsaved: dict[int, Unsaved] = {}
        self._ledger: Ledger | None = None
        self._revision, self._expired_at = -1, 0
        self._next_sync, self._next_opening, self._failing = 0.0, 0.0, False
        try:
            self._load(self._opened())
        except LaterFormat:
            raise
        except InputError as error:
            self._note(error)
            with closing(salvaged(folder / FILE_NAME)) as copy:
                self._load(copy)

    def sync(self, progress: Sequence[Progress] = ()) -> None:
        """Write an episode's progress at once; now and then, take in what commands have changed."""
        for step in progress:
            signature, named = (StoredSources.of(s, self._grouping) for s in (step.signature, step.named))
            evidence = evidence_of(
                step.headers, is_wanted=settings_of(self.settings, step.record.watch).evidence
            )
            self._unsaved[step.record.episode] = step.record, signature, named, evidence
            if len(self._unsaved) > MOST_UNSAVED:
                del self._unsaved[min(self._unsaved)]
        now = time.monotonic()
        if (not progress and now < self._next_sync) or (not self._ledger and now < self._next_opening):
            return
        self._next_sync = now + SYNC_EVERY
        try:
            ledger = self._opened()
            self._write(ledger)
            if (revision := ledger.revision()) != self._revision:
                self._read_patterns(ledger)
                self._read_requests(ledger)
                self._revision = revision
        except InputError as error:
            self._note(error)
        else:
            if self._failing:
                log.info("episodes are being recorded again")
            self._failing = False

    def close(self) -> None:
        """At the last, it is worth waiting for another program's lock."""
        if self._ledger:
            self._ledger.close()
        if self._unsaved:
            try:
                with closing(Ledger.open(self._folder, create=True, patience=3)) as ledger:
                    self._write(ledger)
            except InputError as error:
                log.error("episodes %s are not on record: %s", ", ".join(map(str, self._unsaved)), error)

    def _opened(self) -> Ledger:
        if not self._ledger:
            self._next_opening = time.monotonic() + REOPEN_EVERY
            try:
                self._ledger = self._verified()
            except DamagedLedger:
                repair(self._folder / FILE_NAME)
                self._ledger = self._verified()
        return self._ledger

    def _verified(self) -> Ledger:
        ledger = Ledger.open(self._folder, create=True, patience=0)
        try:
            ledger.verify()
        except InputError:
            ledger.close()
            raise
        return ledger

    def _note(self, error: InputError) -> None:
        if not self._failing:
            log.error("%s. Matching goes on, and new episodes wait in memory", error)
        self.failures, self._failing = self.failures + 1, True
        if isinstance(error, DamagedLedger) and self._ledger:
            self._ledger.close()
            self._ledger = None

    def _load(self, ledger: Ledger) -> None:
        """After a crash the ledger may be ahead of the checkpoint: it then has the last word."""
        catalogue, calendar, trackers = self._catalogue, self.calendar, self._trackers()
        catalogue.next_number = max(catalogue.next_number, ledger.last_number() + 1)
        self.past = [stored.record for stored in ledger.episodes(LOADED_EPISODES)]
        if self.past and calendar.trusted is None:
            calendar.see(parse_time(self.past[-1].began))
        still_open = self._open_numbers()
        for place, record in enumerate(self.past):
            catalogue.precedents.note(record)
            if record.episode in still_open and not isinstance(record, EpisodeEnd):
                continue
            if tracker := trackers.get(record.watch):
                tracker.abandon(record.episode)
            sources = ledger.sources(record.episode)
            if not isinstance(record, EpisodeEnd):
                self.past[place] = end = _interrupted(record)
                self._unsaved[end.episode] = end, sources, ledger.culprits(end.episode), None
                self.interrupted.append(end)
            if self._is_usable(sources):
                catalogue.remember(Known(sources.counts(self._grouping), None, record.episode, record.began))
        self._read_patterns(ledger)

    def _write(self, ledger: Ledger) -> None:
        for number, (record, signature, named, evidence) in sorted(self._unsaved.items()):
            ledger.save_episode(record, signature, named)
            if evidence:
                ledger.save_evidence(number, *evidence)
            del self._unsaved[number]
            self._expired_at, self._revision = 0, -1  # a named episode's pattern has grown with it
        now, retention = self.calendar.trusted, self.settings.retention
        if now is not None and abs(now - self._expired_at) >= min(retention, HOUR):
            ledger.expire(now - retention, spare=self._open_numbers())
            ledger.flush()
            self._expired_at = now

    def _read_patterns(self, ledger: Ledger) -> None:
        patterns = ledger.patterns()
        self._catalogue.patterns = [
            Known(p.sources.counts(self._grouping), p.name, p.episode, p.time, p.is_expected)
            for p in patterns
            if self._is_usable(p.sources)
        ]
        if unusable := [pattern.name for pattern in patterns if not self._is_usable(pattern.sources)]:
            log.warning(
                "these patterns were made with shorter prefixes and are not used: %s", ", ".join(unusable)
            )

    def _read_requests(self, ledger: Ledger) -> None:
        for wanted in ledger.take_relearning_requests():
            log.info("learning what is normal afresh%s, as requested", wanted and f" on {wanted}")
            for name, tracker in self._trackers().items():
                tracker.reset_wanted |= wanted in ("", name)

    def _open_numbers(self) -> list[int]:
        return [record.episode for tracker in self._trackers().values() for record in tracker.open_records]

    def _is_usable(self, sources: StoredSources) -> bool:
        return sources.grouping.refines(self._grouping)


def _interrupted(record: EpisodeRecord) -> EpisodeEnd:
    """It ends where it was last heard of. Format 1 did not keep its length until then."""
    seconds = record.seconds_so_far or max(0, parse_time(record.time) - parse_time(record.began)) / SECOND
    return ending(record, record.time, seconds, 0, "interrupted")
