"""Stores the archive of blocks, in files in the folder `memory` that are only appended to, and deleted whole.

`block_format.py` describes a file.
"""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from netdensest.history.archive.block_archive import BlockArchive
from netdensest.history.archive.tier import StoredBlock
from netdensest.settings.units import format_count, rfc3339
from netdensest.storage.block_format import FILE_HEADER, VERSION, Contents, decode_block, encode_block, scan
from netdensest.storage.block_lists import delete_needless_lists, entries_of, write_list
from netdensest.storage.losses import report_loss
from netdensest.storage.ownership import make_folder

log = logging.getLogger(__name__)

FOLDER = "memory"
BLOCKS_PER_FILE = 64  # a file spans at most so many block widths
MIN_FILES_PER_RETENTION = 16  # a file is deleted whole, so it may span only this part of `remember`


@dataclass
class _File:
    path: Path
    tier: int
    first: int  # the start of its first block, in nanoseconds; 0 for a file of an earlier run
    end: int  # the latest end of any of its blocks


class BlockFiles:
    """Reads and writes the block files of one watch. `failures` counts the blocks that could not be written."""

    def __init__(self, state_dir: Path) -> None:
        self.failures = 0
        self._folder = state_dir / FOLDER
        self._files: list[_File] = []
        self._current: dict[int, _File] = {}  # the file that each tier appends to; each run begins new ones
        self._failing = False

    def read(self) -> Iterator[StoredBlock]:
        """Yield every intact block, and note its file for later expiry. This is safe while another process writes."""
        for path in block_files(self._folder):
            data, contents = read_block_file(path)
            heads, spans = contents.heads, contents.spans
            if spans:
                write_list(path, len(data), entries_of(contents))
                self._files.append(_File(path, int(heads["tier"][0]), 0, int(heads["end"].max())))
            yield from (decode_block(data, start) for start, _ in spans)

    def listing(self) -> list[tuple[str, int, int]]:
        """Return the name, the tier and the latest end of each file, for `report_missing` in a later run."""
        return [(file.path.name, file.tier, file.end) for file in self._files]

    def report_missing(self, listing: Sequence[tuple[str, int, int]], archive: BlockArchive) -> None:
        """Report the files of an earlier listing that are gone or cut short, although they have not expired."""
        ends = {file.path.name: file.end for file in self._files}
        if lost := [end for name, tier, end in listing if ends.get(name, 0) < end >= archive.expiry(tier)]:
            report_loss(
                "memory",
                f"blocks are missing from {format_count(len(lost), 'file')} in {self._folder}, the latest of "
                f"{rfc3339(max(lost))}; the {len(ends):,} files that are there are used",
            )

    def write(self, archive: BlockArchive) -> None:
        """Append the archive's unsaved blocks, and delete expired files. An I/O error is logged, not raised."""
        entries, archive.unsaved = archive.unsaved or [], []
        for entry in entries:
            try:
                self._append(entry, archive)
            except OSError as error:
                if not self._failing:
                    log.error(
                        "cannot add to the memory in %s: %s; free some space there",
                        self._folder,
                        error.strerror,
                    )
                self.failures, self._failing = self.failures + 1, True
            else:
                self._failing = False

    def _append(self, entry: StoredBlock, archive: BlockArchive) -> None:
        tier, start, end = (int(entry.head[field]) for field in ("tier", "start", "end"))
        span = min(
            BLOCKS_PER_FILE * archive.tiers[tier].width, archive.settings.remember // MIN_FILES_PER_RETENTION
        )
        self._delete_old(tier, archive.expiry(tier))
        file, data = self._current.get(tier), encode_block(entry)
        if not file or not 0 <= start - file.first <= span:
            make_folder(self._folder)
            if file:
                finished, contents = read_block_file(file.path)
                write_list(file.path, len(finished), entries_of(contents))
            file = _File(self._folder / f"{int(entry.head['serial']):012}.blocks", tier, start, end)
        descriptor = os.open(file.path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        with open(descriptor, "ab") as stream:
            stream.write(data if stream.tell() else FILE_HEADER + data)
        if file is not self._current.get(tier):
            self._files.append(file)
        file.end, self._current[tier] = max(file.end, end), file

    def _delete_old(self, tier: int, expiry: int) -> None:
        for file in [file for file in self._files if file.tier == tier and file.end < expiry]:
            self._files.remove(file)
            if file is self._current.get(tier):
                del self._current[tier]
            with suppress(OSError):
                file.path.unlink()
            delete_needless_lists(self._folder)


def block_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.blocks"))


def read_block_file(path: Path) -> tuple[bytes, Contents]:
    """Return a file's bytes and its intact blocks, and warn if there are others."""
    try:
        data = path.read_bytes()
    except OSError as error:
        if not isinstance(error, FileNotFoundError):  # that one has just expired
            report_loss(
                "memory", f"{path} is left out, as it cannot be read: {error.strerror}; check its owner"
            )
        data = b""
    contents = scan(data)
    if contents.version > VERSION and not contents.spans:
        report_loss("memory", f"{path} has format {contents.version}, from a later release, and is left out")
    elif contents.damaged_places:
        places = format_count(contents.damaged_places, "place")
        report_loss("memory", f"{path} is damaged in {places}; its other blocks are used")
    return data, contents
