"""Streams one capture through a reused buffer, whatever its format and compression."""

import io
import logging
import shlex
from collections.abc import Callable, Generator

import numpy as np

from netdensest.capture import pcapng
from netdensest.capture.batch import Batch, Frames
from netdensest.capture.container import Container, CorruptRecord
from netdensest.capture.ipfix_file import IpfixFile, is_ipfix_file
from netdensest.capture.pcap import Pcap, is_pcap
from netdensest.capture.streams import READ_ERRORS, ByteStream, decompressing_reader
from netdensest.errors import InputError

log = logging.getLogger(__name__)

Decoder = Callable[[np.ndarray, Frames], Batch]

PAUSE = Batch.empty()  # yielded while the input has nothing to read; test for it with `is`
HEAD_BYTES = 16  # enough to recognise every format
BUFFER_BYTES = 4 << 20
SMALL_RECORD_BYTES = 48  # sizes the arrays of frames; a buffer of still smaller records takes several passes
FOREIGN_MAGIC = {b"snoo": "snoop", b"GMBU": "Network Monitor", b"XCP\0": "NetXRay", b"btsn": "btsnoop"}
ARCHIVES = {b"PK\3\4": ("zip", "unzip"), b"7z\xbc\xaf": ("7z", "7z x"), b"Rar!": ("RAR", "unrar x")}


class NotACapture(InputError):
    """The input is not in any capture format that can be read."""


class Reader:
    """Reads one capture from `raw` as batches. With `quiet`, a truncated capture causes no warning.

    While `raw.readinto` returns None, because it has nothing yet, the reader yields PAUSE.
    """

    def __init__(
        self, raw: io.RawIOBase, name: str, *, buffer: int = BUFFER_BYTES, quiet: bool = False
    ) -> None:
        self._raw, self._name, self._quiet = raw, name, quiet
        self._buffer = np.empty(buffer, np.uint8)
        self._filled = 0
        self._offset = 0  # of the buffer's first byte in the uncompressed capture
        self._ended = self._is_truncated = False
        self._failure: Exception | None = None

    def batches(self, decode: Decoder) -> Generator[Batch, None, None]:
        frames = Frames.allocate(len(self._buffer) // SMALL_RECORD_BYTES + 1)
        self._read = read = decompressing_reader(self._raw)
        while self._filled < HEAD_BYTES and not self._ended:
            if not self._fill(read):
                yield PAUSE
        container = self._recognise()
        while True:
            yield from self._drain(container, frames, decode)
            if self._ended:
                break
            if not self._fill(read):
                yield PAUSE
        if self._failure:
            raise self._unreadable()
        if (self._filled or self._is_truncated) and not self._quiet:
            log.warning("%s is cut short at byte %d; all whole packets are used", self._name, self._offset)

    def unread(self) -> ByteStream:
        """Return the whole input again, after `batches` has raised NotACapture."""
        return ByteStream(self._buffer[: self._filled].tobytes(), self._read)

    def _fill(self, read: Callable[[memoryview], int | None]) -> bool:
        """Fill the buffer from a file, or with what a pipe has ready. Returns False if nothing is there yet."""
        if self._filled == len(self._buffer):  # one record is larger; the containers bound its size
            self._buffer = np.concatenate([self._buffer, np.empty_like(self._buffer)])
        before = self._filled
        try:
            while self._filled < len(self._buffer):
                size = read(self._buffer.data[self._filled :])
                self._filled += size or 0
                self._ended = size == 0
                if not size or not self._raw.seekable():
                    break
        except EOFError:
            self._ended = self._is_truncated = True
        except READ_ERRORS as error:
            self._ended, self._failure = True, error
        return self._ended or self._filled > before

    def _drain(self, container: Container, scratch: Frames, decode: Decoder) -> Generator[Batch, None, None]:
        """Decode all the whole records in the buffer, and move the remaining bytes to its start."""
        at = 0
        while True:
            data = self._buffer[at : self._filled]
            frames = scratch.for_next_batch(len(data) // SMALL_RECORD_BYTES + 1)
            try:
                count, used = container.parse(data, frames)
            except CorruptRecord as error:
                raise InputError(
                    f"{self._name} is damaged at byte {self._offset + at}: {error}. "
                    "The packets before that were read; pcapfix may recover the rest"
                ) from None
            if not used:
                break
            if count:
                batch = decode(data, frames.first(count))
                container.annotate(batch)
                yield batch
            at += used
        if at:
            self._buffer[: len(data)] = data
        self._filled, self._offset = len(data), self._offset + at

    def _recognise(self) -> Container:
        """Choose the parser by the first bytes, or raise an error that says what the file is instead."""
        head = self._buffer[: min(self._filled, HEAD_BYTES)].tobytes()
        if is_pcap(head):
            return Pcap()
        if head.startswith(pcapng.MAGIC):
            return pcapng.Pcapng()
        if is_ipfix_file(head):
            return IpfixFile()
        if self._failure:
            raise self._unreadable()
        if self._is_truncated and len(head) < 4:
            raise NotACapture(f"{self._name} is cut short before its first packet; copy it again")
        if not head:
            raise NotACapture(f"{self._name} is empty; check that it was written")
        if head[:4] in ARCHIVES:
            kind, command = ARCHIVES[head[:4]]
            raise NotACapture(
                f"{self._name} is a {kind} archive; unpack it with `{command} {shlex.quote(self._name)}`"
            )
        convert = f"editcap -F pcapng {shlex.quote(self._name)} converted.pcapng"
        if foreign := FOREIGN_MAGIC.get(head[:4], "ERF" if _is_erf(head) else None):
            raise NotACapture(f"{self._name} is in {foreign} format; convert it with `{convert}`")
        raise NotACapture(
            f"{self._name} is not a pcap or pcapng capture, nor a flow log. "
            f"If Wireshark can open it, convert it with `{convert}`. Export other flow data as CSV or JSON"
        )

    def _unreadable(self) -> InputError:
        if "requires too much memory" in str(self._failure):
            return InputError(
                f"{self._name} was compressed with a zstd window above 128 MiB, which takes too much memory; convert "
                f"it with `zstd -dc --long=31 {shlex.quote(self._name)} | zstd -o converted.pcap.zst`"
            )
        return InputError(
            f"{self._name} cannot be read past byte {self._offset + self._filled}: {self._failure}. "
            "Copy or compress it again"
        )


def _is_erf(head: bytes) -> bool:
    """Guess whether this is ERF, which has no magic number, from a known record type and a plausible length."""
    return (
        len(head) == HEAD_BYTES and 1 <= head[8] & 0x7F <= 27 and 16 <= int.from_bytes(head[10:12]) <= 10_000
    )
