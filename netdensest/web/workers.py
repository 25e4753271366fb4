"""Runs handlers on a few threads. Their number and their time are bounded, so readers slow the analysis little."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from typing import NamedTuple, TypeVar

from netdensest.web.route import Work
from netdensest.web.scope import Refusal

T = TypeVar("T")

MAX_WAIT_SECONDS = 10  # for a thread
MAX_WORK_SECONDS = 30
# While the analysis is behind, a question pauses for so many times as long as it has worked.
PAUSE_TO_WORK_RATIO = 9
MIN_WORK_SECONDS = 0.002  # between two such pauses
PAUSE_CHECK_SECONDS = 0.002  # between two checks whether a pause may end


class PoolSize(NamedTuple):
    """The bounds on one kind of work. Requests that are being answered count as pending too."""

    threads: int
    pending: int
    pending_per_user: int


POOL_SIZES: dict[Work, PoolSize] = {
    "health": PoolSize(1, 64, 64),
    "metrics": PoolSize(1, 64, 64),  # Prometheus does not repeat a scrape that is refused
    "state": PoolSize(2, 64, 16),
    "question": PoolSize(2, 12, 4),
    "change": PoolSize(1, 16, 8),
}


class TimeLimit:
    """The time that one request may take. A question calls `check` between its blocks."""

    def __init__(self, is_analysis_behind: Callable[[], bool]) -> None:
        self.is_abandoned = False  # the client has gone, or the server is stopping
        self._is_analysis_behind = is_analysis_behind
        self._since, self._worked = time.monotonic(), 0.0

    def begin(self) -> None:
        self._since, self._worked = time.monotonic(), time.thread_time()

    def check(self) -> None:
        if self.is_abandoned or time.monotonic() - self._since > MAX_WORK_SECONDS:
            raise Refusal(
                422,
                f"this takes more than {MAX_WORK_SECONDS} s; choose a shorter range, or use the command line",
            )
        if (worked := time.thread_time() - self._worked) >= MIN_WORK_SECONDS:
            self._worked += worked
            resume_at = time.monotonic() + PAUSE_TO_WORK_RATIO * worked
            while self._is_analysis_behind() and time.monotonic() < resume_at and not self.is_abandoned:
                time.sleep(PAUSE_CHECK_SECONDS)


class WorkerPool:
    """The threads of one kind of work, for the server's event loop. A user has at most one of them at a time."""

    def __init__(self, work: Work) -> None:
        self._size = POOL_SIZES[work]
        self._executor = ThreadPoolExecutor(self._size.threads, f"http {work}")
        self._threads, self._pending = asyncio.Semaphore(self._size.threads), Counter[str | None]()
        self._turns: dict[str, asyncio.Lock] = {}  # of the users who have something pending

    async def run(self, user: str | None, job: Callable[[], T]) -> T:
        """Run a job on one of the threads, and return its result.

        It raises a Refusal at once if too many are pending, or later if no thread comes free.
        """
        is_full = self._pending.total() >= self._size.pending
        if is_full or (user and self._pending[user] >= self._size.pending_per_user):
            raise Refusal(503, "too many requests are being answered at once; ask again in a few seconds")
        async with AsyncExitStack() as held:
            self._pending[user] += 1
            held.callback(self._release, user)
            try:
                async with asyncio.timeout(MAX_WAIT_SECONDS):
                    if user:
                        await held.enter_async_context(self._turns.setdefault(user, asyncio.Lock()))
                    await held.enter_async_context(self._threads)
            except TimeoutError:
                raise Refusal(503, "other requests are being answered; ask again in a few seconds") from None
            return await asyncio.get_running_loop().run_in_executor(self._executor, job)

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    def _release(self, user: str | None) -> None:
        self._pending -= Counter([user])
        if user and user not in self._pending:
            del self._turns[user]
