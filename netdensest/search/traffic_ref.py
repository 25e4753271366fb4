"""Resolves the arguments of `search` and `compare`: a capture, an episode, a pattern, or a time in the archive."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property

import msgspec
import numpy as np

from netdensest.capture.batch import LATEST_TIME
from netdensest.errors import UsageError
from netdensest.history.archive.conversation_format import (
    BlockNotes,
    StoredConversations,
    encode_conversations,
)
from netdensest.history.archive.view import ArchiveView
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.period import Totals
from netdensest.query.ranges import asked_range
from netdensest.query.sums import COLUMN_OF, Sums
from netdensest.query.traffic import BY_SOURCES, Aspect, TrafficRef, stored_traffic, summary_of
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
        memory: Callable[[], Memory],
        store: Callable[[], AbstractContextManager[EpisodeStore]],
    ) -> None:
        """`memory` and `store` are called only when needed, so captures can be read without a state folder."""
        self.settings, self._open_memory, self._open_store = settings, memory, store
        # This gives names to the traffic. It is the real memory once that is open.
        self.names = Memory(ArchiveView.empty(), settings)

    @cached_property
    def memory(self) -> Memory:
        """The memory of the state folder. Its first use gives `settings` the prefix lengths of its blocks."""
        self.names = self._open_memory()
        grouping = self.names.view.grouping
        self.settings = msgspec.structs.replace(
            self.settings, prefix_v4=grouping.ipv4_length, prefix_v6=grouping.ipv6_length
        )
        return self.names

    def episode(self, text: str) -> EpisodeRecord | None:
        """Returns the record of the episode that `text` refers to, if it refers to one."""
        if not text.startswith("episode:") or os.path.exists(text):
            return None
        with self._open_store() as store:
            return store.episode(query.episode_number(text.removeprefix("episode:"))).record

    def read(
        self, text: str, since: str | None = None, until: str | None = None, aspect: Aspect = BY_SOURCES
    ) -> TrafficRef:
        """Returns the traffic that `text` refers to. `since` and `until` select a part of a capture."""
        kind, _, name = text.partition(":")
        is_stored = kind in ("episode", "pattern") and not os.path.exists(text)
        if not is_stored and not is_time(text):
            return self._read_capture(text, since, until, aspect)
        if since or until:
            raise UsageError("--from and --to select a part of a capture; leave them out")
        if not is_stored:
            return stored_traffic(self.memory, *asked_range(self.memory.view, text), aspect)
        record = self.episode(text)
        if not aspect.is_by_sources and not record:
            raise UsageError(
                "a pattern has only the packets of its sources; use a time, an episode or a capture"
            )
        began, ended = (parse_time(record.began), self._end_of(record)) if record else (0, 0)
        if not aspect.is_by_sources:
            whole = stored_traffic(self.memory, began, min(ended, self.memory.view.now), aspect)
            return replace(whole, label=f"all traffic during episode {name}, {whole.label}")
        with self._open_store() as store:
            sources = query.from_store(kind, name, store, self.settings)
        label = f"the {format_count(len(sources), 'source')} of {kind} {printable(name)}"
        return TrafficRef(label, sources, None, began, ended, _totals_of(record) if record else None)

    def _read_capture(self, path: str, since: str | None, until: str | None, aspect: Aspect) -> TrafficRef:
        sources, totals, sample = query.from_capture(
            path, since, until, self.settings, with_conversations=not aspect.is_by_sources
        )
        label = f"{printable(path)}, {format_count(sources.packets, 'packet')}"
        if aspect.is_by_sources:
            return TrafficRef(label, sources, totals=totals)
        stored = StoredConversations([encode_conversations(sample, BlockNotes())])
        rows = ConversationChunk(stored, np.zeros(1, int), self.names.database).selected(aspect.selection)
        totals = Totals(
            totals.seconds, float(rows["packets"].sum()), totals.bytes and float(rows["bytes"].sum())
        )
        sums = Sums.of(self.names, rows, aspect.by, len(stored)).named(self.names, COLUMN_OF[aspect.order])
        return TrafficRef(label, sources, summary_of(sums, totals, aspect.order), totals=totals, sums=sums)

    @staticmethod
    def _end_of(record: EpisodeRecord) -> int:
        return parse_time(record.ended) if isinstance(record, EpisodeEnd) else LATEST_TIME


def _totals_of(record: EpisodeRecord) -> Totals | None:
    seconds, bits = record.seconds_so_far, record.bits_per_second
    if not seconds or not record.packets_per_second:
        return None
    return Totals(seconds, record.packets_per_second * seconds, bits and bits * seconds / 8)
