"""A file that holds a flow log."""

import io
import os
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass

from netdensest.capture.file_access import as_input_error, head_of
from netdensest.capture.logs.formats import ZEEK_OPEN
from netdensest.capture.logs.nfcapd import is_readable
from netdensest.capture.logs.reader import read_log
from netdensest.capture.logs.recognition import HEAD_BYTES, LogKind, identity_of, period_of, recognise
from netdensest.capture.logs.records import LogPart
from netdensest.capture.streams import ByteStream, decompressing_reader, is_compressed
from netdensest.errors import InputError


@dataclass(frozen=True)
class LogFile:
    """A file that holds a flow log, and what its first bytes say about it."""

    path: str
    kind: LogKind
    identity: str | None  # stays the same when it grows or is renamed or compressed; None until it has a row
    needs_nfdump: bool

    @classmethod
    def examine(cls, path: str) -> "LogFile | None":
        """Recognise a file by its first bytes. The result is None if it is no flow log."""
        head = head_of(path, HEAD_BYTES)
        if not (kind := recognise(head, path)):
            return None
        return cls(path, kind, identity_of(head, kind), kind.container == "nfcapd" and not is_readable(head))

    @property
    def period(self) -> int:
        """When the period of an nfcapd file began, as its name says, or 0."""
        return period_of(self.path)

    @property
    def has_final_counts(self) -> bool:
        """Whether its rows may repeat the counts of other files' rows, so that it must be read after those."""
        return self.kind.format is not ZEEK_OPEN

    def parts(self) -> Iterator[LogPart]:
        with as_input_error(self.path), io.FileIO(self.path) as raw:
            yield from filter(None, self.read(raw))

    def read(self, raw: io.FileIO, position: int = 0) -> Generator[LogPart | None, None, None]:
        """Read the open file as `read_log` does."""
        plain_path = None if is_compressed(os.pread(raw.fileno(), HEAD_BYTES, 0)) else self.path
        return read_log(
            ByteStream(b"", decompressing_reader(raw)), self.kind, self.path, plain_path, position
        )

    def first_time(self) -> int:
        """Return about when its first records ended, in nanoseconds, or 0 if it should be read first."""
        if self.kind.container == "nfcapd" or not self.has_final_counts:
            return self.period
        with suppress(InputError), as_input_error(self.path), io.FileIO(self.path) as raw:
            head = ByteStream(head_of(self.path, HEAD_BYTES), lambda _: 0)
            with closing(
                read_log(head, self.kind, self.path) if self.kind.is_text else self.read(raw)
            ) as parts:
                if (part := next(parts, None)) and part.records:
                    return int(part.records.time.min())
        return 0
