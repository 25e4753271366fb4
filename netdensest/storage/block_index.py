"""Finds the blocks of a watch on disk, so that a question about the past loads only those that it needs."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from netdensest.detect.constants import SCALE_TICKS
from netdensest.history.archive.block_archive import roll_up_widths, tier_scales
from netdensest.history.archive.view import ArchiveView
from netdensest.storage.block_format import decode_block, details_of, is_one_block
from netdensest.storage.block_lists import Entry, entries_of, read_list
from netdensest.storage.blocks import FOLDER, block_files, read_block_file
from netdensest.storage.losses import report_loss


class BlockIndex:
    """The heads and places of the blocks in a watch's folder. A daemon may be writing to it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Path, tuple[int, bytes]] = {}  # the size at which each was read, and its entries
        self._damaged: set[Path] = set()

    def view(self, remember: int) -> ArchiveView:
        """Return a view of the blocks that have the prefix lengths of the latest. Only changed files are read again."""
        files = self._files = self._read_files()
        paths, entries = list(files), np.frombuffer(b"".join(each for _, each in files.values()), Entry)
        if not len(entries):
            return ArchiveView.empty()
        heads = entries["head"]
        file_ends = np.cumsum([len(each) // Entry.itemsize for _, each in files.values()])
        latest = heads[heads["serial"].argmax()]
        kept = np.flatnonzero(
            (heads["prefix_v4"] == latest["prefix_v4"]) & (heads["prefix_v6"] == latest["prefix_v6"])
        )
        file_of = file_ends.searchsorted(kept, "right")
        begins, ends = entries["begin"][kept], entries["end"][kept]
        tick = int(latest["tick"])
        widths = roll_up_widths(tick, SCALE_TICKS)
        tier_widths = [[tick, *widths][scale] for scale in tier_scales(tick, widths)]

        def read(index: int) -> bytes | None:
            return self._read_block(paths[file_of.item(index)], begins.item(index), ends.item(index))

        return ArchiveView(
            entries.take(kept)["head"],
            lambda index: decode_block(data) if (data := read(index)) else None,
            tier_widths,
            remember,
            lambda index: details_of(data) if (data := read(index)) else None,
        )

    def _read_files(self) -> dict[Path, tuple[int, bytes]]:
        known, files = self._files, {}
        for path in block_files(self.folder / FOLDER):
            with suppress(FileNotFoundError):
                size = path.stat().st_size
                if path in known and known[path][0] == size:
                    files[path] = known[path]
                else:
                    listed = None if path in self._damaged else read_list(path, size)
                    files[path] = size, listed or entries_of(read_block_file(path)[1])
        return files

    def _read_block(self, path: Path, start: int, end: int) -> bytes | None:
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except FileNotFoundError:  # it has just expired
            return None
        try:
            data = os.pread(descriptor, end - start, start)
        finally:
            os.close(descriptor)
        if is_one_block(data):
            return data
        if path not in self._damaged:
            self._damaged.add(path)
            self._files = {each: known for each, known in self._files.items() if each != path}
            report_loss("memory", f"{path} is damaged; its other blocks are used")
        return None
