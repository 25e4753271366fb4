"""What the parsers of capture formats have in common. They do no I/O."""

from abc import ABC, abstractmethod

import numpy as np

from netdensest.capture.batch import Batch, Frames
from netdensest.kernels.jit import inline

LARGEST_RECORD = 16 << 20


@inline
def on_the_wire(stated: int, stored: int) -> int:
    """Some writers leave a packet's original length at 0, or fill it with rubbish."""
    return stated if stored < stated <= LARGEST_RECORD else stored


class Damage(Exception):
    """The bytes at the start of the buffer cannot be a record. The reader adds the file and offset."""


class Container(ABC):
    def remark_on(self, batch: Batch) -> None:  # noqa: B027  # most have nothing to say
        """Add what the format tells of the frames last parsed."""

    @abstractmethod
    def parse(self, data: np.ndarray, frames: Frames) -> tuple[int, int]:
        """Locate the frames of the leading whole records; return how many, and the bytes consumed.

        No bytes consumed means that more are needed. Damage is raised only once the records
        before it have been returned.
        """
