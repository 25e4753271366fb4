"""What can still be read of a ledger that is damaged, or that a full disk keeps from opening."""

import logging
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from netdensest.errors import InputError
from netdensest.settings.units import counted
from netdensest.storage import tables
from netdensest.storage.carving import carve
from netdensest.storage.ledger import SQLITE_ERRORS, Ledger
from netdensest.storage.ownership import aside_name, private

log = logging.getLogger(__name__)

COMPANIONS = "-wal", "-shm", "-journal"


def salvaged(path: Path) -> Ledger:
    """A ledger in memory, with every sound row."""
    db = sqlite3.connect(":memory:")
    with db:
        tables.upgrade(db)
        with suppress(OSError):
            for number, values in carve(path.read_bytes()):
                _keep(db, [number, *values[1:]] if values[:1] == [None] else values)
        for row in _by_asking(path):  # its log may have newer rows than its pages
            _keep(db, row)
    return Ledger(path, db)


def repair(path: Path) -> None:
    """Put the sound rows in the file's place, and set the file aside. At no moment is the place empty."""
    partial, aside = Path(f"{path}.partial"), aside_name(path)
    with closing(salvaged(path)) as ledger:
        try:
            with open(partial, "wb", opener=private) as file:
                file.write(ledger.as_bytes())
                file.flush()
                os.fsync(file.fileno())
            for suffix in COMPANIONS:
                with suppress(FileNotFoundError):
                    os.rename(f"{path}{suffix}", f"{aside}{suffix}")
            with open(aside, "wb", opener=private) as file:
                file.write(path.read_bytes())
            partial.replace(path)
        except OSError as error:
            for leftover in (partial, aside):
                leftover.unlink(missing_ok=True)
            raise InputError(f"cannot repair {path}: {error.strerror}; free some space there") from None
        kept = (
            f"{counted(len(ledger.episodes()), 'episode')} and {counted(len(ledger.patterns()), 'pattern')}"
        )
    log.warning("%s was damaged, and is set aside as %s; %s were sound and are kept", path, aside.name, kept)


def _by_asking(path: Path) -> Iterator[Sequence[Any]]:
    with (
        suppress(*SQLITE_ERRORS),
        closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=0)) as db,
    ):
        for table in tables.TABLES:
            with suppress(*SQLITE_ERRORS):
                yield from db.execute(f"SELECT * FROM {table}")


def _keep(db: sqlite3.Connection, values: Sequence[Any]) -> None:
    for table in tables.TABLES:
        width = len(tables.columns(table))
        is_sealed = len(values) == width + 1 and tables.seal(table, values[:width]) == values[width]
        if is_sealed or tables.is_of_format_1(table, values):
            tables.put(db, table, tuple(values[:width]))
