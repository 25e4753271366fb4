"""Running an iterator on a thread of its own, a few items ahead of its consumer."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from netdensest.history.query import Query
from netdensest.windows.windower import Window

T = TypeVar("T")

LARGE_WINDOWS_AHEAD, SOURCES_AHEAD, MOST_WINDOWS_AHEAD = 3, 30_000, 512


def prepared(
    windows: Iterable[Window], stop: threading.Event | None = None
) -> Iterator[tuple[Window, Query]]:
    """Reading runs on a second thread. Only whole windows cross, in order, so results are unaffected."""
    return run_ahead(((window, Query(window.sources)) for window in windows), _weight, stop)


def _weight(prepared: tuple[Window, Query]) -> float:
    return min(max(len(prepared[0].sources) / SOURCES_AHEAD, 1 / MOST_WINDOWS_AHEAD), 1 / LARGE_WINDOWS_AHEAD)


def run_ahead(
    items: Iterable[T], weight: Callable[[T], float], stop: threading.Event | None = None
) -> Iterator[T]:
    """The same items in the same order, and then the same exception, if any.

    The producer waits once the ready items weigh 1. The consumer takes them all at a time, so that light items
    do not each cost a change of threads. Once `stop` is set, a producer that yields nothing for a second is
    left behind.
    """
    ready: list[tuple[T] | BaseException | None] = []
    load, is_abandoned, changed = 0.0, False, threading.Condition()

    def offer(message: tuple[T] | BaseException | None) -> None:
        nonlocal load
        with changed:
            ready.append(message)
            load += weight(message[0]) if isinstance(message, tuple) else 0
            changed.notify()
            changed.wait_for(lambda: load < 1 or is_abandoned)

    def produce() -> None:
        try:
            for item in items:
                offer((item,))
                if is_abandoned:
                    return
            offer(None)
        except BaseException as error:
            offer(error)

    threading.Thread(target=produce, name="reader", daemon=True).start()
    try:
        while True:
            was_stopped = stop is not None and stop.is_set()
            with changed:
                if not changed.wait_for(lambda: ready, timeout=1) and was_stopped:
                    return
                taken, ready[:], load = ready[:], [], 0.0
                changed.notify()
            for message in taken:
                if message is None:
                    return
                if isinstance(message, BaseException):
                    raise message
                yield message[0]
    finally:
        with changed:
            is_abandoned = True
            changed.notify()
