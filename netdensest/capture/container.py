"""The interface that the parsers of capture file formats share. They do no I/O."""

from abc import ABC, abstractmethod

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.kernels.jit import inline

MAX_RECORD_BYTES = 16 << 20  # a larger length is taken for corruption; this also bounds the reader's buffer


@inline
def plausible_wire_length(stated: int, stored: int) -> int:
    """Return a packet's length on the wire: the stated one if that is plausible, or else the stored one.

    Some writers leave the original length at 0, or fill it with rubbish.
    """
    return stated if stored < stated <= MAX_RECORD_BYTES else stored


class CorruptRecord(Exception):
    """The bytes at the start of the buffer cannot be a record. The reader adds the file and offset."""


class Container(ABC):
    """A parser of one capture file format, which is fed the bytes of one file in order."""

    def annotate(self, batch: Batch) -> None:  # noqa: B027  # most have nothing to say
        """Add to `batch` what the format reveals about the frames last parsed, such as a warning."""

    @abstractmethod
    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        """Fill `frames` from the whole records at the start of `data`; return their number and the bytes consumed.

        If no bytes are consumed, more are needed. `CorruptRecord` is raised only once the records before the
        corrupt one have been returned.
        """
