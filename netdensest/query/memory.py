"""Reads the conversations in the blocks of one watch or of the whole input, and names them by their patterns."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.episodes.signatures import Signature
from netdensest.errors import UsageError
from netdensest.history.archive.conversation_filter import EVERYTHING, ConversationFilter, NamedTraffic
from netdensest.history.archive.conversation_format import StoredConversations
from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.view import BLOCKS_AT_ONCE, ArchiveView
from netdensest.kernels.numbering import fast_isin
from netdensest.records import EpisodeRecord
from netdensest.settings import Settings
from netdensest.settings.watches import Watch
from netdensest.storage.address_databases import ASNS, COUNTRIES, AddressDatabase, DatabaseKind
from netdensest.windows.counts import keys_of

T = TypeVar("T")

BLOCKS_PER_CHUNK = 32  # whose conversations are decoded together, which bounds the memory
MAX_THREADS = 4
# Summaries are merged once they have so many times the keys of the first, which bounds the memory.
MAX_UNMERGED_KEYS_FACTOR = 4
# The columns that come from an MMDB file: its kind, and how the columns of the address begin.
LOOKED_UP_COLUMNS = {
    "source_asn": (ASNS, ""),
    "target_asn": (ASNS, "to_"),
    "source_country": (COUNTRIES, ""),
    "target_country": (COUNTRIES, "to_"),
}


class ConversationChunk:
    """Some of the conversations of a few blocks, as columns. The column "block" has their indices in the view."""

    def __init__(
        self,
        stored: StoredConversations,
        blocks: np.ndarray,
        database: Callable[[DatabaseKind], AddressDatabase],
        positions: np.ndarray | None = None,
    ) -> None:
        """`positions` are those of its rows among the `stored` ones, or None for all."""
        self.stored, self.blocks, self._database, self._positions = stored, blocks, database, positions
        self.columns: dict[str, np.ndarray] = {}  # a caller may replace some

    def __len__(self) -> int:
        return len(self.stored if self._positions is None else self._positions)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in LOOKED_UP_COLUMNS:
            kind, prefix = LOOKED_UP_COLUMNS[name]
            return self._database(kind).codes(self[f"{prefix}high"], self[f"{prefix}low"])
        if name not in self.columns:
            column = np.arange(len(self.stored)) if name == "position" else self.stored[name]
            column = column if self._positions is None else column[self._positions]
            self.columns[name] = self.blocks[column] if name == "block" else column
        return self.columns[name]

    def where(self, mask: np.ndarray) -> "ConversationChunk":
        indices = np.flatnonzero(mask)
        positions = indices if self._positions is None else self._positions[indices]
        return ConversationChunk(self.stored, self.blocks, self._database, positions)

    def selected(self, selection: ConversationFilter) -> "ConversationChunk":
        return self.where(selection.matches(self)) if selection else self


@dataclass
class Memory:
    """The blocks that a question is about, with the episodes, patterns and databases that go with them."""

    view: ArchiveView
    settings: Settings
    watch: Watch | None = None  # None for the whole input
    episodes: Callable[[], Sequence[EpisodeRecord]] = list
    selections: Sequence[NamedTraffic] = ()
    patterns: Sequence[Signature] = ()
    is_in_daemon: bool = False  # a question then takes one thread, and maps no file that may be overwritten
    # These come from the blocks that have been read.
    watch_names: dict[int, tuple[str, ...]] = field(default_factory=dict)
    _databases: dict[DatabaseKind, AddressDatabase] = field(default_factory=dict)

    def scan(
        self,
        blocks: np.ndarray,
        work: Callable[[ConversationChunk], T],
        selection: ConversationFilter = EVERYTHING,
    ) -> Iterator[T]:
        """Yield, in order, what `work` makes of each chunk of the selected conversations in these blocks."""

        def run(indices: np.ndarray) -> T:
            found = self.view.details(indices)
            stored = StoredConversations(list(found.values()))
            return work(
                ConversationChunk(stored, np.array(list(found), int), self.database).selected(selection)
            )

        blocks = blocks[self.view.heads["has_conversations"][blocks] > 0]
        return self.map(
            run, [blocks[at : at + BLOCKS_PER_CHUNK] for at in range(0, len(blocks), BLOCKS_PER_CHUNK)]
        )

    def map(self, work: Callable[[np.ndarray], T], parts: Sequence[np.ndarray]) -> Iterator[T]:
        """Yield the result for each part in order. Other threads work on the next few."""
        threads = min(MAX_THREADS, os.cpu_count() or 1)
        if self.is_in_daemon or len(parts) < 2:
            yield from map(work, parts)
            return
        with ThreadPoolExecutor(threads) as pool:
            waiting = deque[Future[T]]()
            for part in parts:
                waiting.append(pool.submit(work, part))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            yield from (each.result() for each in waiting)

    def mixture(self, blocks: np.ndarray) -> BlockSummary | None:
        """Return the summary of these blocks together. Unlike the view's `mixture`, it takes any number of them."""

        def merged(parts: list[BlockSummary]) -> BlockSummary:
            return BlockSummary.merged(parts, [each.counts.sum() for each in parts])

        parts, groups = list[BlockSummary](), np.array_split(blocks, len(blocks) // BLOCKS_AT_ONCE + 1)
        for part in filter(None, self.map(self.view.mixture, groups)):
            parts.append(part)
            if sum(len(each.keys) for each in parts) > MAX_UNMERGED_KEYS_FACTOR * len(parts[0].keys):
                parts = [merged(parts)]
        return merged(parts) if len(parts) > 1 else next(iter(parts), None)

    def has_database(self, kind: DatabaseKind) -> bool:
        return bool(getattr(self.settings, kind.setting))

    def database(self, kind: DatabaseKind) -> AddressDatabase:
        if not self.has_database(kind):
            flag = kind.setting.replace("_", "-")
            raise UsageError(f"{kind.contents} come from an MMDB file; name one with --{flag} {kind.example}")
        if kind not in self._databases:
            opened = AddressDatabase(getattr(self.settings, kind.setting), kind, in_memory=self.is_in_daemon)
            self._databases.setdefault(kind, opened)
        return self._databases[kind]

    @cached_property
    def names(self) -> list[str | None]:
        """None, and then the name of each pattern. Those with more criteria come first, and those of sources last."""
        return [None, *(each.name for each in self._by_detail), *(each.name for each in self.patterns)]

    def name_numbers(self, rows: ConversationChunk) -> np.ndarray:
        """Return for each conversation the index in `names` of the first pattern that it belongs to."""
        numbers = np.zeros(len(rows), np.uint8)
        masks = [each.selection.matches(rows) for each in self._by_detail]
        if self.patterns and len(rows):
            keys = keys_of(self.view.grouping(Batch(numbers, rows["high"], rows["low"])))
            masks += [fast_isin(keys, pattern.sources.keys) for pattern in self.patterns]
        for number, mask in reversed(list(enumerate(masks, 1))):
            numbers[mask] = number
        return numbers

    @cached_property
    def _by_detail(self) -> list[NamedTraffic]:
        return sorted(self.selections, key=lambda each: -each.selection.criteria)
