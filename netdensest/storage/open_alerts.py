"""Remembers who was told of which start, in the file `incidents`, so that each gets the end after a restart too.

The file is a journal, so that a change to one of many open alerts writes only that one. Each entry has the form of
`checked_json.py`, and is followed by a newline. It holds the `_Changes` of "daemon", of "replay" or of both. Format 1
had one entry and no newline. The names of the fields are part of the stored format.
"""

import logging
import os
from contextlib import suppress
from pathlib import Path

from msgspec import Raw, Struct, json

from netdensest.records import AnyEpisodeRecord
from netdensest.storage.checked_json import decode_checked, encode_checked
from netdensest.storage.losses import report_loss
from netdensest.storage.outbox import Address, IncidentSummary
from netdensest.storage.ownership import aside_name, open_private

log = logging.getLogger(__name__)

FILE_NAME = "incidents"
VERSION = 2
MAX_JOURNAL_FACTOR = 4  # times the size of what is open; a longer journal is written anew


class OpenEpisode(Struct):
    """An episode whose end some receivers are waiting for."""

    record: AnyEpisodeRecord  # the latest that was announced
    owner: str  # of its watch's destinations when it began
    webhooks: list[Address] = []
    hooks: list[Address] = []


class OpenIncident(Struct):
    """An incident that people were told of, and that is not resolved yet."""

    summary: IncidentSummary
    people: list[Address]
    told: AnyEpisodeRecord  # the latest that they got
    latest: AnyEpisodeRecord
    open_episodes: set[int]
    owner: str = ""  # of its watch's destinations
    resolve_at: int = 0  # the traffic's time in nanoseconds, once no episode is open


class OpenAlerts(Struct):
    """The open episodes and incidents, each by the number of the episode that was announced first."""

    episodes: dict[int, OpenEpisode] = {}
    incidents: dict[int, OpenIncident] = {}


class _Changes(Struct):
    """The episodes and incidents that have changed. One that is no longer open is None."""

    episodes: dict[int, OpenEpisode | None] = {}
    incidents: dict[int, OpenIncident | None] = {}


_Place = tuple[str, str, int]  # "daemon" or "replay", a field of `OpenAlerts`, and a number


class OpenAlertsFile:
    """Holds the daemon's open alerts apart from a replay's, so that neither ends the other's."""

    def __init__(self, state_dir: Path | None, *, is_replay: bool) -> None:
        self._path = state_dir and state_dir / FILE_NAME
        self._parts: dict[str, OpenAlerts] = {}
        self._is_failing = False
        self._written: dict[_Place, bytes] = {}  # the JSON of what the journal has as open
        self._journal_bytes = 0  # 0 until this run has written the whole file, and after a failure
        if self._path and self._path.exists():
            try:
                self._parts = _read(self._path)
            except (OSError, ValueError) as error:
                report_loss(
                    "alerts",
                    f"{self._path} is set aside: {error}; close open pages and withdraw rules by hand",
                )
                with suppress(OSError):
                    self._path.rename(aside_name(self._path))
        self.open = self._parts.setdefault("replay" if is_replay else "daemon", OpenAlerts())

    def save(self) -> None:
        if not self._path:
            return
        try:
            self._write(self._path)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                log.warning(
                    "cannot write %s: %s; a restart would forget the open incidents",
                    self._path,
                    error.strerror,
                )
            self._is_failing, self._journal_bytes = True, 0

    def _write(self, path: Path) -> None:
        present = {
            (name, field, number): json.encode(value)
            for name, part in self._parts.items()
            for field in OpenAlerts.__struct_fields__
            for number, value in getattr(part, field).items()
        }
        if not present:
            path.unlink(missing_ok=True)
            self._journal_bytes = 0
        elif not 0 < self._journal_bytes <= MAX_JOURNAL_FACTOR * sum(map(len, present.values())):
            partial = path.with_suffix(".partial")
            self._journal_bytes = _write_entry(partial, "wb", present)
            partial.replace(path)
        else:
            changes = dict.fromkeys(self._written.keys() - present.keys(), b"null")
            changes |= {place: text for place, text in present.items() if text != self._written.get(place)}
            self._journal_bytes += _write_entry(path, "ab", changes) if changes else 0
        self._written = present


def _write_entry(path: Path, mode: str, changes: dict[_Place, bytes]) -> int:
    """Write an entry so that it survives a power loss, and return its size."""
    entry: dict[str, dict[str, dict[int, Raw]]] = {}
    for (name, field, number), text in changes.items():
        entry.setdefault(name, {}).setdefault(field, {})[number] = Raw(text)
    with open(path, mode, opener=open_private) as file:
        size = file.write(encode_checked(FILE_NAME, VERSION, entry) + b"\n")
        file.flush()
        os.fsync(file.fileno())
    return size


def _read(path: Path) -> dict[str, OpenAlerts]:
    """Apply the journal's entries in order. A later one that a crash has cut short is left out."""
    lines, parts = path.read_bytes().split(b"\n"), dict[str, OpenAlerts]()
    for start in range(0, max(len(lines) - 2, 1), 2):
        entry = decode_checked(b"\n".join(lines[start : start + 2]), FILE_NAME, VERSION, dict[str, _Changes])
        for name, changes in entry.items():
            part = parts.setdefault(name, OpenAlerts())
            for field in OpenAlerts.__struct_fields__:
                merged = getattr(part, field) | getattr(changes, field)
                setattr(part, field, {number: value for number, value in merged.items() if value})
    return parts
