"""Episodes and named patterns, in SQLite. Commands may change it while the daemon runs."""

import logging
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.streams import zstd
from netdensest.errors import InputError, UsageError
from netdensest.records import EpisodeRecord
from netdensest.settings.units import parse_time
from netdensest.storage import tables
from netdensest.storage.ownership import hand_over
from netdensest.storage.tables import Row, put
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping

log = logging.getLogger(__name__)

FILE_NAME = "episodes.sqlite"
MOST_PATTERNS = 64  # each is a label of a metric
MOST_EPISODES = 10_000
MOST_WITH_PACKETS = 500  # episodes, beside the named ones
LONGEST_NAME = 64
UNNAMED = "NOT IN (SELECT episode FROM patterns WHERE episode IS NOT NULL)"
SQLITE_ERRORS = sqlite3.DatabaseError, UnicodeDecodeError  # the latter, if its message quotes damage
CIRCUMSTANCES = (
    "SQLITE_BUSY",
    "SQLITE_LOCKED",
    "SQLITE_FULL",
    "SQLITE_IOERR",
    "SQLITE_CANTOPEN",
    "SQLITE_PROTOCOL",
)


class DamagedLedger(InputError):
    pass


class LaterFormat(InputError):
    pass


@dataclass(frozen=True)
class StoredSources:
    grouping: Grouping
    blob: bytes

    @classmethod
    def of(cls, sources: SourceCounts, grouping: Grouping) -> "StoredSources":
        batch = sources.as_batch()
        return cls(
            grouping, zstd.compress(np.array([batch.high, batch.low, sources.counts], "<u8").tobytes())
        )

    def counts(self, grouping: Grouping | None = None) -> SourceCounts:
        high, low, packets = np.frombuffer(zstd.decompress(self.blob), "<u8").reshape(3, -1).astype(np.uint64)
        batch = Batch(np.zeros(len(high), np.int64), high, low, packets.astype(np.int64))
        return SourceCounts.of([grouping(batch) if grouping else batch])

    def columns(self) -> tuple[int, int, bytes]:
        return self.grouping.ipv4_length, self.grouping.ipv6_length, self.blob


@dataclass(frozen=True)
class StoredEpisode:
    record: EpisodeRecord
    name: str | None


@dataclass(frozen=True)
class StoredPattern:
    name: str
    episode: int | None
    time: str | None
    sources: StoredSources
    is_expected: bool = False


class Ledger:
    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.path, self._db = path, db
        self._has_warned = False

    @classmethod
    def open(cls, folder: Path, *, create: bool, patience: float = 10) -> "Ledger":
        """It keeps a write-ahead log, so that no reader holds up a writer."""
        path = folder / FILE_NAME
        try:
            if create:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.close(os.open(path, os.O_RDWR | (os.O_CREAT if create else 0), 0o600))
            hand_over(folder, [path])
        except FileNotFoundError:
            raise InputError(f"{folder} holds no episodes; name the --state-dir of a run or replay") from None
        except OSError as error:
            raise InputError(
                f"cannot open {path}: {error.strerror}; try sudo, or another --state-dir"
            ) from None
        ledger = cls(path, sqlite3.connect(path, timeout=patience))
        try:
            ledger._prepare()
        except InputError:
            ledger.close()
            raise
        return ledger

    def _prepare(self) -> None:
        with self._transaction() as db:
            if (version := tables.stored_version(db)) is None:
                raise sqlite3.DatabaseError("its header has two versions")
            if version > tables.VERSION:
                raise LaterFormat(
                    f"{self.path} has format {version}, from a later release; upgrade netdensest"
                )
            db.execute("PRAGMA secure_delete = ON")
            with suppress(sqlite3.OperationalError):  # another program has it open; next time, then
                db.execute("PRAGMA journal_mode = WAL")
            if version < tables.VERSION:
                tables.upgrade(db)

    def close(self) -> None:
        self._db.close()

    def verify(self) -> None:
        """Raises DamagedLedger unless all is sound."""
        try:
            with self._transaction() as db:
                db.execute("DELETE FROM requests WHERE 0")  # one bit in the header can forbid all writing
        except DamagedLedger:
            raise
        except InputError:
            pass
        with self._transaction() as db:
            if (finding := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(finding)
            for table in tables.TABLES:
                for *row, seal in db.execute(f"SELECT {', '.join(tables.columns(table))}, seal FROM {table}"):
                    if seal != tables.seal(table, row):
                        raise sqlite3.DatabaseError(f"a row of {table} has changed")

    def as_bytes(self) -> bytes:
        return self._db.serialize()

    def flush(self) -> None:
        """Move the log into the file itself, unless somebody reads. Deleted rows are gone only then."""
        with self._transaction() as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def revision(self) -> int:
        """Changes when another process writes."""
        with self._transaction() as db:
            return db.execute("PRAGMA data_version").fetchone()[0]

    def save_episode(self, record: EpisodeRecord, sources: StoredSources, named: StoredSources) -> None:
        number, text = record.episode, msgspec.json.encode(record).decode()
        with self._transaction() as db:
            put(db, "episodes", (number, parse_time(record.began), text, *sources.columns()))
            put(db, "culprits", (number, named.blob))
            for pattern in self._rows("patterns", "episode = ?", number):
                put(db, "patterns", (*pattern[:3], *sources.columns()))

    def save_evidence(self, number: int, pcap: bytes | None, reason: str | None) -> None:
        crowded_out = f"only the latest {MOST_WITH_PACKETS} episodes and named ones keep theirs"
        with self._transaction() as db:
            put(db, "evidence", (number, pcap and zstd.compress(pcap), reason))
            old = f"packets IS NOT NULL AND episode <= ? AND episode {UNNAMED}"
            for episode, *_ in self._rows("evidence", old, number - MOST_WITH_PACKETS):
                put(db, "evidence", (episode, None, crowded_out))

    def evidence(self, number: int) -> bytes:
        self.episode(number)
        for _, packets, reason in self._rows("evidence", "episode = ?", number):
            if packets:
                return zstd.decompress(packets)
            raise InputError(f"episode {number} has no packets: {reason}")
        raise InputError(
            f"episode {number} has no packets: it was recorded by an earlier release, which kept none"
        )

    def expire(self, before: int, spare: Sequence[int]) -> None:
        """Named episodes stay too."""
        with self._transaction() as db:
            db.execute(
                "DELETE FROM episodes WHERE (began < ? OR id <= (SELECT max(id) FROM episodes) - ?)"
                f" AND id {UNNAMED} AND id NOT IN (SELECT value FROM json_each(?))",
                (before, MOST_EPISODES, str(list(spare))),
            )
            for table in ("culprits", "evidence"):
                db.execute(f"DELETE FROM {table} WHERE episode NOT IN (SELECT id FROM episodes)")

    def last_number(self) -> int:
        """Even if that episode has expired."""
        numbers = "SELECT id FROM episodes UNION SELECT seq FROM sqlite_sequence WHERE seq BETWEEN 0 AND 1e12"
        with self._transaction() as db:
            return int(db.execute(f"SELECT coalesce(max(id), 0) FROM ({numbers})").fetchone()[0])

    def episodes(
        self, most: int = -1, number: int | None = None, watch: str | None = None
    ) -> list[StoredEpisode]:
        """The latest ones, or the one with that number; oldest first."""
        names = {episode: name for name, episode, *_ in self._rows("patterns")}
        if number is None:
            of_watch = "?1 IS NULL OR (json_valid(record) AND json_extract(record, '$.watch') = ?1)"
            rows = self._rows("episodes", f"{of_watch} ORDER BY id DESC LIMIT ?2", watch, most, only=3)
        else:
            rows = self._rows("episodes", "id = ?", number, only=3)
        return [StoredEpisode(tables.read_record(text), names.get(id_)) for id_, _, text in reversed(rows)]

    def episode(self, number: int) -> StoredEpisode:
        if not (found := self.episodes(number=number)):
            raise UsageError(
                f"there is no episode {number}; `netdensest episodes list` shows those on record"
            )
        return found[0]

    def sources(self, number: int) -> StoredSources:
        for *_, v4, v6, blob in self._rows("episodes", "id = ?", number):
            return StoredSources(Grouping(v4, v6), blob)
        raise UsageError(f"there is no episode {number}; `netdensest episodes list` shows those on record")

    def culprits(self, number: int) -> StoredSources:
        """Format 1 made no difference between those and the others."""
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
        """Naming an episode again renames it."""
        check_name(pattern.name)
        with self._transaction() as db:
            db.execute("DELETE FROM patterns WHERE episode = ?", [pattern.episode])
            names = [name for (name,) in db.execute("SELECT name FROM patterns")]
            if pattern.name in names:
                raise UsageError(
                    f"the name {pattern.name} is taken; choose another, or use `netdensest pattern remove`"
                )
            if len(names) >= MOST_PATTERNS:
                raise UsageError(
                    f"there are {MOST_PATTERNS} patterns, the limit; use `netdensest pattern remove`"
                )
            db.execute("DELETE FROM expected WHERE name NOT IN (SELECT name FROM patterns)")
            put(db, "patterns", (pattern.name, pattern.episode, pattern.time, *pattern.sources.columns()))
            if pattern.is_expected:
                put(db, "expected", (pattern.name,))

    def remove_pattern(self, name: str) -> None:
        check_name(name)
        with self._transaction() as db:
            if not db.execute("DELETE FROM patterns WHERE name = ?", [name]).rowcount:
                raise UsageError(f"there is no pattern {name}; `netdensest pattern list` shows them")

    def request_relearning(self, watch: str | None = None) -> None:
        with self._transaction() as db:
            put(db, "requests", ("relearn" if watch is None else f"relearn {watch}",))

    def take_relearning_requests(self) -> list[str]:
        """The watches' names; an empty one stands for all."""
        with self._transaction() as db:
            if requests := self._rows("requests"):
                db.executemany("DELETE FROM requests WHERE what = ?", requests)
        return [what.partition(" ")[2] for (what,) in requests]

    def _rows(self, table: str, condition: str = "1", *values: Any, only: int | None = None) -> list[Row]:
        """The sound ones, or `only` so many of their first columns."""
        rows = []
        with self._explained():
            for *row, seal in self._db.execute(f"SELECT * FROM {table} WHERE {condition}", values):
                if seal == tables.seal(table, row):
                    rows.append(tuple(row[:only]))
                elif not self._has_warned:
                    self._has_warned = True
                    log.warning("a damaged row of %s is left out; the next run repairs the file", self.path)
        return rows

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._explained(), self._db:
            yield self._db

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except SQLITE_ERRORS as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(CIRCUMSTANCES) or not os.access(self.path.parent, os.W_OK):
                cure = (
                    "another program is writing to it"
                    if "locked" in str(error)
                    else "check the free space and permissions"
                )
                raise InputError(f"cannot use {self.path}: {error}; {cure}") from None
            raise DamagedLedger(
                f"{self.path} is damaged ({error}); the next run or replay repairs it"
            ) from None


def check_name(name: str) -> None:
    if not name.strip() or len(name) > LONGEST_NAME or not name.isprintable():
        raise UsageError(f"a name is 1 to {LONGEST_NAME} printable characters, such as ntp-reflection")
