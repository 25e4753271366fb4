"""Keeps the watches' analyses and the episode store in step. Trouble with the store never stops or delays matching."""

import io
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from itertools import product
from typing import NamedTuple

import msgspec

from netdensest.episodes.episode import Episode
from netdensest.episodes.record_builder import EpisodeSnapshot, interrupted
from netdensest.episodes.recovery import OpenOnRecord
from netdensest.episodes.signatures import Signature, SignatureIndex
from netdensest.errors import InputError
from netdensest.history.archive.retention_clock import RetentionClock
from netdensest.pipeline import Analysis
from netdensest.records import EpisodeEnd, EpisodeRecord, EpisodeStart
from netdensest.settings import Settings
from netdensest.settings.options import settings_of
from netdensest.settings.units import HOUR, parse_time
from netdensest.storage.database import DamagedEpisodeStore, LaterFormat
from netdensest.storage.encoding import from_stored, to_stored
from netdensest.storage.episode_store import FILE_NAME, EpisodeStore, NetworkLists, StoredSources
from netdensest.storage.evidence import evidence_of
from netdensest.storage.folder import StateFolder
from netdensest.storage.inventory import missing_episodes
from netdensest.storage.losses import report_loss
from netdensest.storage.open_alerts import OpenAlerts
from netdensest.storage.salvage import repair, salvaged
from netdensest.storage.statefile import UnusableCheckpoint, read_state, write_state
from netdensest.windows.prefixes import Grouping

log = logging.getLogger(__name__)

SYNC_INTERVAL_SECONDS = 1  # between two checks for what commands have changed
REOPEN_INTERVAL_SECONDS = 30  # between two tries to open a store that failed
CLOSE_LOCK_TIMEOUT_SECONDS = 3  # the wait for another writer at the end of a run
MAX_EXPIRY_INTERVAL_NS = HOUR  # of the traffic's time, between two deletions of expired episodes
MAX_LOADED_EPISODES = 1000  # the latest so many are read at the start
MAX_UNSAVED_EPISODES = 256  # wait in memory while the store fails; beyond it, the oldest is lost


class Unsaved(NamedTuple):
    """The latest state of an episode, until it is written to the store."""

    record: EpisodeRecord
    signature: StoredSources
    responsible: StoredSources
    evidence: tuple[bytes | None, str | None] | None  # from `evidence_of`; None keeps what is stored
    state: bytes | None = None  # from which a daemon can go on with it


class Recorder:
    """Writes episodes to the store, and reads back the patterns, silences and requests that commands put there.

    A damaged store is repaired. While it cannot be written, episodes wait in memory and `failures` counts the
    tries.
    """

    def __init__(
        self,
        state: StateFolder,
        settings: Settings,
        signatures: SignatureIndex,
        retention_clock: RetentionClock,
        analyses: Callable[[], Mapping[str | None, Analysis]],
        clock: Callable[[], int],
        *,
        is_live: bool,
        rereads_input: bool,
        announced: OpenAlerts,
    ) -> None:
        """Open the store and load its episodes, patterns and silences.

        `analyses` returns the analysis of each running watch, and `clock` the traffic's latest time or 0. With
        `rereads_input`, the input goes on from the checkpoint, even if later traffic was analysed before a crash.
        What has been `announced` then counts as on record too, since a full disk may have kept it from the store.
        """
        self._announced = announced if rereads_input else OpenAlerts()
        self.past: list[EpisodeRecord] = []  # the episodes of earlier runs
        self.interrupted: list[EpisodeEnd] = []  # the ends just given to those that a crash left open
        self.accepted_incidents: list[int] = []  # that users have accepted; the caller empties it
        self.failures = 0
        self.settings, self.retention_clock = settings, retention_clock
        self._folder, self._inventory_file = state.path, state.inventory_file
        self._progress: dict[int, tuple[int, int, int]] = {}  # by episode number, as it was last written
        self._signatures, self._analyses = signatures, analyses
        self._grouping = Grouping(settings.prefix_v4, settings.prefix_v6)
        self._clock, self._is_live, self._rereads_input = clock, is_live, rereads_input
        self._listed_settings: Settings | None = None  # whose lists of networks are in the store
        self._unsaved: dict[int, Unsaved] = {}  # by episode number
        self._store: EpisodeStore | None = None
        self._revision = -1  # of the store when its patterns were read; -1 has them read again
        self._expired_at = 0  # the traffic's time at the last expiry; 0 makes one due
        self._next_sync = self._next_opening = 0.0  # monotonic seconds
        self._failing = False
        try:
            self._check_inventory(self._ensure_open())
            self._load(self._ensure_open())
        except LaterFormat:
            raise
        except InputError as error:
            self._handle_failure(error)
            with closing(salvaged(self._folder / FILE_NAME)) as copy:
                self._load(copy)

    def sync(self, snapshots: Sequence[EpisodeSnapshot] = (), *, at_once: bool = False) -> None:
        """Write these snapshots of episodes at once, and read what commands have changed now and then."""
        for snapshot in snapshots:
            signature, named = (
                StoredSources.of(s, self._grouping) for s in (snapshot.signature, snapshot.block_list)
            )
            evidence = evidence_of(
                snapshot.headers, is_wanted=settings_of(self.settings, snapshot.record.watch).evidence
            )
            is_open = self._is_live and not isinstance(snapshot.record, EpisodeEnd)
            state = _encoded(snapshot.episode) if is_open and snapshot.episode else None
            self._unsaved[snapshot.record.episode] = Unsaved(
                snapshot.record, signature, named, evidence, state
            )
            if len(self._unsaved) > MAX_UNSAVED_EPISODES:
                del self._unsaved[min(self._unsaved)]
        now = time.monotonic()
        is_due = snapshots or at_once or now >= self._next_sync
        if not is_due or (not self._store and now < self._next_opening):
            return
        self._next_sync = now + SYNC_INTERVAL_SECONDS
        try:
            store = self._ensure_open()
            self._write(store)
            self._write_progress(store)
            if (revision := store.revision()) != self._revision:
                self._read_patterns(store)
                self._read_requests(store)
                self._signatures.silences = store.silences()
                self._revision = revision
            self._update_silences(store)
            self._write_network_lists(store)
        except InputError as error:
            self._handle_failure(error)
        else:
            if self._failing:
                log.info("episodes are being recorded again")
            self._failing = False

    def close(self) -> None:
        """Close the store. Unsaved episodes get one more try, which alone waits for another program's lock."""
        if self._store:
            with suppress(InputError):
                self._update_silences(self._store)
            self._store.close()
        if self._unsaved:
            try:
                with closing(
                    EpisodeStore.open(self._folder, create=True, lock_timeout=CLOSE_LOCK_TIMEOUT_SECONDS)
                ) as store:
                    self._write(store)
            except InputError as error:
                log.error("episodes %s could not be recorded: %s", ", ".join(map(str, self._unsaved)), error)

    def _ensure_open(self) -> EpisodeStore:
        if not self._store:
            self._next_opening = time.monotonic() + REOPEN_INTERVAL_SECONDS
            try:
                self._store = self._open_verified()
            except DamagedEpisodeStore:
                repair(self._folder / FILE_NAME)
                self._store = self._open_verified()
        return self._store

    def _open_verified(self) -> EpisodeStore:
        store = EpisodeStore.open(self._folder, create=True, lock_timeout=0)
        try:
            store.verify()
        except InputError:
            store.close()
            raise
        return store

    def _handle_failure(self, error: InputError) -> None:
        if not self._failing:
            log.error("%s. Matching goes on, and new episodes wait in memory", error)
        self.failures, self._failing = self.failures + 1, True
        if isinstance(error, DamagedEpisodeStore) and self._store:
            self._store.close()
            self._store = None

    def _check_inventory(self, store: EpisodeStore) -> None:
        """Report what the store has lost, and keep the numbers of lost episodes from being used again."""
        inventory = self._inventory_file.inventory
        given_out = [analysis.next_episode - 1 for analysis in self._analyses().values()]
        if not inventory.last_episode:  # an earlier release kept no inventory
            inventory.last_episode = max([0, *given_out])
        self._signatures.next_number = max(self._signatures.next_number, inventory.last_episode + 1)
        if loss := missing_episodes(inventory, store):
            report_loss("episodes", loss)
            store.reserve_numbers(max(inventory.last_episode, store.last_number()))
        elif inventory.patterns and store.is_new:
            report_loss(
                "episodes", f"the patterns and silences are lost, because {store.path} was emptied or deleted"
            )
        if loss or store.is_new:
            inventory.latest_record, inventory.patterns = None, 0
            self._inventory_file.save()

    def _load(self, store: EpisodeStore) -> None:
        """Load past episodes and patterns, and hand each watch its open episodes. Those that none can take end."""
        signatures, retention_clock, analyses = self._signatures, self.retention_clock, self._analyses()
        signatures.next_number = max(signatures.next_number, store.last_number() + 1)
        self.past = [stored.record for stored in store.episodes(MAX_LOADED_EPISODES)]
        if self.past and retention_clock.trusted is None:
            retention_clock.observe(parse_time(self.past[-1].began))
        on_record: defaultdict[str | None, list[OpenOnRecord]] = defaultdict(list)
        recorded_until: defaultdict[str | None, int] = defaultdict(int)
        for index, record in enumerate(self.past):
            signatures.incidents.note(record)
            recorded_until[record.watch] = max(recorded_until[record.watch], parse_time(record.time) + 1)
            if not isinstance(record, EpisodeEnd):
                if each := self._resumable(store, record, analyses.get(record.watch)):
                    on_record[record.watch].append(each)
                    recorded_until[record.watch] = max(recorded_until[record.watch], each.followed_until)
                    continue
                self.past[index] = end = interrupted(record)
                self._unsaved[end.episode] = Unsaved(
                    end, store.sources(end.episode), store.responsible_sources(end.episode), None
                )
                self.interrupted.append(end)
                signatures.incidents.note(end)
            if self._is_usable(sources := store.sources(record.episode)):
                signatures.remember(
                    Signature(sources.counts(self._grouping), None, record.episode, record.began)
                )
        self._read_patterns(store)
        signatures.silences = store.silences()
        numbers = {record.episode for record in self.past}
        for name, analysis in analyses.items():
            recovery = analysis.recovery
            # An episode that the store has lost, or could never take, goes on from the checkpoint.
            noted = [each.record for each in self._announced.episodes.values() if each.record.watch == name]
            known = {r.episode: r for r in (*noted, *recovery.open_records) if not isinstance(r, EpisodeEnd)}
            unstored = [
                OpenOnRecord(EpisodeStart(**msgspec.structs.asdict(record)), None, 0, 0)
                for number, record in known.items()
                if number not in numbers
            ]
            until = max(recorded_until[name], self._announced.recorded_until.get(name or "", -1) + 1)
            recovery.resume(on_record[name] + unstored, until if self._rereads_input else 0)

    def _resumable(
        self, store: EpisodeStore, record: EpisodeRecord, analysis: Analysis | None
    ) -> OpenOnRecord | None:
        """Return what a watch needs to go on with an open episode, or None if it cannot."""
        if not analysis or not self._is_usable(store.sources(record.episode)):
            return None
        state, active_at, followed_until = store.open_state(record.episode)
        saved = _decoded(state) if state else None
        if saved and not saved.flood_keys and analysis.status().is_learning and not self._rereads_input:
            saved = None  # without a baseline, every source would seem to be its own
        each = OpenOnRecord(EpisodeStart(**msgspec.structs.asdict(record)), saved, active_at, followed_until)
        return each if analysis.recovery.can_resume(each) else None

    def _write_progress(self, store: EpisodeStore) -> None:
        """Note how far the open episodes have been followed, for a run that has to go on after a crash."""
        analyses = self._analyses().values() if self._is_live else ()
        rows = [row for analysis in analyses for row in analysis.recovery.progress()]
        if changed := [row for row in rows if row != self._progress.get(row[0])]:
            store.save_progress(changed)
        self._progress = {row[0]: row for row in rows}

    def _write(self, store: EpisodeStore) -> None:
        """Save the unsaved episodes, and delete expired ones if that is due."""
        inventory = self._inventory_file.inventory
        before = inventory.last_episode, inventory.latest_record
        for number, (record, signature, named, evidence, state) in sorted(self._unsaved.items()):
            store.save_episode(record, signature, named, state)
            if evidence:
                store.save_evidence(number, *evidence)
            del self._unsaved[number]
            inventory.last_episode = max(inventory.last_episode, number)
            inventory.latest_record = number, record.time, isinstance(record, EpisodeEnd)
            self._expired_at = 0
            self._progress.pop(number, None)  # saving the episode has deleted its row
            self._revision = -1  # if the episode is named, its pattern has changed with it
        if before != (inventory.last_episode, inventory.latest_record):
            self._inventory_file.save()
        now, retention = self.retention_clock.trusted, self.settings.retention
        if now is not None and abs(now - self._expired_at) >= min(retention, MAX_EXPIRY_INTERVAL_NS):
            store.expire(now - retention, keep=self._open_numbers())
            store.flush()
            self._expired_at = now

    def _update_silences(self, store: EpisodeStore) -> None:
        if (now := self._clock()) and any(
            (silence.until or 0) <= now for silence in self._signatures.silences
        ):
            store.update_silences(now)
            self._signatures.silences = store.silences()

    def _write_network_lists(self, store: EpisodeStore) -> None:
        """Store the lists of networks and the watches' criteria, once for each configuration.

        A replay may lack the service's configuration, so it removes no protection.
        """
        settings = self.settings
        if settings is self._listed_settings:
            return
        names = [
            w.name
            for w in settings.watches
            if w.networks or dict(w.overrides).keys() & NetworkLists.__struct_fields__
        ]
        lists: dict[str | None, NetworkLists | None] = {
            w.name: None for w in settings.watches if self._is_live
        }
        for name in (None, *names):
            own = settings_of(settings, name)
            kept = NetworkLists() if self._is_live else store.network_lists(name)
            never_block = sorted({*map(str, own.never_block), *kept.never_block})
            lists[name] = NetworkLists(never_block, list(map(str, own.own_networks)) or kept.own_networks)
        store.save_network_lists(lists)
        store.save_watches(settings.watches)
        self._listed_settings = settings

    def _read_patterns(self, store: EpisodeStore) -> None:
        patterns, self._signatures.selections = store.patterns(), store.selections()
        self._inventory_file.inventory.patterns = len(patterns) + len(self._signatures.selections)
        self._signatures.patterns = [
            Signature(p.sources.counts(self._grouping), p.name, p.episode, p.time, p.is_expected)
            for p in patterns
            if self._is_usable(p.sources)
        ]
        if unusable := [pattern.name for pattern in patterns if not self._is_usable(pattern.sources)]:
            log.warning(
                "these patterns were made with shorter prefixes and are not used: %s", ", ".join(unusable)
            )

    def _read_requests(self, store: EpisodeStore) -> None:
        for action, wanted in store.take_requests():
            if action == "accept":
                log.info("accepting the traffic of episode %s as normal, as requested", wanted)
                incident, numbers = self._signatures.incidents.episodes_like(int(wanted))
                self.accepted_incidents.append(incident)
                for analysis, number in product(self._analyses().values(), numbers):
                    analysis.request_acceptance(number)
                continue
            log.info("learning what is normal afresh%s, as requested", wanted and f" on {wanted}")
            for name, analysis in self._analyses().items():
                if wanted in ("", name):
                    analysis.request_relearning()

    def _open_numbers(self) -> list[int]:
        return [record.episode for each in self._analyses().values() for record in each.recovery.open_records]

    def _is_usable(self, sources: StoredSources) -> bool:
        """Whether the sources can be regrouped into the present prefixes, which those with shorter ones cannot."""
        return sources.grouping.refines(self._grouping)


def _encoded(episode: Episode) -> bytes:
    file = io.BytesIO()
    write_state(file, to_stored(episode))
    return file.getvalue()


def _decoded(state: bytes) -> Episode | None:
    try:
        return from_stored(Episode, read_state(io.BytesIO(state))[0])
    except UnusableCheckpoint:
        return None
