"""A view shows stored blocks as one sequence, with each stretch of time at the finest scale that holds it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.summary import BlockSummary
from netdensest.history.archive.tier import BlockHead, StoredBlock
from netdensest.settings.units import SECOND
from netdensest.windows.prefixes import Grouping

BLOCKS_AT_ONCE = 256  # that are loaded to be measured or added up, which bounds the memory


class ArchiveView:
    """Blocks in order of time, addressed by their index in `heads`. Their contents are loaded on demand."""

    def __init__(
        self,
        heads: np.ndarray,
        load: Callable[[int], StoredBlock | None],
        widths: Sequence[int],
        remember: int,
        load_details: Callable[[int], bytes | None] | None = None,
    ) -> None:
        """`heads` are those of all tiers, whose blocks have these `widths`.

        `load` returns the block at an index of them, or None if it has expired since. `load_details` is a quicker
        way to its conversations alone.
        """
        self.widths, self.remember, self._load = widths, remember, load
        # This is called before blocks are read. A server uses it to slow a question down or to end it.
        self.before_reading: Callable[[], None] = lambda: None
        self._load_details = load_details or (lambda index: block.details if (block := load(index)) else None)
        is_new = heads["has_conversations"] > 0
        new, old = (_finest(heads, np.flatnonzero(mask), widths) for mask in (is_new, ~is_new))
        starts = heads["start"].copy()
        if len(new) and len(old):
            # The block that was open at an upgrade has a part in each format, and both are needed.
            starts[new] = np.maximum(starts[new], heads["observed_since"][new])
            new = new[starts[new].argsort()]
            middles = starts[old] // 2 + heads["end"][old] // 2
            holders = starts[new].searchsorted(middles) - 1
            old = old[(holders < 0) | (heads["end"][new][holders] < middles)]
        chosen = np.append(old, new)
        self._indices = chosen[np.argsort(starts[chosen], kind="stable")]
        self.heads = heads.take(self._indices)
        self.heads["start"] = starts[self._indices]
        latest = heads[heads["serial"].argmax()] if len(heads) else np.zeros((), BlockHead)
        self.grouping = Grouping(int(latest["prefix_v4"]), int(latest["prefix_v6"]))
        # Blocks from a clock that jumped far ahead and came back are kept, but do not count as the present.
        self.present = self.heads[: np.searchsorted(self.heads["start"], int(latest["end"]) + remember)]

    @classmethod
    def empty(cls) -> "ArchiveView":
        return cls(np.empty(0, BlockHead), lambda _: None, [], 0)

    @classmethod
    def of(cls, archive: BlockArchive) -> "ArchiveView":
        """Return a view of what an archive holds in memory. Another thread may go on adding to it."""
        with archive.lock:
            rows = np.concatenate([tier.live() for tier in archive.tiers])
            heads = np.concatenate([tier.heads[tier.live()] for tier in archive.tiers])

        def load(index: int) -> StoredBlock | None:
            tier, serial = archive.tiers[heads["tier"][index]], heads["serial"][index]
            with archive.lock:
                serials = tier.heads["serial"]
                is_in_place = rows[index] < len(serials) and serials[rows[index]] == serial
                found = [rows[index]] if is_in_place else np.flatnonzero(serials == serial)
                return tier.block(found[0]) if len(found) else None

        return cls(heads, load, [tier.width for tier in archive.tiers], archive.settings.remember)

    @property
    def first(self) -> int:
        """The start of the earliest block."""
        return int(self.heads["start"][0])

    @property
    def now(self) -> int:
        """The end of the latest block of the present."""
        return int(self.present["end"].max())

    @cached_property
    def observed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time that each block stands for, with the silence before it: its start, its end and its seconds."""
        heads = self.heads
        sinces = np.where(heads["counted_packets"] > 0, heads["observed_since"], heads["start"])
        ends = heads["end"].copy()
        return sinces, ends, np.maximum(ends - sinces - heads["unobserved"], 1) / SECOND

    def between(self, since: int, until: int) -> np.ndarray:
        """Return the indices of the blocks that overlap a range of time."""
        return np.flatnonzero((self.heads["end"] > since) & (self.heads["start"] < until))

    def within(self, since: int, until: int) -> "ArchiveView":
        """Return a view of only the blocks that overlap a range of time."""
        kept = self.between(since, until)
        indices = self._indices[kept]
        return ArchiveView(
            self.heads[kept],
            lambda index: self._load(indices[index]),
            self.widths,
            self.remember,
            lambda index: self._load_details(indices[index]),
        )

    def blocks(self, indices: np.ndarray) -> Iterator[tuple[int, StoredBlock]]:
        """Yield each of these indices with its block, unless that has expired since the view was made."""
        for index in indices.tolist():
            self.before_reading()
            if block := self._load(self._indices.item(index)):
                yield index, block

    def details(self, indices: np.ndarray) -> dict[int, bytes]:
        """Return the conversations or top talkers of these blocks by index, for those that still have any."""
        self.before_reading()
        found = {index: self._load_details(self._indices.item(index)) for index in indices.tolist()}
        return {index: details for index, details in found.items() if details}

    def mixture(self, indices: np.ndarray) -> BlockSummary | None:
        """Return the sources of a few blocks together, with counts in packets, or None if there are no blocks."""
        blocks = [block for _, block in self.blocks(indices)]
        packets = [int(block.head["packets"]) for block in blocks]
        return BlockSummary.merged([block.summary for block in blocks], packets) if blocks else None


def _finest(heads: np.ndarray, among: np.ndarray, widths: Sequence[int]) -> np.ndarray:
    """Choose blocks from fine to coarse. One replaces the finer ones within its time if they hold fewer packets."""
    chosen, ends, tiers = np.empty(0, np.int64), heads["end"], heads["tier"][among]
    packets = np.where(heads["has_conversations"], heads["counted_packets"], heads["packets"])
    for tier, width in enumerate(widths):
        own = among[tiers == tier]
        own = own[np.argsort(-packets[own], kind="stable")]
        own_slots, fullest = np.unique((ends[own] - 1) // width, return_index=True)
        own, slots = own[fullest], (ends[chosen] - 1) // width
        order = np.argsort(slots)
        before = np.append(0, np.cumsum(packets[chosen][order]))
        first, last = (np.searchsorted(slots[order], own_slots, side) for side in ("left", "right"))
        is_needed = before[last] - before[first] < packets[own]
        chosen = np.append(chosen[~np.isin(slots, own_slots[is_needed])], own[is_needed])
    return chosen
