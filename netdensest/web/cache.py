"""Keeps what was costly to make, so that the load does not grow with the number of readers."""

import threading
import time
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")

MIN_SECONDS = 1  # for which a value is kept
LIFE_TO_WORK_RATIO = 20  # a value is kept for so many times the processor time that it took
MAX_ENTRIES = 64
MAX_BYTES = 8 << 20


class TimedCache(Generic[T]):
    """Values by key, each for a time that grows with its cost. When it is full, the oldest ones go."""

    def __init__(self, size_of: Callable[[T], int] = lambda _: 0) -> None:
        self._size_of, self._lock = size_of, threading.Lock()
        self._clearings = 0
        self._entries: dict[Hashable, tuple[float, T]] = {}  # each with its monotonic time of expiry

    def get(self, key: Hashable) -> T | None:
        expiry, value = self._entries.get(key, (0, None))
        return value if time.monotonic() < expiry else None

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        if (value := self.get(key)) is not None:
            return value
        clearings = self._clearings
        began = time.thread_time()  # waiting for a busy analysis does not make a value costly
        value, now = make(), time.monotonic()
        life = max(MIN_SECONDS, LIFE_TO_WORK_RATIO * (time.thread_time() - began))
        with self._lock:
            if clearings != self._clearings:  # it may have been made from the state before a change
                return value
            entries = {
                other: entry for other, entry in self._entries.items() if entry[0] > now and other != key
            }
            entries[key] = now + life, value
            while (
                len(entries) > MAX_ENTRIES
                or sum(self._size_of(each) for _, each in entries.values()) > MAX_BYTES
            ):
                del entries[next(iter(entries))]
            self._entries = entries
        return value

    def clear(self) -> None:
        with self._lock:
            self._entries, self._clearings = {}, self._clearings + 1
