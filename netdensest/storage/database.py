"""The connection to episodes.sqlite: its format's version, its transactions, and the checks for damage."""

import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from netdensest.errors import InputError
from netdensest.storage import tables
from netdensest.storage.tables import Row

log = logging.getLogger(__name__)

SQLITE_ERRORS = sqlite3.DatabaseError, UnicodeDecodeError  # the latter, if its message quotes damage
# These errors come from locks, the disk or permissions. Any other means that the file is damaged.
ENVIRONMENT_ERRORS = (
    "SQLITE_BUSY",
    "SQLITE_LOCKED",
    "SQLITE_FULL",
    "SQLITE_IOERR",
    "SQLITE_CANTOPEN",
    "SQLITE_PROTOCOL",
)


class DamagedEpisodeStore(InputError):
    """The file is corrupt. `salvage.repair` can rebuild it from its intact rows."""


class UnavailableStore(InputError):
    """A lock, a full disk or a permission keeps the file from being used."""


class LaterFormat(InputError):
    """The file was written by a later release, and must be left as it is."""


class CheckedDatabase:
    """A connection to a file with the tables of `tables.py`. `EpisodeStore` adds the queries.

    Rows whose checksum is wrong are skipped with a warning. SQLite's errors are raised as `UnavailableStore`, or as
    `DamagedEpisodeStore` if the file is corrupt.
    """

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.path, self._db = path, db
        self.is_new = False  # the file was empty or absent
        self._has_warned = False
        self._write_error: InputError | None = None  # set if this is only a copy in memory

    def _prepare(self) -> None:
        """Check and upgrade the format, and switch to a write-ahead log, so that no reader holds up a writer."""
        with self._transaction() as db:
            if (version := tables.stored_version(db)) is None:
                raise sqlite3.DatabaseError("its header has two versions")
            if version > tables.VERSION:
                raise LaterFormat(
                    f"{self.path} has format {version}, from a later release; upgrade netdensest"
                )
            db.execute("PRAGMA secure_delete = ON")
            # This fails while another program has the file open, and is tried again at the next opening.
            with suppress(sqlite3.OperationalError):
                db.execute("PRAGMA journal_mode = WAL")
            self.is_new = not version
            if version < tables.VERSION:
                tables.upgrade(db)

    def refuse_writes(self, error: InputError) -> None:
        """Make every change fail with this error, because the store is only a copy in memory."""
        self._write_error = error
        self._db.execute("PRAGMA query_only = ON")

    def close(self) -> None:
        self._db.close()

    def verify(self) -> None:
        """Raise `DamagedEpisodeStore` unless the file's structure and every row's checksum are intact."""
        try:
            with self._transaction() as db:
                db.execute("DELETE FROM requests WHERE 0")  # one bit in the header can forbid all writing
        except DamagedEpisodeStore:
            raise
        except InputError:
            pass
        with self._transaction() as db:
            if (finding := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(finding)
            for table in tables.TABLES:
                for *row, checksum in db.execute(
                    f"SELECT {', '.join(tables.columns(table))}, seal FROM {table}"
                ):
                    if checksum != tables.row_checksum(table, row):
                        raise sqlite3.DatabaseError(f"a row of {table} has changed")

    def as_bytes(self) -> bytes:
        return self._db.serialize()

    def flush(self) -> None:
        """Move the write-ahead log into the file, unless somebody is reading. Deleted rows are erased only then."""
        with self._transaction() as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def revision(self) -> int:
        """Return a number that changes whenever another connection writes."""
        with self._transaction() as db:
            return db.execute("PRAGMA data_version").fetchone()[0]

    def _rows(
        self, table: str, condition: str = "1", *values: Any, column_count: int | None = None
    ) -> list[Row]:
        """Return the matching rows whose checksum is right, without it, and cut to `column_count` if that is given."""
        rows = []
        with self._translate_errors():
            for *row, checksum in self._db.execute(f"SELECT * FROM {table} WHERE {condition}", values):
                if checksum == tables.row_checksum(table, row):
                    rows.append(tuple(row[:column_count]))
                elif not self._has_warned:
                    self._has_warned = True
                    log.warning("a damaged row of %s is left out; the next run repairs the file", self.path)
        return rows

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._translate_errors(), self._db:
            yield self._db

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except SQLITE_ERRORS as error:
            if self._write_error:
                raise self._write_error from None
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(ENVIRONMENT_ERRORS) or not os.access(self.path.parent, os.W_OK):
                advice = (
                    "another program is writing to it"
                    if "locked" in str(error)
                    else "check the free space and permissions"
                )
                raise UnavailableStore(f"cannot use {self.path}: {error}; {advice}") from None
            raise DamagedEpisodeStore(
                f"{self.path} is damaged ({error}); the next run or replay repairs it"
            ) from None
