"""The executors that run a search's tasks: local processes or a Dask cluster. Each does its own scheduling."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from netdensest.errors import InputError, UsageError

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_SECONDS = 10  # for reaching a Dask scheduler


@contextmanager
def local_workers(count: int | None, tasks: int) -> Iterator[Executor]:
    """Yields a pool of `count` processes, by default one per core, but no more than there are tasks."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    start_method = "fork" if sys.platform == "linux" else None  # forks need not import again
    context = multiprocessing.get_context(start_method)
    pool = ProcessPoolExecutor(max(1, min(count or cores, tasks)), context, _end_with_the_parent)
    try:
        pool.submit(int).result()  # forks now, before the progress bar has a thread
        yield pool
    except BrokenExecutor:
        raise InputError("a worker process died, perhaps for lack of memory; try fewer --workers") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_the_parent() -> None:
    """Makes a worker exit when its parent dies, and quietly on Ctrl-C."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_workers(address: str) -> Iterator[Executor]:
    """Yields an executor on the Dask cluster at `address`, which retries the tasks of a worker that dies."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise UsageError("--scheduler needs Dask; install it with `pip install '.[dask]'`") from None
    for name in ("distributed", "distributed.client"):  # they log tracebacks for what is reported below
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}; check the address") from None
    with client:
        if not client.nthreads():
            log.warning("the scheduler has no workers yet; start some with `dask worker %s`", address)
        try:
            yield client.get_executor(pure=False)
        except (KilledWorker, CancelledError, OSError, ImportError) as error:
            raise InputError(
                f"the cluster could not finish the search: {error!r}; "
                "check that the scheduler is up and that its workers have this release of netdensest"
            ) from None
