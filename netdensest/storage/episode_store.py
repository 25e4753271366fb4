"""Stores episodes, their packets, patterns and silences in SQLite. Commands may change it while the daemon runs."""

import logging
import os
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.streams import zstd
from netdensest.episodes.silences import Silence
from netdensest.errors import InputError, UsageError
from netdensest.history.archive.conversation_filter import NamedTraffic
from netdensest.records import EpisodeRecord
from netdensest.settings.spelling import suggestion
from netdensest.settings.units import parse_time
from netdensest.settings.watches import Watch
from netdensest.storage import tables
from netdensest.storage.database import CheckedDatabase, UnavailableStore
from netdensest.storage.ownership import chown_to_owner
from netdensest.storage.tables import put
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping

log = logging.getLogger(__name__)

FILE_NAME = "episodes.sqlite"
MAX_PATTERNS = 64  # each is a label of a metric
MAX_SILENCES = 256
MAX_STORED_EPISODES = 10_000  # older ones expire even within the retention period
MAX_EPISODES_WITH_EVIDENCE = 500  # the latest so many keep their packets, and so do named ones
MAX_NAME_CHARS = 64  # of a pattern
DEFAULT_LOCK_TIMEOUT_SECONDS = 10  # how long a command waits for another writer
# This SQL condition holds for the number of an episode that has no pattern.
UNNAMED = "NOT IN (SELECT episode FROM patterns WHERE episode IS NOT NULL)"
# This one holds for the episodes of the watch that is the first parameter, or for all if that is NULL.
OF_WATCH = "?1 IS NULL OR (json_valid(record) AND json_extract(record, '$.watch') = ?1)"


@dataclass(frozen=True)
class StoredSources:
    """Sources and their packet counts, compressed for a column, with the prefix lengths that they were grouped by."""

    grouping: Grouping
    blob: bytes

    @classmethod
    def of(cls, sources: SourceCounts, grouping: Grouping) -> "StoredSources":
        batch = sources.as_batch()
        return cls(
            grouping, zstd.compress(np.array([batch.high, batch.low, sources.counts], "<u8").tobytes())
        )

    def counts(self, grouping: Grouping | None = None) -> SourceCounts:
        """Decompress the sources, and merge them into the prefixes of `grouping` if one is given."""
        high, low, packets = np.frombuffer(zstd.decompress(self.blob), "<u8").reshape(3, -1).astype(np.uint64)
        batch = Batch(np.zeros(len(high), np.int64), high, low, packets.astype(np.int64))
        return SourceCounts.of([grouping(batch) if grouping else batch])

    def columns(self) -> tuple[int, int, bytes]:
        """Return the values of the columns prefix_v4, prefix_v6 and sources."""
        return self.grouping.ipv4_length, self.grouping.ipv6_length, self.blob


@dataclass(frozen=True)
class StoredEpisode:
    """The latest record of an episode, and the name of its pattern if it has one."""

    record: EpisodeRecord
    name: str | None


@dataclass(frozen=True)
class StoredPattern:
    """A named set of sources to recognize. `episode` is the one that it was made from, if any.

    Episodes that match an expected pattern send no alerts.
    """

    name: str
    episode: int | None
    time: str | None
    sources: StoredSources
    is_expected: bool = False


class NetworkLists(msgspec.Struct):
    """The settings that a printed rule must respect. They are stored, since a command may lack the configuration."""

    never_block: list[str] = []
    own_networks: list[str] = []


class EpisodeStore(CheckedDatabase):
    """The queries and changes of episodes.sqlite."""

    @classmethod
    def open(
        cls, folder: Path, *, create: bool, lock_timeout: float = DEFAULT_LOCK_TIMEOUT_SECONDS
    ) -> "EpisodeStore":
        """Open the store of a state folder. `lock_timeout` is the seconds to wait for another writer."""
        path = folder / FILE_NAME
        try:
            if create:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Closing the file would release the locks of this process's other connections.
            if not os.access(path, os.R_OK | os.W_OK):
                os.close(os.open(path, os.O_RDWR | (os.O_CREAT if create else 0), 0o600))
            chown_to_owner(folder, [path])
        except FileNotFoundError:
            raise InputError(f"{folder} holds no episodes; name the --state-dir of a run or replay") from None
        except OSError as error:
            raise UnavailableStore(
                f"cannot open {path}: {error.strerror}; try sudo, or another --state-dir"
            ) from None
        store = cls(path, sqlite3.connect(path, timeout=lock_timeout))
        try:
            store._prepare()
        except InputError:
            store.close()
            raise
        return store

    def save_episode(
        self, record: EpisodeRecord, sources: StoredSources, named: StoredSources, state: bytes | None = None
    ) -> None:
        """Insert or replace an episode, and update the sources of its pattern if it has one.

        `sources` is the signature by which it is recognized. `named` has the sources that can be listed as
        responsible. `state` is what a daemon needs to go on with an open episode.
        """
        number, text = record.episode, msgspec.json.encode(record).decode()
        with self._transaction() as db:
            put(db, "episodes", (number, parse_time(record.began), text, *sources.columns()))
            put(db, "culprits", (number, named.blob))
            for table in ("open_episodes", "progress"):
                db.execute(f"DELETE FROM {table} WHERE episode = ?", [number])
            if state:
                put(db, "open_episodes", (number, state))
            for pattern in self._rows("patterns", "episode = ?", number):
                put(db, "patterns", (*pattern[:3], *sources.columns()))

    def save_progress(self, rows: Sequence[tuple[int, int, int]]) -> None:
        """Store for each open episode its number, when it was last active, and when it was last looked at."""
        with self._transaction() as db:
            for row in rows:
                put(db, "progress", row)

    def open_state(self, number: int) -> tuple[bytes | None, int, int]:
        """Return the `state` and the two times of progress of an open episode, as far as they are stored."""
        [(_, state)] = self._rows("open_episodes", "episode = ?", number) or [(number, None)]
        [(_, active_at, followed_until)] = self._rows("progress", "episode = ?", number) or [(number, 0, 0)]
        return state, active_at, followed_until

    def reserve_numbers(self, last: int) -> None:
        """Keep the numbers up to this one from being given out, although their episodes are not stored."""
        with self._transaction() as db:
            db.execute("DELETE FROM sqlite_sequence WHERE name = 'episodes'")
            db.execute("INSERT INTO sqlite_sequence VALUES ('episodes', ?)", [last])

    def save_evidence(self, number: int, pcap: bytes | None, reason: str | None) -> None:
        """Store an episode's pcap, or the reason why it has none, and drop the pcaps of old unnamed episodes."""
        crowded_out = f"only the latest {MAX_EPISODES_WITH_EVIDENCE} episodes and named ones keep theirs"
        with self._transaction() as db:
            put(db, "evidence", (number, pcap and zstd.compress(pcap), reason))
            old = f"packets IS NOT NULL AND episode <= ? AND episode {UNNAMED}"
            for episode, *_ in self._rows("evidence", old, number - MAX_EPISODES_WITH_EVIDENCE):
                put(db, "evidence", (episode, None, crowded_out))

    def evidence(self, number: int) -> bytes:
        """Return an episode's pcap, or raise InputError with the reason why it has none."""
        self.episode(number)
        for _, packets, reason in self._rows("evidence", "episode = ?", number):
            if packets:
                return zstd.decompress(packets)
            raise InputError(f"episode {number} has no packets: {reason}")
        raise InputError(
            f"episode {number} has no packets: it was recorded by an earlier release, which kept none"
        )

    def expire(self, before: int, keep: Sequence[int]) -> None:
        """Delete the episodes that began before `before` (nanoseconds), or that are beyond `MAX_STORED_EPISODES`.

        Named episodes and those numbered in `keep` stay.
        """
        with self._transaction() as db:
            db.execute(
                "DELETE FROM episodes WHERE (began < ? OR id <= (SELECT max(id) FROM episodes) - ?)"
                f" AND id {UNNAMED} AND id NOT IN (SELECT value FROM json_each(?))",
                (before, MAX_STORED_EPISODES, str(list(keep))),
            )
            for table in ("culprits", "evidence", "open_episodes", "progress"):
                db.execute(f"DELETE FROM {table} WHERE episode NOT IN (SELECT id FROM episodes)")

    def last_number(self) -> int:
        """Return the highest episode number ever stored, even if that episode has expired, or else 0."""
        numbers = "SELECT id FROM episodes UNION SELECT seq FROM sqlite_sequence WHERE seq BETWEEN 0 AND 1e12"
        with self._transaction() as db:
            return int(db.execute(f"SELECT coalesce(max(id), 0) FROM ({numbers})").fetchone()[0])

    def episodes(
        self, limit: int = -1, number: int | None = None, watch: str | None = None
    ) -> list[StoredEpisode]:
        """Return the latest `limit` episodes (-1 for all) of one watch or all, oldest first; or the one of `number`."""
        names = {episode: name for name, episode, *_ in self._rows("patterns")}
        if number is None:
            rows = self._rows(
                "episodes", f"{OF_WATCH} ORDER BY id DESC LIMIT ?2", watch, limit, column_count=3
            )
        else:
            rows = self._rows("episodes", "id = ?", number, column_count=3)
        return [StoredEpisode(tables.read_record(text), names.get(id_)) for id_, _, text in reversed(rows)]

    def count(self, watch: str | None = None) -> int:
        """Return the number of episodes of one watch, or of all."""
        with self._translate_errors():
            return self._db.execute(f"SELECT count(*) FROM episodes WHERE {OF_WATCH}", [watch]).fetchone()[0]

    def episode(self, number: int) -> StoredEpisode:
        if not (found := self.episodes(number=number)):
            raise _no_episode(number)
        return found[0]

    def sources(self, number: int) -> StoredSources:
        """Return the signature of an episode: the sources by which it is recognized."""
        for *_, v4, v6, blob in self._rows("episodes", "id = ?", number):
            return StoredSources(Grouping(v4, v6), blob)
        raise _no_episode(number)

    def responsible_sources(self, number: int) -> StoredSources:
        """Return the sources that can be listed as responsible for an episode.

        Format 1 did not store these separately, so for its episodes this is the whole signature.
        """
        sources = self.sources(number)
        for _, blob in self._rows("culprits", "episode = ?", number):
            return StoredSources(sources.grouping, blob)
        return sources

    def patterns(self) -> list[StoredPattern]:
        expected = self._rows("expected")
        return [
            StoredPattern(name, episode, time, StoredSources(Grouping(v4, v6), blob), (name,) in expected)
            for name, episode, time, v4, v6, blob in self._rows("patterns", "1 ORDER BY name")
        ]

    def add_pattern(self, pattern: StoredPattern) -> None:
        """Store a pattern under a name that is not taken. Naming an episode again renames its pattern."""
        check_name(pattern.name)
        with self._transaction() as db:
            db.execute("DELETE FROM patterns WHERE episode = ?", [pattern.episode])
            _check_room(db, pattern.name)
            db.execute("DELETE FROM expected WHERE name NOT IN (SELECT name FROM patterns)")
            put(db, "patterns", (pattern.name, pattern.episode, pattern.time, *pattern.sources.columns()))
            if pattern.is_expected:
                put(db, "expected", (pattern.name,))

    def name_episode(self, number: int, name: str, *, is_expected: bool) -> str:
        """Make an episode's sources a pattern, and return a sentence that says so."""
        sources, before = self.sources(number), self.episode(number)
        if not len(sources.counts()):
            raise UsageError(
                f"episode {number} has no recurring sources by which it could be recognised; name another"
            )
        self.add_pattern(StoredPattern(name, number, before.record.began, sources, is_expected))
        if is_expected and before.record.severity == "major":
            log.warning("episode %d was major, and its sources will no longer page anyone", number)
        renamed = f", no longer {before.name}" if before.name not in (None, name) else ""
        return f"Episode {number} is now the {'expected ' * is_expected}pattern {name}{renamed}."

    def selections(self) -> list[NamedTraffic]:
        """Return the patterns that select traffic by what it is."""
        return [
            msgspec.json.decode(text, type=NamedTraffic)
            for _, text in self._rows("selections", "1 ORDER BY name")
        ]

    def add_selection(self, pattern: NamedTraffic) -> None:
        check_name(pattern.name)
        with self._transaction() as db:
            db.execute("BEGIN IMMEDIATE")
            _check_room(db, pattern.name)
            put(db, "selections", (pattern.name, msgspec.json.encode(pattern).decode()))

    def remove_pattern(self, name: str) -> None:
        check_name(name)
        with self._transaction() as db:
            deletions = [
                db.execute(f"DELETE FROM {table} WHERE name = ?", [name])
                for table in ("patterns", "selections")
            ]
        if not any(each.rowcount for each in deletions):
            raise self.unknown_pattern(name)

    def unknown_pattern(self, name: str) -> UsageError:
        """Return the error for a name that no pattern has."""
        names = [*(each.name for each in self.patterns()), *(each.name for each in self.selections())]
        return UsageError(
            f"there is no pattern {name}; {suggestion(name, names, '`netdensest pattern list` shows them')}"
        )

    def silences(self) -> list[Silence]:
        return [
            msgspec.json.decode(text, type=Silence) for _, text in self._rows("silences", "1 ORDER BY id")
        ]

    def add_silence(self, silence: Silence) -> Silence:
        """Store a silence under a free number, and return it with that."""
        with self._transaction() as db:
            db.execute("BEGIN IMMEDIATE")
            count, last = db.execute("SELECT count(*), coalesce(max(id), 0) FROM silences").fetchone()
            if count >= MAX_SILENCES:
                raise UsageError(
                    f"there are {MAX_SILENCES} silences, the limit; use `netdensest silence remove`"
                )
            silence = msgspec.structs.replace(silence, id=last + 1)
            put(db, "silences", (silence.id, msgspec.json.encode(silence).decode()))
        return silence

    def remove_silence(self, number: int) -> None:
        with self._transaction() as db:
            if not db.execute("DELETE FROM silences WHERE id = ?", [number]).rowcount:
                raise UsageError(f"there is no silence {number}; `netdensest silence list` shows them")

    def update_silences(self, now: int) -> None:
        """Let new silences begin at this time of the traffic, and delete those that have expired by then."""
        with self._transaction() as db:
            db.execute("BEGIN IMMEDIATE")
            for silence in self.silences():
                if silence.until is None:
                    begun = msgspec.structs.replace(silence, since=now)
                    put(db, "silences", (silence.id, msgspec.json.encode(begun).decode()))
                elif silence.until <= now:
                    db.execute("DELETE FROM silences WHERE id = ?", [silence.id])

    def network_lists(self, watch: str | None) -> NetworkLists:
        """Return the lists that the latest run had for this watch."""
        for _, text in self._rows("networks", "watch IN (?, '') ORDER BY watch DESC", watch):
            return msgspec.json.decode(text, type=NetworkLists)
        return NetworkLists()

    def save_network_lists(self, lists: Mapping[str | None, NetworkLists | None]) -> None:
        """Store each watch's own lists, or None if it has the general ones. Those are under the name None.

        The lists of other watches stay, for their past episodes.
        """
        with self._transaction() as db:
            for watch, each in lists.items():
                db.execute("DELETE FROM networks WHERE watch = ?", [watch or ""])
                if each:
                    put(db, "networks", (watch or "", msgspec.json.encode(each).decode()))

    def watches(self, name: str | None = None) -> list[Watch]:
        """Return the criteria that the latest runs had for the configured watches, or for the one of this name."""
        return [
            msgspec.json.decode(text, type=Watch, dec_hook=lambda kind, value: kind(value))
            for _, text in self._rows("watches", "?1 IS NULL OR watch = ?1", name)
        ]

    def save_watches(self, watches: Sequence[Watch]) -> None:
        with self._transaction() as db:
            for watch in watches:
                text = msgspec.json.encode({"name": watch.name, **watch.criteria}, enc_hook=str)
                put(db, "watches", (watch.name, text.decode()))

    def request_relearning(self, watch: str | None = None) -> None:
        """Leave a request that the daemon learn its baselines afresh, for one watch or for all."""
        with self._transaction() as db:
            put(db, "requests", ("relearn" if watch is None else f"relearn {watch}",))

    def request_acceptance(self, number: int) -> None:
        """Leave a request that the daemon take an episode's traffic as normal."""
        with self._transaction() as db:
            put(db, "requests", (f"accept {number}",))

    def take_requests(self) -> list[tuple[str, str]]:
        """Remove and return the pending requests: "accept" with a number, or "relearn" with a watch or nothing."""
        with self._transaction() as db:
            if requests := self._rows("requests"):
                db.executemany("DELETE FROM requests WHERE what = ?", requests)
        return [what.partition(" ")[::2] for (what,) in requests]


def _no_episode(number: int) -> UsageError:
    return UsageError(f"there is no episode {number}; `netdensest episodes list` shows those on record")


def _check_room(db: sqlite3.Connection, name: str) -> None:
    """Raise UsageError unless a further pattern can have this name."""
    names = [each for (each,) in db.execute("SELECT name FROM patterns UNION SELECT name FROM selections")]
    if name in names:
        raise UsageError(f"the name {name} is taken; choose another, or use `netdensest pattern remove`")
    if len(names) >= MAX_PATTERNS:
        raise UsageError(f"there are {MAX_PATTERNS} patterns, the limit; use `netdensest pattern remove`")


def check_name(name: str) -> None:
    """Raise UsageError unless this can be the name of a pattern."""
    if not name.strip() or len(name) > MAX_NAME_CHARS or not name.isprintable():
        raise UsageError(f"a name is 1 to {MAX_NAME_CHARS} printable characters, such as ntp-reflection")
