"""Defines the tables of episodes.sqlite, and upgrades those of earlier formats.

SQLite does not notice a flipped bit in a value, so each row ends with a checksum, in the column "seal": the
CRC-32 of its table's name and its other columns, as MessagePack. Format 1 had only episodes, patterns and
requests, and no checksums.
"""

import sqlite3
import zlib
from collections.abc import Sequence
from typing import Any

import msgspec

from netdensest.capture.streams import zstd
from netdensest.records import AnyEpisodeRecord, EpisodeRecord
from netdensest.settings.units import parse_time
from netdensest.storage.migrations import upgraded_record

# Format 3 lacked the last two tables. Format 2 also lacked the four before them, floods and the request `accept`.
VERSION = 4
Row = tuple[Any, ...]  # without its checksum
SOURCE_BYTES = 24  # what one source takes in a decompressed `sources` column

# `sources` is a zstd frame of three arrays of little-endian 64-bit integers: high, low and packets.
_SOURCES = "prefix_v4 INTEGER NOT NULL, prefix_v6 INTEGER NOT NULL, sources BLOB NOT NULL"
TABLES = {
    "episodes": f"id INTEGER PRIMARY KEY AUTOINCREMENT, began INTEGER NOT NULL, record TEXT NOT NULL, {_SOURCES}",
    "patterns": f"name TEXT PRIMARY KEY, episode INTEGER UNIQUE, time TEXT, {_SOURCES}",
    "expected": "name TEXT PRIMARY KEY",  # the patterns whose episodes send no alerts
    "culprits": "episode INTEGER PRIMARY KEY, sources BLOB NOT NULL",  # the sources listed as responsible
    "evidence": "episode INTEGER PRIMARY KEY, packets BLOB, reason TEXT",  # a zstd frame of a pcap, or why not
    "requests": "what TEXT PRIMARY KEY",
    "silences": "id INTEGER PRIMARY KEY, silence TEXT NOT NULL",  # as JSON
    "networks": "watch TEXT PRIMARY KEY, lists TEXT NOT NULL",  # the latest run's `NetworkLists`, as JSON
    "open_episodes": "episode INTEGER PRIMARY KEY, state BLOB NOT NULL",  # a daemon's `Episode`, as in a checkpoint
    "progress": "episode INTEGER PRIMARY KEY, active_at INTEGER NOT NULL, followed_until INTEGER NOT NULL",
    "selections": "name TEXT PRIMARY KEY, pattern TEXT NOT NULL",  # each a `NamedTraffic`, as JSON
    "watches": "watch TEXT PRIMARY KEY, criteria TEXT NOT NULL",  # those of the latest run, as a `Watch` in JSON
}
# These are the types of each column in format 1.
FORMAT_1 = {
    "episodes": (int, int, str, int, int, bytes),
    "patterns": (str, int | None, str | None, int, int, bytes),
}


def columns(table: str) -> list[str]:
    """Return the names of a table's columns, without the checksum."""
    return [column.split()[0] for column in TABLES[table].split(", ")]


def row_checksum(table: str, row: Sequence[Any]) -> int:
    return zlib.crc32(msgspec.msgpack.encode([table, *row]))


def put(db: sqlite3.Connection, table: str, row: Row) -> None:
    """Insert or replace a row, and add its checksum."""
    db.execute(
        f"INSERT OR REPLACE INTO {table} VALUES ({'?, ' * len(row)}?)", (*row, row_checksum(table, row))
    )


def stored_version(db: sqlite3.Connection) -> int | None:
    """Return the format's version, or None if the file's header is damaged.

    The version is stored twice, and copies that differ in one bit are taken for damage. Format 1 has no second
    copy, so an absent one reads as 1.
    """
    version, second_copy = (
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("user_version", "application_id")
    )
    is_new = not version and not db.execute("SELECT 1 FROM sqlite_master").fetchall()
    differing_bits = ((version ^ (second_copy or 1)) % 2**32).bit_count()
    return None if differing_bits == 1 and not is_new else version


def upgrade(db: sqlite3.Connection) -> None:
    """Create the tables, or upgrade those of an earlier format, in a transaction that the caller commits.

    An old row that does not look intact gets no checksum, so it counts as damaged.
    """
    db.execute("BEGIN IMMEDIATE")
    for table, layout in TABLES.items():
        db.execute(f"CREATE TABLE IF NOT EXISTS {table} ({layout}, seal INTEGER)")
        if len(db.execute(f"PRAGMA table_info({table})").fetchall()) == len(columns(table)):
            db.execute(f"ALTER TABLE {table} ADD COLUMN seal INTEGER")
            for *row, _ in db.execute(f"SELECT * FROM {table}").fetchall():
                if table not in FORMAT_1 or is_of_format_1(table, row):
                    put(db, table, tuple(row))
    db.execute(f"PRAGMA user_version = {VERSION}")
    db.execute(f"PRAGMA application_id = {VERSION}")


def is_of_format_1(table: str, row: Sequence[Any]) -> bool:
    """Whether this is an intact row of the table in format 1, as far as can be told without a checksum."""
    kinds: Any = FORMAT_1.get(table, ())
    if not kinds or len(row) != len(kinds) or not all(map(isinstance, row, kinds)):
        return False
    try:
        if table == "episodes":
            record = read_record(row[2])
            if (record.episode, parse_time(record.began)) != tuple(row[:2]) or not parse_time(record.time):
                return False
        return 0 <= row[3] <= 32 and 0 <= row[4] <= 128 and len(zstd.decompress(row[5])) % SOURCE_BYTES == 0
    except (ValueError, KeyError, TypeError, msgspec.MsgspecError, zstd.ZstdError):
        return False


def read_record(text: str) -> EpisodeRecord:
    """Decode the JSON of an episode's record, from this release or an earlier one."""
    return msgspec.convert(upgraded_record(msgspec.json.decode(text)), AnyEpisodeRecord)
