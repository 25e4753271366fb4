"""Episodes and named patterns, in SQLite. Commands may change it while the daemon runs."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.streams import zstd
from netdensest.errors import InputError, UsageError
from netdensest.records import AnyEpisodeRecord, EpisodeRecord
from netdensest.settings.units import parse_time
from netdensest.storage.migrations import upgraded_record
from netdensest.windows.counts import SourceCounts
from netdensest.windows.prefixes import Grouping

FILE_NAME = "episodes.sqlite"
VERSION = 2
MOST_PATTERNS = 64  # each is a label of a metric
MOST_EPISODES = 10_000
MOST_WITH_PACKETS = 500  # episodes, beside the named ones
LONGEST_NAME = 64
SCHEMA = f"""
BEGIN IMMEDIATE;
-- `sources` is a zstd frame of three arrays of little-endian 64-bit integers: high, low and packets.
CREATE TABLE IF NOT EXISTS episodes (
    id INTEGER PRIMARY KEY AUTOINCREMENT, began INTEGER NOT NULL, record TEXT NOT NULL,
    prefix_v4 INTEGER NOT NULL, prefix_v6 INTEGER NOT NULL, sources BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS patterns (
    name TEXT PRIMARY KEY, episode INTEGER UNIQUE, time TEXT,
    prefix_v4 INTEGER NOT NULL, prefix_v6 INTEGER NOT NULL, sources BLOB NOT NULL);
-- Those of an episode's sources that can be named. An episode of format 1 has no row here.
CREATE TABLE IF NOT EXISTS culprits (episode INTEGER PRIMARY KEY, sources BLOB NOT NULL);
-- A zstd frame of a pcap file; or, if there is none, why.
CREATE TABLE IF NOT EXISTS evidence (episode INTEGER PRIMARY KEY, packets BLOB, reason TEXT);
CREATE TABLE IF NOT EXISTS requests (what TEXT PRIMARY KEY);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class DamagedLedger(InputError):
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


class Ledger:
    def __init__(self, folder: Path, *, create: bool, patience: float = 10) -> None:
        self.path = folder / FILE_NAME
        try:
            if create:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.close(os.open(self.path, os.O_RDWR | (os.O_CREAT if create else 0), 0o600))
        except FileNotFoundError:
            raise InputError(f"{folder} holds no episodes; name the --state-dir of a run or replay") from None
        except OSError as error:
            raise InputError(
                f"cannot open {self.path}: {error.strerror}; try sudo, or another --state-dir"
            ) from None
        self._db = sqlite3.connect(self.path, timeout=patience)
        with self._transaction() as db:
            db.execute("PRAGMA secure_delete = ON")
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if version > VERSION:
                raise InputError(
                    f"{self.path} has format {version}, from a later release; upgrade netdensest"
                )
            if version < VERSION or not db.execute("PRAGMA table_info(evidence)").fetchall():
                db.executescript(SCHEMA)

    def close(self) -> None:
        self._db.close()

    def revision(self) -> int:
        """Changes when another process writes."""
        with self._transaction() as db:
            return db.execute("PRAGMA data_version").fetchone()[0]

    def save_episode(self, record: EpisodeRecord, sources: StoredSources, named: StoredSources) -> None:
        row = (
            record.episode,
            parse_time(record.began),
            msgspec.json.encode(record).decode(),
            *sources.columns(),
        )
        with self._transaction() as db:
            db.execute("INSERT OR REPLACE INTO episodes VALUES (?, ?, ?, ?, ?, ?)", row)
            db.execute("UPDATE patterns SET sources = ? WHERE episode = ?", (sources.blob, record.episode))
            db.execute("INSERT OR REPLACE INTO culprits VALUES (?, ?)", (record.episode, named.blob))

    def save_evidence(self, number: int, pcap: bytes | None, reason: str | None) -> None:
        with self._transaction() as db:
            db.execute(
                "INSERT OR REPLACE INTO evidence VALUES (?, ?, ?)",
                (number, pcap and zstd.compress(pcap), reason),
            )
            db.execute(
                "UPDATE evidence SET packets = NULL, reason = ? WHERE packets IS NOT NULL AND episode <= ?"
                " AND episode NOT IN (SELECT episode FROM patterns WHERE episode IS NOT NULL)",
                (
                    f"only the latest {MOST_WITH_PACKETS} episodes and named ones keep theirs",
                    number - MOST_WITH_PACKETS,
                ),
            )

    def evidence(self, number: int) -> bytes:
        self.episode(number)
        with self._transaction() as db:
            row = db.execute("SELECT packets, reason FROM evidence WHERE episode = ?", [number]).fetchone()
        if not row or not row[0]:
            reason = row[1] if row else "it was recorded by an earlier release, which kept none"
            raise InputError(f"episode {number} has no packets: {reason}")
        return zstd.decompress(row[0])

    def expire(self, before: int, spare: Sequence[int]) -> None:
        """Named episodes stay too."""
        with self._transaction() as db:
            db.execute(
                "DELETE FROM episodes WHERE (began < ? OR id <= (SELECT max(id) FROM episodes) - ?)"
                " AND id NOT IN (SELECT episode FROM patterns WHERE episode IS NOT NULL)"
                " AND id NOT IN (SELECT value FROM json_each(?))",
                (before, MOST_EPISODES, str(list(spare))),
            )
            for table in ("culprits", "evidence"):
                db.execute(f"DELETE FROM {table} WHERE episode NOT IN (SELECT id FROM episodes)")

    def last_number(self) -> int:
        with self._transaction() as db:
            return db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()[0]

    def episodes(self, most: int = -1, number: int | None = None) -> list[StoredEpisode]:
        """The latest ones, or the one with that number; oldest first."""
        with self._transaction() as db:
            rows = db.execute(
                "SELECT record, name FROM episodes LEFT JOIN patterns ON episode = id"
                " WHERE id = coalesce(?, id) ORDER BY id DESC LIMIT ?",
                (number, most),
            ).fetchall()
        return [
            StoredEpisode(
                msgspec.convert(upgraded_record(msgspec.json.decode(record)), AnyEpisodeRecord), name
            )
            for record, name in reversed(rows)
        ]

    def episode(self, number: int) -> StoredEpisode:
        if not (found := self.episodes(number=number)):
            raise UsageError(
                f"there is no episode {number}; `netdensest episodes list` shows those on record"
            )
        return found[0]

    def sources(self, number: int) -> StoredSources:
        self.episode(number)
        with self._transaction() as db:
            v4, v6, blob = db.execute(
                "SELECT prefix_v4, prefix_v6, sources FROM episodes WHERE id = ?", [number]
            ).fetchone()
        return StoredSources(Grouping(v4, v6), blob)

    def culprits(self, number: int) -> StoredSources:
        sources = self.sources(number)
        with self._transaction() as db:
            row = db.execute("SELECT sources FROM culprits WHERE episode = ?", [number]).fetchone()
        return StoredSources(sources.grouping, row[0]) if row else sources

    def patterns(self) -> list[StoredPattern]:
        with self._transaction() as db:
            rows = db.execute("SELECT * FROM patterns ORDER BY name").fetchall()
        return [
            StoredPattern(name, episode, time, StoredSources(Grouping(v4, v6), blob))
            for name, episode, time, v4, v6, blob in rows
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
            row = pattern.name, pattern.episode, pattern.time, *pattern.sources.columns()
            db.execute("INSERT INTO patterns VALUES (?, ?, ?, ?, ?, ?)", row)

    def remove_pattern(self, name: str) -> None:
        check_name(name)
        with self._transaction() as db:
            if not db.execute("DELETE FROM patterns WHERE name = ?", [name]).rowcount:
                raise UsageError(f"there is no pattern {name}; `netdensest pattern list` shows them")

    def request_relearning(self) -> None:
        with self._transaction() as db:
            db.execute("INSERT OR IGNORE INTO requests VALUES ('relearn')")

    def take_relearning_request(self) -> bool:
        with self._transaction() as db:
            wanted = db.execute("SELECT 1 FROM requests WHERE what = 'relearn'").fetchall()
            return bool(wanted and db.execute("DELETE FROM requests WHERE what = 'relearn'").rowcount)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                yield self._db
        except sqlite3.OperationalError as error:
            raise InputError(
                f"cannot use {self.path}: {error}; check the free space and permissions"
            ) from None
        except sqlite3.DatabaseError as error:
            raise DamagedLedger(f"{self.path} is damaged ({error}); the next run sets it aside") from None


def check_name(name: str) -> None:
    if not name.strip() or len(name) > LONGEST_NAME or not name.isprintable():
        raise UsageError(f"a name is 1 to {LONGEST_NAME} printable characters, such as ntp-reflection")
