"""The memory on disk: files in the folder `memory` that are only appended to, and deleted whole.

    "netdensest blocks 1\\n"     the format's version
    then for each block:
      MARK, a CRC-32 of the rest, and the numbers of sources and of names, as little-endian 32-bit integers
      its `Head`; its keys (32 bits), its counts (8 bits) and its `Name`s

A reader that meets damage goes on at the next MARK, so damage costs only the blocks that it touches.
"""

import logging
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netdensest.history.memory.memory import Memory
from netdensest.history.memory.summary import Name
from netdensest.history.memory.tier import Entry, Head
from netdensest.settings.units import counted
from netdensest.storage.ownership import make_folder

log = logging.getLogger(__name__)

FOLDER, VERSION = "memory", 1
HEADING = b"netdensest blocks %d\n" % VERSION
MARK = b"\xb1\x0c\x4b\xe5"
PREAMBLE = struct.Struct("<4sIII")
BLOCKS_A_FILE, FILES_A_SPAN = 64, 16


@dataclass
class _File:
    path: Path
    tier: int
    first: int  # the start of its first block
    end: int  # the latest of any


class BlockFiles:
    def __init__(self, state_dir: Path) -> None:
        self.failures = 0
        self._folder = state_dir / FOLDER
        self._files: list[_File] = []
        self._growing: dict[int, _File] = {}  # by tier; each run begins its own
        self._failing = False

    def read(self) -> Iterator[Entry]:
        """Safe beside a process that writes."""
        for path in sorted(self._folder.glob("*.blocks")):
            try:
                entries = _entries(path.read_bytes(), path)
            except FileNotFoundError:
                continue
            except OSError as error:
                log.warning("%s is left out, as it cannot be read: %s; check its owner", path, error.strerror)
                continue
            if entries:
                heads = np.array([entry.head for entry in entries])
                self._files.append(_File(path, int(heads["tier"][0]), 0, int(heads["end"].max())))
            yield from entries

    def write(self, memory: Memory) -> None:
        """Append what is new, and delete what the memory has let go. Trouble here never stops matching."""
        entries, memory.unsaved = memory.unsaved or [], []
        for entry in entries:
            try:
                self._append(entry, memory)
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

    def _append(self, entry: Entry, memory: Memory) -> None:
        tier, start, end = (int(entry.head[field]) for field in ("tier", "start", "end"))
        span = min(BLOCKS_A_FILE * memory.tiers[tier].width, memory.settings.remember // FILES_A_SPAN)
        self._delete_old(tier, memory.horizon(tier))
        file, data = self._growing.get(tier), _encoded(entry)
        if not file or not 0 <= start - file.first <= span:
            make_folder(self._folder)
            file = _File(self._folder / f"{int(entry.head['serial']):012}.blocks", tier, start, end)
        descriptor = os.open(file.path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        with open(descriptor, "ab") as stream:
            stream.write(data if stream.tell() else HEADING + data)
        if file is not self._growing.get(tier):
            self._files.append(file)
        file.end, self._growing[tier] = max(file.end, end), file

    def _delete_old(self, tier: int, horizon: int) -> None:
        for file in [file for file in self._files if file.tier == tier and file.end < horizon]:
            self._files.remove(file)
            if file is self._growing.get(tier):
                del self._growing[tier]
            with suppress(OSError):
                file.path.unlink()


def _encoded(entry: Entry) -> bytes:
    parts = entry.head, entry.keys.astype("<u4"), entry.counts, entry.names
    body = struct.pack("<II", len(entry.keys), len(entry.names)) + b"".join(part.tobytes() for part in parts)
    return MARK + struct.pack("<I", zlib.crc32(body)) + body


def _entries(data: bytes, path: Path) -> list[Entry]:
    heading = re.match(rb"netdensest blocks (\d+)\n", data)
    entries: list[Entry] = []
    at, damaged = heading.end() if heading else 0, 0
    while at + PREAMBLE.size <= len(data):
        mark, checksum, sources, names = PREAMBLE.unpack_from(data, at)
        head = at + PREAMBLE.size
        counts = head + Head.itemsize + 4 * sources
        end = counts + sources + names * Name.itemsize
        if mark == MARK and end <= len(data) and zlib.crc32(memoryview(data)[at + 8 : end]) == checksum:
            layout = (Head, 1, head), ("<u4", sources, head + Head.itemsize), ("u1", sources, counts)
            heads, keys, packets = (np.frombuffer(data, kind, size, offset) for kind, size, offset in layout)
            entries.append(
                Entry(
                    heads.reshape(()),
                    keys,
                    packets,
                    np.frombuffer(data, Name, names, counts + sources).copy(),
                )
            )
            at = end
            continue
        following = data.find(MARK, at + 1)
        damaged += following >= 0 or end <= len(data)  # a last block that is cut short may be being written
        at = following if following >= 0 else len(data)
    if heading and int(heading[1]) > VERSION and not entries:
        log.warning("%s has format %d, from a later release, and is left out", path, int(heading[1]))
    elif damaged:
        log.warning("%s is damaged in %s; its other blocks are used", path, counted(damaged, "place"))
    return entries
