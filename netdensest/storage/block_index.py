"""Finds the blocks of a watch on disk, so that a question about the past loads only those that it needs."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from netdensest.detect.constants import SCALE_TICKS
from netdensest.history.archive.block_archive import roll_up_widths, tier_scales
from netdensest.history.archive.tier import BlockHead, StoredBlock
from netdensest.history.archive.view import ArchiveView
from netdensest.storage.block_format import Contents, decode_block
from netdensest.storage.blocks import FOLDER, block_files, read_block_file


class BlockIndex:
    """The heads and places of the blocks in a watch's folder. A daemon may be writing to it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Path, tuple[int, Contents]] = {}  # with the size at which each was read

    def view(self, remember: int) -> ArchiveView:
        """Return a view of the blocks that have the prefix lengths of the latest. Only changed files are read again."""
        self._refresh()
        places = [(path, *span) for path, (_, contents) in self._files.items() for span in contents.spans]
        heads = np.frombuffer(b"".join(each.heads.tobytes() for _, each in self._files.values()), BlockHead)
        if not places:
            return ArchiveView(heads, lambda _: None, [], remember)
        latest = heads[heads["serial"].argmax()]
        kept = np.flatnonzero(
            (heads["prefix_v4"] == latest["prefix_v4"]) & (heads["prefix_v6"] == latest["prefix_v6"])
        )
        tick = int(latest["tick"])
        widths = roll_up_widths(tick, SCALE_TICKS)
        tier_widths = [[tick, *widths][scale] for scale in tier_scales(tick, widths)]
        return ArchiveView(
            heads[kept], lambda index: _read_block(*places[kept[index]]), tier_widths, remember
        )

    def _refresh(self) -> None:
        known, files = self._files, {}
        for path in block_files(self.folder / FOLDER):
            with suppress(FileNotFoundError):
                size = path.stat().st_size
                is_unchanged = path in known and known[path][0] == size
                files[path] = known[path] if is_unchanged else (size, read_block_file(path)[1])
        self._files = files


def _read_block(path: Path, start: int, end: int) -> StoredBlock | None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return None
    try:
        data = os.pread(descriptor, end - start, start)
    finally:
        os.close(descriptor)
    return decode_block(data) if len(data) == end - start else None
