"""Divides `memory_limit` among the things that grow. The process stays below that limit plus `BASE_BYTES`."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from netdensest.errors import UsageError
from netdensest.settings import Settings
from netdensest.settings.units import Automatic, Size
from netdensest.settings.watches import MAX_WATCHES

MIB = 1 << 20
BASE_BYTES = 300 * MIB  # for Python, the kernels and the input's buffers
SPARE_BASE_BYTES = 96 * MIB  # the part of the base that those leave, which is divided with the limit
MIN_LIMIT = 16 * MIB
USABLE_SHARE = 0.75  # of the host's or the cgroup's memory, for the default limit and the base together
FIXED_WATCH_BYTES = 650 << 10  # that a watch takes, however little it is given
MIN_WATCH_BYTES = 816 << 10  # with less, a watch could not work
FULL_TABLE_BYTES = 96 * MIB  # the most that a lone watch's baselines, buffers and timeline take
FULL_WINDOW_ROWS = 4096  # the sampled headers of a wide window, with those tables
MIN_WINDOW_ROWS = 512  # the same with the smallest tables
INPUT_SAMPLE_BYTES = 9 * MIB  # the sampled headers of the whole input, which are kept if there are watches
WINDOW_SOURCE_BYTES = 600  # for each source of a window, in the latest windows and while they are worked on
# Those bytes also have room for so many packets or flow records that wait to be sorted into watches.
BUFFERED_ENTRIES_PER_SOURCE = 5
MAX_BUFFERED_ENTRIES = 1 << 20  # with more, the fixed cost of sorting is already small
SIGNATURE_SOURCE_BYTES = 16
MAX_TOTAL_TABLES = 2  # all watches together may have so many times the tables of a lone one
# The largest shares of the memory. The history gets all that the others do not use.
TABLE_SHARE, WINDOW_SHARE, ARCHIVE_SHARE, SIGNATURE_SHARE = 0.3, 0.35, 0.2, 0.06
INPUT_ARCHIVE_SHARE = 0.1
INPUT_BLOCK_PARTS = 32  # about so many wait in the whole input's unfinished blocks


@dataclass(frozen=True)
class MemoryBudget:
    """What each part may take under a limit, with so many watches."""

    limit: int
    watches: int = 1

    @property
    def max_watches(self) -> int:
        return min((self.limit + SPARE_BASE_BYTES) // MIN_WATCH_BYTES, MAX_WATCHES)

    @property
    def even_share(self) -> float:
        """The size of each watch's tables as a share of a lone one's, if the limit is ample."""
        return min(MAX_TOTAL_TABLES / self.watches, 1)

    @property
    def table_share(self) -> float:
        """The same under this limit."""
        return min(self.even_share, TABLE_SHARE * self._divisible / self.watches / FULL_TABLE_BYTES)

    @property
    def window_sources(self) -> int:
        """The most sources in one window of each watch together. Larger windows are sampled."""
        return int(WINDOW_SHARE * self._divisible / WINDOW_SOURCE_BYTES)

    @property
    def window_rows(self) -> int:
        """The most sampled headers that one wide window of a watch may keep."""
        return max(int(FULL_WINDOW_ROWS * self.table_share), MIN_WINDOW_ROWS)

    @property
    def buffered_entries(self) -> int:
        """The most packets or flow records that wait to be sorted into watches."""
        return min(BUFFERED_ENTRIES_PER_SOURCE * self.window_sources, MAX_BUFFERED_ENTRIES)

    @property
    def is_tight(self) -> bool:
        """Whether the limit leaves the tables less than they would take."""
        return self.table_share < self.even_share

    @property
    def archive_bytes(self) -> int:
        """For each watch's blocks. If they take more, fewer of them are kept in memory."""
        return int(ARCHIVE_SHARE * self._divisible / self.watches)

    @property
    def input_archive_bytes(self) -> int:
        """For the blocks of the whole input beside those of the watches, if no state folder holds them."""
        return int(INPUT_ARCHIVE_SHARE * self._divisible)

    @property
    def input_block_sources(self) -> int:
        """The most sources in a part of one of those blocks."""
        return max(self.window_sources // INPUT_BLOCK_PARTS, MIN_WINDOW_ROWS)

    @property
    def signature_sources(self) -> int:
        """In the past episodes that new ones are compared with."""
        return int(SIGNATURE_SHARE * self._divisible / SIGNATURE_SOURCE_BYTES)

    def history_bytes(self, window_sources: int, archive_bytes: int) -> int:
        """Return what is left for all histories, while the windows and the archives are of this size."""
        tables = self.table_share * self.watches * FULL_TABLE_BYTES
        others = tables + window_sources * WINDOW_SOURCE_BYTES + archive_bytes
        return int(min(max((1 - SIGNATURE_SHARE) * self._divisible - others, 0), self.limit))

    @property
    def _divisible(self) -> int:
        fixed = self.watches * FIXED_WATCH_BYTES + INPUT_SAMPLE_BYTES * (self.watches > 1)
        return max(self.limit + SPARE_BASE_BYTES - fixed, MIB)


def with_fitting_limit(settings: Settings) -> Settings:
    """Lower an automatic limit to fit this host, or raise a UsageError if the limit is too small for the watches."""
    limit, watches = int(settings.memory_limit), len(settings.watches)
    if isinstance(settings.memory_limit, Automatic):
        limit = max(min(limit, (int(USABLE_SHARE * available_memory()) - BASE_BYTES) // MIB * MIB), MIN_LIMIT)
    if watches > MemoryBudget(limit).max_watches:
        needed = math.ceil((watches * MIN_WATCH_BYTES - SPARE_BASE_BYTES) / MIB)
        origin = ", which is what fits this host," if limit < settings.memory_limit else ""
        raise UsageError(
            f"memory_limit {Size(limit)}{origin} is too small for {watches:,} watches; {needed}MiB would do"
        )
    return msgspec.structs.replace(settings, memory_limit=type(settings.memory_limit)(limit))


def available_memory(
    cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int:
    """Return the host's memory, or the lowest limit of this process's cgroup and its parents (see cgroups(7))."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        for _, controllers, group in (line.split(":", 2) for line in membership.read_text().splitlines()):
            names = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}.get(
                controllers, ()
            )
            own = Path(group.lstrip("/"))
            for path in (
                cgroups / controllers / folder / name for folder in (own, *own.parents) for name in names
            ):
                with suppress(OSError, ValueError):  # "max" is no limit
                    limits.append(int(path.read_text()))
    return min(limits)
