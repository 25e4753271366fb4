"""The interface through which the console gets its data. A running session and a state folder each provide it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from msgspec import Struct

from netdensest.describe.limits import Limits
from netdensest.episodes.signatures import Signature
from netdensest.episodes.silences import Silence
from netdensest.history.archive.conversation_filter import NamedTraffic
from netdensest.query.memory import Memory
from netdensest.records import EpisodeEnd, EpisodeRecord, Fault, Kind, Lookback, Readiness, WindowRecord
from netdensest.render.timeline import Point
from netdensest.render.watchlist import ExporterRow, WatchRow
from netdensest.settings import Settings
from netdensest.settings.watches import Watch
from netdensest.storage.open_alerts import Mitigation
from netdensest.storage.status_file import WatchStatus
from netdensest.windows.prefixes import Grouping


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """The state of the watches at one moment.

    A field that is added here is hidden from customers until `customers.py` passes it on.
    """

    input: str = ""
    now: int  # the traffic's time in nanoseconds, or 0
    is_live: bool = False
    has_run: bool = True  # a state folder alone does not tell whether its traffic was judged
    problem: str | None = None  # why there is no input at all
    faults: Sequence[Fault] = ()
    notices: Sequence[str] = ()  # the warnings that are no faults
    rows: Sequence[WatchRow] = ()  # of the named watches, the worst first
    statuses: Sequence[WatchStatus] = ()  # of all watches, likewise
    watches: Sequence[Watch] = ()  # that are configured
    episodes: Sequence[EpisodeRecord] = ()  # the oldest first
    patterns: Sequence[Signature] = ()
    grouping: Grouping  # of the patterns' sources
    selections: Sequence[NamedTraffic] = ()
    silences: Sequence[Silence] = ()
    mitigations: Sequence[Mitigation] = ()
    # These are by the number of an incident.
    actions: Mapping[int, Sequence[str]] = field(default_factory=dict)  # sentences on what was done about it
    withdrawable: frozenset[int] = frozenset()
    exporters: Sequence[ExporterRow] = ()

    def is_open(self, record: EpisodeRecord) -> bool:
        """Whether an episode is open. In a report on a range, one that ended later is open too."""
        return not isinstance(record, EpisodeEnd) or record.episode in self._open_numbers

    def episodes_of(self, watch: str | None) -> Sequence[EpisodeRecord]:
        """Return those of one watch, or of all for None."""
        return self._by_watch.get(watch, ()) if watch else self.episodes

    @cached_property
    def _open_numbers(self) -> set[int]:
        return {number for status in self.statuses for number in status.open_episodes}

    @cached_property
    def _by_watch(self) -> Mapping[str | None, list[EpisodeRecord]]:
        found = defaultdict[str | None, list[EpisodeRecord]](list)
        for record in self.episodes:
            found[record.watch].append(record)
        return found


class RunStatus(Struct, kw_only=True):
    """How the analysis of one watch is going. A state folder knows only a part of this."""

    verdict: str
    packets: int
    novel_from: float
    scales_ready: int
    learning_progress: float = 1.0
    windows: int = 0
    blind: dict[Kind, Readiness] = {}
    blind_spots: str = ""
    lookback: list[Lookback] = []
    looking_back: list[str] = []
    typical_distance: float | None = None
    advice: list[str] = []
    last_window: WindowRecord | None = None
    skipped: dict[str, int] = {}  # of the whole input, as is the next
    overview: list[str] = []


class Source(Protocol):
    """All that can be shown, to anybody. A method returns None for a watch that it does not have."""

    @property
    def settings(self) -> Settings: ...

    def snapshot(self, *, is_fresh: bool = False) -> Snapshot:
        """Return the state of the watches. Unless it `is_fresh`, it may be a second or so old."""

    def run_status(self, watch: str | None) -> RunStatus | None: ...

    def points(self, watch: str | None) -> tuple[Sequence[Point], int]:
        """Return the points of this run's timeline, and the length of their tick in nanoseconds."""

    def memory(self, watch: str | None) -> Memory | None:
        """Return the blocks of a watch or of the whole input. Their episodes and patterns come from the snapshot."""

    def limits(self, watch: str | None) -> Limits: ...
