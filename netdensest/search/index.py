"""The index folder: one entry a capture file, holding its windows.

An entry is a line of JSON (`version`, `start`, `chunks`, `size`) padded to 256 bytes, and then each
chunk's four arrays in .npy format, each at a multiple of 64 bytes. Its name is a hash of the file's path
and of the settings that shape windows; `stamp`, the file's size and time of change, tells if it is stale.
"""

import hashlib
import json
import os
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from netdensest.errors import UsageError
from netdensest.search.chunks import Chunk, WindowHead
from netdensest.settings import Settings

VERSION = 1
# A `WindowHead` with the names that an entry stores, which must stay even if those in memory change.
STORED_HEAD = np.dtype([(name, "<i8") for name in ("tick", "start", "end", "packets", "first", "last")])
HEADER_BYTES = 256  # the line of JSON, padded
ALIGNMENT_BYTES = 64  # of each array, so that it can be mapped
PARTIAL_PREFIX = ".partial-"  # starts the name of an entry that is being written
ABANDONED_AFTER_SECONDS = 600  # a partial entry untouched for this long was left by a killed search
# The settings that determine a file's windows, and so belong to an entry's name.
WINDOW_SETTINGS = "tunnels", "prefix_v4", "prefix_v6", "keep", "ignore", "window", "min_packets", "grace"
# These do too, but they are in the name only where they are not the default.
RARE_SETTINGS = "tunnel_ports", "timezone", "direction", "exporters", "exporter_rates", "sample_rate"


class IndexEntry:
    """The index file of one capture under given settings. It may be missing or stale."""

    def __init__(self, folder: str, capture: str, settings: Settings) -> None:
        identity = [os.path.realpath(capture), *(str(getattr(settings, name)) for name in WINDOW_SETTINGS)]
        identity += [
            f"{name}={getattr(settings, name)}"
            for name in RARE_SETTINGS
            if getattr(settings, name) != getattr(Settings(), name)
        ]
        self.path = Path(folder, hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32] + ".windows")
        status = os.stat(capture)
        self._stamp = [status.st_size, status.st_mtime_ns]
        self._header = self._read_header()

    @property
    def start(self) -> int | None:
        """The time of the capture's first packet; None unless the entry is whole and up to date."""
        return self._header.get("start")

    def read(self) -> Iterator[Chunk]:
        """Yields the stored chunks. Their arrays are memory-mapped, so only the parts that a search uses are read."""
        with self.path.open("rb") as file:
            file.seek(HEADER_BYTES)
            for _ in range(self._header["chunks"]):
                arrays = []
                for _ in Chunk._fields:
                    npy.read_magic(file)
                    shape, _, dtype = npy.read_array_header_1_0(file)
                    offset = file.tell()
                    arrays.append(np.asarray(np.memmap(file, dtype, "c", offset, shape)))
                    file.seek(_aligned(offset + arrays[-1].nbytes))
                yield Chunk(arrays[0].view(WindowHead), *arrays[1:])

    def write_through(self, chunks: Iterable[Chunk], start: int) -> Iterator[Chunk]:
        """Yields the chunks while writing them. The entry appears, atomically, only after the last one."""
        handle, partial = tempfile.mkstemp(dir=self.path.parent, prefix=PARTIAL_PREFIX)
        try:
            with open(handle, "wb") as file:
                count = 0
                file.seek(HEADER_BYTES)
                for chunk in chunks:
                    for array in (chunk.heads.view(STORED_HEAD), *chunk[1:]):
                        file.seek(_aligned(file.tell()))
                        npy.write_array(file, array, version=(1, 0))
                    count += 1
                    yield chunk
                header = {
                    "version": VERSION,
                    "stamp": self._stamp,
                    "start": start,
                    "chunks": count,
                    "size": file.tell(),
                }
                file.seek(0)
                file.write(json.dumps(header).encode().ljust(HEADER_BYTES - 1) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
        finally:
            Path(partial).unlink(missing_ok=True)

    def is_readable(self) -> bool:
        """Whether the entry is up to date, and all its arrays are where they should be."""
        try:
            return self.start is not None and all(len(c.heads) == len(c.sketches) for c in self.read())
        except (ValueError, TypeError, SyntaxError, TokenError):  # all of which numpy raises for a bad header
            return False

    def _read_header(self) -> dict[str, Any]:
        """Returns the entry's line of JSON, or {} if the entry is missing, truncated or stale."""
        try:
            with self.path.open("rb") as file:
                header = json.loads(file.read(HEADER_BYTES))
            expected = {"version": VERSION, "stamp": self._stamp, "size": self.path.stat().st_size}
            is_current = all(header[key] == value for key, value in expected.items())
        except (OSError, ValueError, KeyError, TypeError):
            return {}
        return header if is_current else {}


def prepare_folder(folder: Path, archive: Sequence[str]) -> None:
    """Creates the index folder, and removes the partial entries that killed searches left in it."""
    if any(folder.resolve().is_relative_to(Path(path).resolve()) for path in archive):
        raise UsageError(
            "the index folder lies inside the archive, which is never written to; put it elsewhere"
        )
    if folder.is_file():
        raise UsageError(f"--index takes a folder, and {folder} is a file")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for partial in folder.glob(f"{PARTIAL_PREFIX}*"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > ABANDONED_AFTER_SECONDS:
                partial.unlink()


def _aligned(offset: int) -> int:
    return offset + -offset % ALIGNMENT_BYTES
