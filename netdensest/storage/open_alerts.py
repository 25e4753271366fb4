"""Remembers who was told of which start, in the file `incidents`, so that each gets the end after a restart too.

The names of the fields are part of the stored format.
"""

import logging
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from netdensest.records import AnyEpisodeRecord
from netdensest.storage.checked_json import read_checked, replace_checked
from netdensest.storage.losses import report_loss
from netdensest.storage.outbox import Address, IncidentSummary
from netdensest.storage.ownership import aside_name

log = logging.getLogger(__name__)

FILE_NAME = "incidents"
VERSION = 1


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


class OpenAlertsFile:
    """Holds the daemon's open alerts apart from a replay's, so that neither ends the other's."""

    def __init__(self, state_dir: Path | None, *, is_replay: bool) -> None:
        self._path = state_dir and state_dir / FILE_NAME
        self._parts: dict[str, OpenAlerts] = {}
        self._is_failing = False
        if self._path and self._path.exists():
            try:
                self._parts = read_checked(self._path, FILE_NAME, VERSION, dict[str, OpenAlerts])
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
            if any(part.episodes or part.incidents for part in self._parts.values()):
                replace_checked(self._path, FILE_NAME, VERSION, self._parts)
            else:
                self._path.unlink(missing_ok=True)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                log.warning(
                    "cannot write %s: %s; a restart would forget the open incidents",
                    self._path,
                    error.strerror,
                )
            self._is_failing = True
