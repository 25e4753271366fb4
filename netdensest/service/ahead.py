"""Running an iterator on a thread of its own, a few items ahead of its consumer."""

import queue
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

from netdensest.history.query import Query
from netdensest.windows.cutter import Event
from netdensest.windows.windower import Window

T = TypeVar("T")

WINDOWS_AHEAD = 2
SMALL_WINDOW = 1024  # sources


def prepared(
    events: Iterable[Event], stop: threading.Event | None = None, *, may_stall: bool = False
) -> Iterator[tuple[Event, Query | None]]:
    """Reading runs on a second thread. Only whole windows cross, in order, so results are unaffected.

    While windows are small, two threads would only take turns, so one serves unless the input `may_stall`.
    """
    pairs = ((event, Query(event.sources) if isinstance(event, Window) else None) for event in events)
    for event, query in () if may_stall else pairs:
        yield event, query
        if isinstance(event, Window) and len(event.sources) > SMALL_WINDOW:
            break
    yield from run_ahead(pairs, WINDOWS_AHEAD, stop)


def run_ahead(items: Iterable[T], depth: int, stop: threading.Event | None = None) -> Iterator[T]:
    """The same items in the same order, and then the same exception, if any.

    Once `stop` is set, a producer that yields nothing for a second is left behind.
    """
    ready: queue.Queue[tuple[T] | BaseException | None] = queue.Queue(depth)
    abandoned = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put((item,))
                if abandoned.is_set():
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    threading.Thread(target=produce, name="reader", daemon=True).start()
    try:
        while True:
            was_stopped = stop is not None and stop.is_set()
            try:
                message = ready.get(timeout=1)
            except queue.Empty:
                if was_stopped:
                    return
                continue
            if message is None:
                return
            if isinstance(message, BaseException):
                raise message
            yield message[0]
    finally:
        abandoned.set()
        while not ready.empty():  # lets a producer that waits for room go on, and see that it may end
            ready.get_nowait()
