"""Resolves the arguments of `search` and `compare`: a capture, an episode, a pattern, or a time in the archive."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property

import msgspec

from netdensest.capture.batch import LATEST_TIME
from netdensest.errors import UsageError
from netdensest.history.archive.talkers import Dimension
from netdensest.history.archive.view import ArchiveView
from netdensest.query.period import Totals
from netdensest.query.ranges import asked_range
from netdensest.query.traffic import TrafficRef, stored_traffic
from netdensest.records import EpisodeEnd, EpisodeRecord
from netdensest.render.text import printable
from netdensest.search import query
from netdensest.settings import Settings
from netdensest.settings.units import format_count, parse_time
from netdensest.storage.episode_store import EpisodeStore

LOOKS_LIKE_A_TIME = re.compile(
    r"\s*(\d|(all|now|today|yesterday|last|mon|tue|wed|thu|fri|sat|sun)(\b|[a-z]*day\b)|.* )", re.I
)
LOOKS_LIKE_A_FILE = re.compile(r"^\.{0,2}/|\.(pcap|pcapng|cap|gz|xz|zst|bz2|lz4)$", re.I)


def is_time(text: str) -> bool:
    """Whether an argument is meant as a time rather than as the name of a file."""
    return bool(
        LOOKS_LIKE_A_TIME.match(text) and not os.path.exists(text) and not LOOKS_LIKE_A_FILE.search(text)
    )


class TrafficResolver:
    """Turns arguments into `TrafficRef`s."""

    def __init__(
        self,
        settings: Settings,
        view: Callable[[], ArchiveView],
        store: Callable[[], AbstractContextManager[EpisodeStore]],
    ) -> None:
        """`view` and `store` are called only when needed, so captures can be read without a state folder."""
        self.settings, self._open_view, self._open_store = settings, view, store

    @cached_property
    def view(self) -> ArchiveView:
        """The archive. Its first use gives `settings` the prefix lengths of its blocks."""
        view = self._open_view()
        self.settings = msgspec.structs.replace(
            self.settings, prefix_v4=view.grouping.ipv4_length, prefix_v6=view.grouping.ipv6_length
        )
        return view

    def episode(self, text: str) -> EpisodeRecord | None:
        """Returns the record of the episode that `text` refers to, if it refers to one."""
        if not text.startswith("episode:") or os.path.exists(text):
            return None
        with self._open_store() as store:
            return store.episode(query.episode_number(text.removeprefix("episode:"))).record

    def read(
        self, text: str, since: str | None = None, until: str | None = None, by: Dimension = "source"
    ) -> TrafficRef:
        """Returns the traffic that `text` refers to. `since` and `until` select a part of a capture."""
        kind, _, name = text.partition(":")
        is_stored = kind in ("episode", "pattern") and not os.path.exists(text)
        if not is_stored and not is_time(text):
            sources, totals, table = query.from_capture(text, since, until, self.settings, by)
            label = f"{printable(text)}, {format_count(sources.packets, 'packet')}"
            return TrafficRef(label, sources, totals=totals, table=table)
        if since or until:
            raise UsageError("--from and --to select a part of a capture; leave them out")
        if not is_stored:
            return stored_traffic(self.view, *asked_range(self.view, text), by)
        record = self.episode(text)
        if by != "source" and not record:
            raise UsageError(f"a pattern has only sources; compare a time, an episode or a capture by {by}")
        began, ended = (parse_time(record.began), self._end_of(record)) if record else (0, 0)
        if by != "source":
            whole = stored_traffic(self.view, began, min(ended, self.view.now), by)
            return replace(whole, label=f"all traffic during episode {name}, {whole.label}")
        with self._open_store() as store:
            sources = query.from_store(kind, name, store, self.settings)
        label = f"the {format_count(len(sources), 'source')} of {kind} {printable(name)}"
        return TrafficRef(label, sources, None, began, ended, _totals_of(record) if record else None)

    @staticmethod
    def _end_of(record: EpisodeRecord) -> int:
        return parse_time(record.ended) if isinstance(record, EpisodeEnd) else LATEST_TIME


def _totals_of(record: EpisodeRecord) -> Totals | None:
    seconds, bits = record.seconds_so_far, record.bits_per_second
    if not seconds or not record.packets_per_second:
        return None
    return Totals(seconds, record.packets_per_second * seconds, bits and bits * seconds / 8)
