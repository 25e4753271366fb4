"""Recovers the intact rows of an episode store that is damaged, or that a full disk keeps from opening."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from netdensest.errors import InputError
from netdensest.settings.units import format_count
from netdensest.storage import tables
from netdensest.storage.database import SQLITE_ERRORS
from netdensest.storage.episode_store import EpisodeStore
from netdensest.storage.losses import report_loss
from netdensest.storage.ownership import aside_name, open_private
from netdensest.storage.sqlite_pages import scan_rows

SIDE_FILE_SUFFIXES = "-wal", "-shm", "-journal"


def salvaged(path: Path) -> EpisodeStore:
    """Return an in-memory store with every intact row of the file, which is left as it is."""
    db = sqlite3.connect(":memory:")
    with db:
        tables.upgrade(db)
        with suppress(OSError):
            for rowid, values in scan_rows(path.read_bytes()):
                # SQLite stores an INTEGER PRIMARY KEY as the rowid, and NULL in its column.
                _insert_if_intact(db, [rowid, *values[1:]] if values[:1] == [None] else values)
        for row in _queried_rows(path):  # its write-ahead log may have newer rows than its pages
            _insert_if_intact(db, row)
    return EpisodeStore(path, db)


def repair(path: Path) -> None:
    """Replace the file by one with its intact rows, and set a copy of it aside. The path always holds a file."""
    partial, aside = Path(f"{path}.partial"), aside_name(path)
    with closing(salvaged(path)) as store:
        try:
            with open(partial, "wb", opener=open_private) as file:
                file.write(store.as_bytes())
                file.flush()
                os.fsync(file.fileno())
            for suffix in SIDE_FILE_SUFFIXES:
                with suppress(FileNotFoundError):
                    os.rename(f"{path}{suffix}", f"{aside}{suffix}")
            with open(aside, "wb", opener=open_private) as file:
                file.write(path.read_bytes())
            partial.replace(path)
        except OSError as error:
            for leftover in (partial, aside):
                leftover.unlink(missing_ok=True)
            raise InputError(f"cannot repair {path}: {error.strerror}; free some space there") from None
        patterns = len(store.patterns()) + len(store.selections())
        kept = f"{format_count(len(store.episodes()), 'episode')} and {format_count(patterns, 'pattern')}"
    report_loss(
        "episodes", f"{path} was damaged, and is set aside as {aside.name}; {kept} were sound and are kept"
    )


def _queried_rows(path: Path) -> Iterator[Sequence[Any]]:
    """Yield the rows that SQLite itself can still read."""
    with (
        suppress(*SQLITE_ERRORS),
        closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=0)) as db,
    ):
        for table in tables.TABLES:
            with suppress(*SQLITE_ERRORS):
                yield from db.execute(f"SELECT * FROM {table}")


def _insert_if_intact(db: sqlite3.Connection, values: Sequence[Any]) -> None:
    """Insert a row of unknown origin into the table whose checksum, or whose layout in format 1, it matches."""
    for table in tables.TABLES:
        width = len(tables.columns(table))
        has_valid_checksum = (
            len(values) == width + 1 and tables.row_checksum(table, values[:width]) == values[width]
        )
        if has_valid_checksum or tables.is_of_format_1(table, values):
            tables.put(db, table, tuple(values[:width]))
