"""Remembers who was told of which start, in the file `incidents`, so that each gets the end after a restart too.

The file is a journal, so that a change to one of many open alerts writes only that one. Each entry has the form of
`checked_json.py`, and is followed by a newline. It holds the `_Changes` of "daemon", of "replay" or of both. After the
last one comes the padding of `reserved.py`. Format 1 had one entry and no newline, and format 2 had no mitigations,
faults or padding. The names of the fields are part of the stored format.
"""

import logging
import threading
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

from msgspec import Raw, Struct, json, structs

from netdensest.errors import InputError
from netdensest.records import AnyEpisodeRecord, Fault, incident_number
from netdensest.storage.checked_json import decode_checked, encode_checked
from netdensest.storage.losses import report_loss
from netdensest.storage.outbox import Address, IncidentSummary, QueuedAlert, Step
from netdensest.storage.ownership import aside_name, chown_to_owner
from netdensest.storage.reserved import read_reserved, replace_reserved, write_at

log = logging.getLogger(__name__)

FILE_NAME = "incidents"
VERSION = 3
MAX_JOURNAL_FACTOR = 4  # times the size of what is open; a longer journal is written anew
RESERVED_BYTES = 1 << 20  # by a daemon, which is enough for about 40 attacks at once
MAX_KEPT_ALERTS = 64  # for which the outbox had no room; more would crowd out the mitigations
READ_TRIES = 3  # by a command; a file that is being read may become the spare one, and be overwritten
WITHDRAWAL_PREFIX = "withdraw-"  # of an empty file, which needs no space; an incident's number follows


class OpenEpisode(Struct):
    """An episode whose end some receivers are waiting for."""

    record: AnyEpisodeRecord  # the latest that was announced
    owner: str  # of its watch's destinations when it began
    webhooks: list[Address] = []
    hooks: list[Address] = []  # only up to format 2
    is_deferred: bool = False  # it is a loss that people were not told of, because the input had stopped


class OpenIncident(Struct):
    """An incident that a receiver was told of, and that is not resolved yet."""

    summary: IncidentSummary
    people: list[Address]  # one; up to format 2 there could be more
    told: AnyEpisodeRecord  # with all the targets and services that they know of, and the highest peak
    latest: AnyEpisodeRecord
    open_episodes: set[int]
    resolve_at: int = 0  # the traffic's time in nanoseconds, once no episode is open
    follow_up: AnyEpisodeRecord | None = None  # that waits, since further watches may see the incident soon
    follow_up_at: int = 0  # the traffic's time before which it is not sent
    customer_networks: list[str] = []  # if the receiver is a customer


class HookCall(Struct):
    """A call of the hook that has not been completed."""

    queued: int  # Unix nanoseconds; it is unique
    step: Step
    record: AnyEpisodeRecord


class Mitigation(Struct):
    """One start of the hook, from the decision to call it until its end is long past. Times are in nanoseconds."""

    episode: int  # the number that the hook knows it by
    incident: int
    hook: str  # the key of its destination
    record: AnyEpisodeRecord  # the latest, with all the rules that are to hold
    open_episodes: set[int]
    hold: int = 0
    held_rules: int = 0  # so many of the first rules are those of episodes that have ended
    due_at: int = 0  # the traffic's time at which it ends or, if it has, at which it is forgotten
    has_ended: bool = False  # its end has been queued
    is_withdrawn: bool = False  # by the operator, so its incident gets no further start
    calls: list[HookCall] = []
    told: AnyEpisodeRecord | None = None  # what the hook got last; None before its start and after its end
    problem: str | None = None  # why the hook's latest call failed


class OpenFault(Struct):
    """A fault that the operator was told of, and that is not resolved yet."""

    fault: Fault
    summary: IncidentSummary
    people: list[Address]


class OpenAlerts(Struct):
    """All that is open. Episodes and mitigations are under their numbers."""

    episodes: dict[int, OpenEpisode] = {}
    incidents: dict[str, OpenIncident] = {}
    mitigations: dict[int, Mitigation] = {}
    faults: dict[str, OpenFault] = {}
    # The exporters that are expected to send, with their longest usual pauses in nanoseconds.
    exporters: dict[str, int] = {}
    letters: dict[int, QueuedAlert] = {}  # the alerts that the outbox had no room for
    recorded_until: dict[str, int] = {}  # by watch, or under "", the time of the latest record in nanoseconds


class _Changes(Struct):
    """What has changed. Whatever is no longer open is None."""

    episodes: dict[int, OpenEpisode | None] = {}
    incidents: dict[str, OpenIncident | None] = {}
    mitigations: dict[int, Mitigation | None] = {}
    faults: dict[str, OpenFault | None] = {}
    exporters: dict[str, int | None] = {}
    letters: dict[int, QueuedAlert | None] = {}
    recorded_until: dict[str, int | None] = {}


_Place = tuple[str, str, int | str]  # "daemon" or "replay", a field of `OpenAlerts`, and a key


class OpenAlertsFile:
    """Holds the daemon's open alerts apart from a replay's, so that neither ends the other's.

    Hooks have threads of their own, so `lock` must be held while `open` is changed or saved.
    """

    def __init__(self, state_dir: Path | None, *, is_replay: bool) -> None:
        self.lock = threading.RLock()
        self.is_failing = False
        self._path = state_dir and state_dir / FILE_NAME
        self._reserved_bytes = 0 if is_replay else RESERVED_BYTES
        self._parts: dict[str, OpenAlerts] = {}
        self._texts: dict[_Place, bytes] = {}  # the JSON of what was open at the last save
        self._copies: dict[tuple[str, str], dict[int | str, object]] = {}  # of the same, by part and field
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

    def adopt_hook_calls(self, alerts: Sequence[QueuedAlert]) -> None:
        """Take over the calls of the hook that an earlier release has left in the outbox."""
        for alert in alerts:
            if isinstance(record := alert.record, Fault):
                continue
            each = self.open.mitigations.setdefault(
                record.episode, _earlier_mitigation(record, alert.address)
            )
            if all(call.queued != alert.written for call in each.calls):
                each.calls.append(HookCall(alert.written, alert.step, record))
            each.told = None if alert.step == "start" else each.told
            if alert.step == "end":
                each.has_ended, each.open_episodes = True, set()

    def keep_alert(self, written: int, alert: QueuedAlert | None) -> None:
        """Store an alert that the outbox has no room for or, given None, forget it."""
        if alert is None and written not in self.open.letters:
            return
        with self.lock:
            self.open.letters.pop(written, None)
            if alert and len(self.open.letters) < MAX_KEPT_ALERTS:
                self.open.letters[written] = alert
            self.save()

    def save(self) -> None:
        if not self._path:
            return
        try:
            self._write(self._path)
            self.is_failing = False
        except OSError as error:
            if not self.is_failing:
                log.warning(
                    "cannot write %s: %s; a crash would forget the open incidents and mitigations",
                    self._path,
                    error.strerror,
                )
            self.is_failing, self._journal_bytes = True, 0

    def _take_changes(self) -> dict[_Place, bytes]:
        """Return the JSON of what has changed since the last call. Comparing costs far less than encoding."""
        changes = {}
        for (name, part), field in product(self._parts.items(), OpenAlerts.__struct_fields__):
            present, copies = getattr(part, field), self._copies.setdefault((name, field), {})
            if present == copies:
                continue
            for key in copies.keys() - present.keys():
                del copies[key], self._texts[name, field, key]
                changes[name, field, key] = b"null"
            for key in [key for key, value in present.items() if value != copies.get(key)]:
                copies[key] = _copy(present[key])
                changes[name, field, key] = self._texts[name, field, key] = json.encode(present[key])
        return changes

    def _write(self, path: Path) -> None:
        """Append the changes to the journal, or write it anew if it has grown too long."""
        changes, size = self._take_changes(), MAX_JOURNAL_FACTOR * sum(map(len, self._texts.values()))
        if self._journal_bytes and not changes:
            return
        entry, offset = _entry(changes), self._journal_bytes
        self._journal_bytes = 0
        if 0 < offset <= max(size, self._reserved_bytes) - len(entry):
            with suppress(OSError):  # the whole may still fit where one more entry does not
                write_at(path, offset, entry, is_durable=True)
                self._journal_bytes = offset + len(entry)
        if not self._journal_bytes:
            replace_reserved(path, entry := _entry(self._texts), self._reserved_bytes, is_durable=True)
            self._journal_bytes = len(entry)


def announced_mitigations(state_dir: Path) -> list[Mitigation]:
    """Return the mitigations whose start the hook has had, and not their end, oldest first."""
    return [each for each in stored_mitigations(state_dir) if each.told]


def stored_mitigations(state_dir: Path) -> list[Mitigation]:
    path, problem = state_dir / FILE_NAME, ""
    for _ in range(READ_TRIES):
        try:
            found = [each for part in _read(path).values() for each in part.mitigations.values()]
            return sorted(found, key=lambda each: each.episode)
        except FileNotFoundError:
            return []
        except OSError as error:
            problem = f"{error.strerror}; try sudo, or another --state-dir"
        except ValueError as error:
            problem = f"{error}; look at the routers for rules that are left"
    raise InputError(f"cannot read {path}: {problem}")


def request_withdrawal(state_dir: Path, incident: int) -> Path:
    """Leave a request for the daemon, which deletes the file when it has taken it."""
    path = state_dir / f"{WITHDRAWAL_PREFIX}{incident}"
    with suppress(FileExistsError):
        path.touch(0o600, exist_ok=False)
    chown_to_owner(state_dir, [path])
    return path


def withdrawal_requests(state_dir: Path) -> dict[int, Path]:
    names = {
        path.name.removeprefix(WITHDRAWAL_PREFIX): path for path in state_dir.glob(f"{WITHDRAWAL_PREFIX}*")
    }
    return {int(name): path for name, path in names.items() if name.isdecimal()}


def _earlier_mitigation(record: AnyEpisodeRecord, hook: Address) -> Mitigation:
    return Mitigation(
        record.episode, incident_number(record), hook.key, record, {record.episode}, told=record
    )


def _copy(value: object) -> object:
    """Copy a value with its own lists and sets. The records in it are shared, since nobody changes those."""
    if not isinstance(value, Struct):
        return value
    fields = structs.asdict(value).items()
    return structs.replace(
        value, **{name: each.copy() for name, each in fields if isinstance(each, list | set)}
    )


def _entry(changes: dict[_Place, bytes]) -> bytes:
    entry: dict[str, dict[str, dict[str, Raw]]] = {}
    for (name, field, key), text in changes.items():
        entry.setdefault(name, {}).setdefault(field, {})[str(key)] = Raw(text)
    return encode_checked(FILE_NAME, VERSION, entry) + b"\n"


def _read(path: Path) -> dict[str, OpenAlerts]:
    """Apply the journal's entries in order. A later one that a crash has cut short is left out."""
    lines, parts = read_reserved(path).split(b"\n"), dict[str, OpenAlerts]()
    for start in range(0, max(len(lines) - 2, 1), 2):
        entry = decode_checked(b"\n".join(lines[start : start + 2]), FILE_NAME, VERSION, dict[str, _Changes])
        for name, changes in entry.items():
            part = parts.setdefault(name, OpenAlerts())
            for field in OpenAlerts.__struct_fields__:
                merged = getattr(part, field) | getattr(changes, field)
                setattr(part, field, {key: value for key, value in merged.items() if value is not None})
    for part in parts.values():
        for number, episode in part.episodes.items():
            if episode.hooks:
                part.mitigations[number] = _earlier_mitigation(episode.record, episode.hooks[0])
                episode.hooks = []
    return parts
