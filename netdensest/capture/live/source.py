"""What the daemon asks of an input."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from netdensest.capture.batch import Batch

NOT_OPENED = "it has not been opened yet"


@dataclass(frozen=True)
class Arrival:
    batch: Batch = field(default_factory=Batch.empty)
    dropped: int = 0  # packets lost before they could be read
    drained_at: int | None = None  # nothing from before this time is still to come; 0 if that is unknown


class Source(ABC):
    """A constructor checks what it can, and starts nothing. Only one thread calls the methods."""

    name: str
    problem: str | None = NOT_OPENED  # why no packets can arrive; None while they can
    can_wait = False  # unread input is safe, so overload need not shed and a restart can resume

    def open(self) -> None:  # noqa: B027  # most sources open at their first poll
        """Begin to receive. The kernels are ready by then, so nothing piles up."""

    @abstractmethod
    def poll(self, timeout: float) -> Arrival:
        """What has arrived, waiting at most `timeout` seconds for it."""

    @abstractmethod
    def close(self) -> None: ...

    def snapshot(self) -> dict[str, Any]:
        return {}

    def restore(self, saved: dict[str, Any]) -> None:  # noqa: B027  # most sources have nothing to restore
        pass
