"""Alerts that have not been delivered yet: a file each in the folder `outbox`.

"netdensest letter 1 CRC\\n"    the format's version, and the CRC-32 of the rest in hexadecimal
the `Letter` as JSON
"""

import logging
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

import msgspec

from netdensest.records import AnyEpisodeRecord
from netdensest.storage.ownership import aside_name, private

log = logging.getLogger(__name__)

FOLDER = "outbox"


class Letter(msgspec.Struct):
    written: int  # by the machine's clock; no two are the same
    destination: str  # its kind and a hash of its URL
    record: AnyEpisodeRecord
    instance: str
    link: str | None  # to the page
    is_replay: bool


class Outbox:
    """Without a folder, or without room in it, letters last as long as the process."""

    def __init__(self, state_dir: Path | None) -> None:
        self._folder = state_dir and state_dir / FOLDER

    def read(self) -> list[Letter]:
        letters = []
        for path in sorted(self._folder.glob("*.letter")) if self._folder else []:
            try:
                parts = re.fullmatch(rb"netdensest letter 1 ([0-9a-f]{8})\n(.*)", path.read_bytes())
                if not parts or int(parts[1], 16) != zlib.crc32(parts[2]):
                    raise ValueError("it is damaged, or from a later release")
                letters.append(msgspec.json.decode(parts[2], type=Letter))
            except (OSError, ValueError) as error:
                with suppress(OSError):
                    log.warning("an alert is set aside as %s: %s", path.rename(aside_name(path)), error)
        return letters

    def add(self, letter: Letter) -> None:
        if not self._folder:
            return
        body = msgspec.json.encode(letter)
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with open(self._path(self._folder, letter), "wb", opener=private) as file:
                file.write(b"netdensest letter 1 %08x\n%s" % (zlib.crc32(body), body))
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            self.remove(letter)

    def remove(self, letter: Letter) -> None:
        if self._folder:
            with suppress(OSError):
                self._path(self._folder, letter).unlink()

    @staticmethod
    def _path(folder: Path, letter: Letter) -> Path:
        return folder / f"{letter.written:020}.letter"
