"""Reads a flow log of any kind from a stream, which may be compressed."""

import shutil
import tempfile
from collections.abc import Callable, Iterator

from netdensest.capture.logs.formats import NFCAPD_MAGIC
from netdensest.capture.logs.records import Parsed
from netdensest.capture.streams import READ_ERRORS
from netdensest.errors import InputError


class LogStream:
    """The uncompressed bytes of a log: a `head` that has been read already, and what `readinto` gives."""

    def __init__(self, head: bytes, readinto: Callable[[memoryview], int | None]) -> None:
        self.head, self._readinto = head, readinto
        self.failure: Exception | None = None  # that ended it early
        self._has_ended = False

    def peek(self, size: int) -> bytes:
        """Return the next bytes without consuming them. They are fewer than `size` only at the end."""
        buffer, filled = memoryview(bytearray(max(size - len(self.head), 0))), 0
        try:
            while filled < len(buffer) and not self._has_ended:
                count = self._readinto(buffer[filled:]) or 0
                filled, self._has_ended = filled + count, not count
        except (EOFError, *READ_ERRORS) as error:
            self.failure, self._has_ended = error, True
        self.head += buffer[:filled].tobytes()
        return self.head[:size]

    def read(self, size: int = -1) -> bytes:
        data = self.peek(size)
        self.head = self.head[len(data) :]
        return data


def read_log(stream: LogStream, name: str, plain_path: str | None) -> Iterator[Parsed]:
    """Yield the parts of a log. `plain_path` is that of its file, if it is one and is not compressed."""
    from netdensest.capture.logs.nfcapd import read_nfcapd
    from netdensest.capture.logs.text import read_text

    if stream.peek(len(NFCAPD_MAGIC[0])) not in NFCAPD_MAGIC:
        yield from read_text(stream.read, name)
    elif plain_path:
        yield from read_nfcapd(plain_path, name)
    else:
        with tempfile.NamedTemporaryFile() as copy:
            shutil.copyfileobj(stream, copy)
            copy.flush()
            yield from read_nfcapd(copy.name, name)
    if stream.failure:
        raise InputError(
            f"{name} is damaged or cut short: {stream.failure}. The records before that are used"
        )
