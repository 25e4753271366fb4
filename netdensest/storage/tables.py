"""The tables of episodes.sqlite.

SQLite does not notice a flipped bit in a value, so each row ends with a seal: the CRC-32 of its table's name and
its other columns, as MessagePack. Format 1 had only episodes, patterns and requests, and no seals.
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

VERSION = 2
Row = tuple[Any, ...]  # without its seal

# `sources` is a zstd frame of three arrays of little-endian 64-bit integers: high, low and packets.
_SOURCES = "prefix_v4 INTEGER NOT NULL, prefix_v6 INTEGER NOT NULL, sources BLOB NOT NULL"
TABLES = {
    "episodes": f"id INTEGER PRIMARY KEY AUTOINCREMENT, began INTEGER NOT NULL, record TEXT NOT NULL, {_SOURCES}",
    "patterns": f"name TEXT PRIMARY KEY, episode INTEGER UNIQUE, time TEXT, {_SOURCES}",
    "expected": "name TEXT PRIMARY KEY",  # the patterns that wake nobody
    "culprits": "episode INTEGER PRIMARY KEY, sources BLOB NOT NULL",  # the sources that can be named
    "evidence": "episode INTEGER PRIMARY KEY, packets BLOB, reason TEXT",  # a zstd frame of a pcap, or why not
    "requests": "what TEXT PRIMARY KEY",
}
FORMAT_1 = {
    "episodes": (int, int, str, int, int, bytes),
    "patterns": (str, int | None, str | None, int, int, bytes),
}


def columns(table: str) -> list[str]:
    return [column.split()[0] for column in TABLES[table].split(", ")]


def seal(table: str, row: Sequence[Any]) -> int:
    return zlib.crc32(msgspec.msgpack.encode([table, *row]))


def put(db: sqlite3.Connection, table: str, row: Row) -> None:
    db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({'?, ' * len(row)}?)", (*row, seal(table, row)))


def stored_version(db: sqlite3.Connection) -> int | None:
    """It stands twice in the file's header. None if the two are a flipped bit apart."""
    version, witness = (
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("user_version", "application_id")
    )
    is_new = not version and not db.execute("SELECT 1 FROM sqlite_master").fetchall()
    return None if not is_new and ((version ^ (witness or 1)) % 2**32).bit_count() == 1 else version


def upgrade(db: sqlite3.Connection) -> None:
    """From nothing or from format 1. A row that does not look sound gets no seal."""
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
    """As far as can be told without a seal."""
    kinds: Any = FORMAT_1.get(table, ())
    if not kinds or len(row) != len(kinds) or not all(map(isinstance, row, kinds)):
        return False
    try:
        if table == "episodes":
            record = read_record(row[2])
            if (record.episode, parse_time(record.began)) != tuple(row[:2]) or not parse_time(record.time):
                return False
        return 0 <= row[3] <= 32 and 0 <= row[4] <= 128 and len(zstd.decompress(row[5])) % 24 == 0
    except (ValueError, KeyError, TypeError, msgspec.MsgspecError, zstd.ZstdError):
        return False


def read_record(text: str) -> EpisodeRecord:
    return msgspec.convert(upgraded_record(msgspec.json.decode(text)), AnyEpisodeRecord)
