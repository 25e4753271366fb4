"""The interface that the daemon requires of a live input."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import Batch
from netdensest.capture.logs.records import NO_FLOWS

NOT_OPENED = "it has not been opened yet"


@dataclass(frozen=True)
class PollResult:
    """The result of polling a live input once."""

    batch: Batch = field(default_factory=Batch.empty)
    dropped: int = 0  # packets lost before they could be read
    # None if more input may be ready. Otherwise the input has paused, and nothing from before this time
    # (in nanoseconds) is still to come; 0 means a pause without any such promise.
    drained_at: int | None = None
    has_ended: bool = False  # nothing more will come


@dataclass
class FileProgress:
    """How much of one file in a followed folder has been read."""

    # The packets read from a capture. For a flow log it is instead the `position` of the last part that was read,
    # which counts the bytes of a text and the records of a binary file.
    packets: int = 0
    finished_version: str = ""  # the file's size, modification time and mode when it was last read to its end
    is_superseded: bool = False  # it was left for a newer file, so it should not grow any more
    missed_scans: int = 0  # consecutive scans of the folder that did not find it
    bytes: int = 0  # read so far


@dataclass
class LiveInputState:
    """What an input needs to continue after a restart. Only what is followed has any such state."""

    files: dict[str, FileProgress] = field(default_factory=dict)  # by the identity of each file
    records: np.ndarray = field(default_factory=NO_FLOWS.copy)  # of flow logs, with packets left to play
    played_until: int = 0


class LiveInput(ABC):
    """A live input, which the daemon polls for batches.

    A constructor checks what it can, and starts nothing. Only one thread calls the methods.
    """

    name: str
    problem: str | None = NOT_OPENED  # why no packets can arrive; None while they can
    # Whether unread input is kept, so that no windows need be shed and a restart can resume.
    keeps_unread_input = False

    def open(self) -> None:  # noqa: B027  # most sources open at their first poll
        """Begin to receive. The compiled kernels are loaded by then, so no packets pile up."""

    @abstractmethod
    def poll(self, timeout: float) -> PollResult:
        """Return what has arrived, waiting `timeout` seconds for it, or at most until a window can close."""

    @abstractmethod
    def close(self) -> None: ...

    @property
    def can_snapshot(self) -> bool:
        """Whether `snapshot` would now agree with the batches that have been returned."""
        return True

    def finish(self) -> Iterable[Batch]:
        """Return what has been read but held back, at a stop that no restart will continue."""
        return ()

    def snapshot(self) -> LiveInputState:
        return LiveInputState()

    def restore(self, saved: LiveInputState, known_until: int) -> None:  # noqa: B027  # most have nothing to restore
        """Go on from `saved`. The state folder holds the traffic before `known_until`, perhaps from another input."""
