"""Runs a replay's reader on a thread of its own, a few windows ahead of the matching."""

import queue
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

from netdensest.history.query import Query
from netdensest.windows.cutter import Event
from netdensest.windows.windower import Window

T = TypeVar("T")

WINDOWS_AHEAD = 2  # enough to keep both threads busy
STOP_TIMEOUT_SECONDS = 1  # after a stop, a producer that yields nothing for so long is given up
MAX_SINGLE_THREAD_SOURCES = 4096  # the first window with more sources starts the reader thread


def with_queries(
    events: Iterable[Event], stop: threading.Event | None = None, *, may_stall: bool = False
) -> Iterator[tuple[Event, Query | None]]:
    """Yield each event with its `Query`, or with None if it is no window. Both are made on a reader thread.

    Only whole windows pass between the threads, in order, so results are unaffected. While windows are small,
    two threads would only take turns, so the caller's thread reads. If the input `may_stall`, as a pipe may,
    the reader thread is used from the start, so that `stop` can end the wait.
    """
    pairs = ((event, Query(event.sources) if isinstance(event, Window) else None) for event in events)
    if not may_stall:
        for event, query in pairs:
            yield event, query
            if isinstance(event, Window) and len(event.sources) > MAX_SINGLE_THREAD_SOURCES:
                break
    yield from run_ahead(pairs, WINDOWS_AHEAD, stop)


def run_ahead(items: Iterable[T], depth: int, stop: threading.Event | None = None) -> Iterator[T]:
    """Iterate over `items` on another thread, up to `depth` ahead, and yield them in order.

    An exception of the producer is raised here, after the items before it. Once `stop` is set, a producer that
    yields nothing for `STOP_TIMEOUT_SECONDS` is abandoned.
    """
    # An item is wrapped in a tuple, to tell it from an exception and from None, which marks the end.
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
                message = ready.get(timeout=STOP_TIMEOUT_SECONDS)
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
        while not ready.empty():  # unblocks a producer that waits on the full queue, so that it can end
            ready.get_nowait()
