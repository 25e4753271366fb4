"""Keeps undelivered alerts across restarts, each in a `.letter` file in the folder `outbox`, which holds:

"netdensest letter 3 CRC\\n"    the format's version, and the CRC-32 of the rest in hexadecimal
the `QueuedAlert` as JSON
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec

from netdensest.records import (
    AnyEpisodeRecord,
    EpisodeEnd,
    EpisodeStart,
    EpisodeUpdate,
    Fault,
    incident_number,
)
from netdensest.storage.checked_json import read_checked, write_checked
from netdensest.storage.losses import report_loss
from netdensest.storage.ownership import aside_name

log = logging.getLogger(__name__)

FOLDER = "outbox"
VERSION = 3  # format 2 had no faults, and had the calls of the hook

Step = Literal["start", "update", "end"]
STEPS: dict[type, Step] = {EpisodeStart: "start", EpisodeUpdate: "update", EpisodeEnd: "end"}


class Address(msgspec.Struct, frozen=True):
    """Says where an alert is to go, without any secret. `alerts/address_book.py` finds the destination."""

    key: str
    owner: str | None  # identifies the watch that set the destination; "" if none did, and None if unknown
    siblings: tuple[str, ...] = ()  # the keys of the other destinations that were told


class IncidentSummary(msgspec.Struct, frozen=True):
    """What a message to people says about the incident that its episode belongs to."""

    key: str  # identifies it at a pager
    began: str
    episodes: int
    replaces: str | None = None  # the key under which a pager has had it as a minor one
    watches: tuple[str, ...] = ()  # that have seen it
    labels: dict[str, str] = {}  # that identify it at an Alertmanager


class QueuedAlert(msgspec.Struct):
    """A record or a fault on its way to one destination. The names of the fields are part of the stored format.

    Format 1 lacks the fields that have defaults.
    """

    written: int  # when it was queued, in Unix nanoseconds; it is unique, and names the file
    destination: str  # the destination's key: its kind and a hash of its URL
    record: AnyEpisodeRecord | Fault
    instance: str  # the sender's name
    link: str | None  # the episode's URL on the web page
    is_replay: bool
    owner: str | None = None  # as in `Address`
    siblings: tuple[str, ...] = ()
    told_as: Step | None = None  # if that is not the record's type, as when a minor episode becomes major
    incident: IncidentSummary | None = None
    state_dir: str | None = None  # for the commands that the alert names

    @property
    def address(self) -> Address:
        return Address(self.destination, self.owner, self.siblings)

    @property
    def step(self) -> Step:
        return self.told_as or STEPS[type(self.record)]

    @property
    def subject(self) -> str:
        """What it is about, for the log."""
        record = self.record
        return f"the fault {record.kind}" if isinstance(record, Fault) else f"episode {record.episode}"

    @property
    def topic(self) -> int | str:
        """What the alerts of one incident or fault have in common."""
        record = self.record
        return record.kind + record.began if isinstance(record, Fault) else incident_number(record)


class Outbox:
    """The files of the queued alerts.

    Without a state folder, alerts last only as long as the process.
    """

    def __init__(
        self,
        state_dir: Path | None,
        keep_elsewhere: Callable[[int, QueuedAlert | None], None] = lambda *_: None,
    ) -> None:
        """`keep_elsewhere` gets the number of each alert with the alert if the disk is full, and later with None."""
        self._folder, self._keep_elsewhere = state_dir and state_dir / FOLDER, keep_elsewhere

    def read(self) -> list[QueuedAlert]:
        """Return the stored alerts, oldest first. Files that cannot be read are set aside."""
        alerts = []
        for path in sorted(self._folder.glob("*.letter")) if self._folder else []:
            try:
                alerts.append(read_checked(path, "letter", VERSION, QueuedAlert))
            except (OSError, ValueError) as error:
                with suppress(OSError):
                    report_loss(
                        "alerts", f"an alert is set aside as {path.rename(aside_name(path))}: {error}"
                    )
        return alerts

    def add(self, alert: QueuedAlert) -> None:
        if not self._folder:
            return
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            write_checked(self._path(self._folder, alert), "letter", VERSION, alert)
        except OSError:
            self.remove(alert)
            self._keep_elsewhere(alert.written, alert)
        else:
            self._keep_elsewhere(alert.written, None)

    def remove(self, alert: QueuedAlert) -> None:
        if self._folder:
            with suppress(OSError):
                self._path(self._folder, alert).unlink()
            self._keep_elsewhere(alert.written, None)

    @staticmethod
    def _path(folder: Path, alert: QueuedAlert) -> Path:
        return folder / f"{alert.written:020}.letter"
