"""Searches many capture files: each is one task for a worker, and the results are merged in order of time."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from pathlib import Path

from netdensest.capture.files import CaptureFile, files_under
from netdensest.errors import InputError
from netdensest.search.index import IndexEntry, prepare_folder
from netdensest.search.moments import Moment, WindowPart, distinct
from netdensest.search.shard import FileResult, Job, search_file

log = logging.getLogger(__name__)

MAX_PENDING_TASKS = 256  # bounds the results that wait for an earlier file's
SPARE_MOMENTS = 200  # kept beyond `top` until the end, since later files may merge some of them
PRUNING_FACTOR = 4  # the moments are pruned when there are this many times as many as are kept


@dataclass(frozen=True)
class Shard:
    """One capture file to be searched."""

    start: int  # the time of its first packet
    path: str  # absolute, for the workers
    name: str  # as the user gave it
    size: int


@dataclass
class Outcome:
    """The files of a search, the best moments found in them, and the work done."""

    shards: list[Shard]
    skipped: dict[str, str]  # file: why
    moments: list[Moment] = field(default_factory=list)
    ends: dict[str, int] = field(default_factory=dict)  # of each file's last window
    last_starts: dict[str, int] = field(default_factory=dict)  # of the same windows
    windows: int = 0
    operations: int = 0
    indexed_files: int = 0


def list_files(paths: Sequence[str], job: Job) -> Outcome:
    """Finds the capture files under `paths`, and returns an outcome that lists them by their first packet's time."""
    if job.index:
        prepare_folder(Path(job.index), paths)
    shards, skipped = {}, {}

    def skip(name: str, why: object) -> None:
        skipped[name] = str(why)
        log.warning("skipped: %s", why)

    for path in paths:
        for name in (
            files_under(path, lambda error: skip(error.filename, error)) if os.path.isdir(path) else [path]
        ):
            try:
                shards[os.path.realpath(name)] = Shard(
                    _start(name, job), os.path.abspath(name), name, os.path.getsize(name)
                )
            except (InputError, OSError) as error:
                skip(name, error)
    if not shards:
        raise InputError(
            "the archive holds no readable capture; name captures, flow logs, or folders of them"
        )
    return Outcome(sorted(shards.values(), key=lambda shard: (shard.start, shard.path)), skipped)


def search(outcome: Outcome, job: Job, executor: Executor, show_bytes: Callable[[int], None]) -> None:
    """Searches the files and fills in `outcome`. `show_bytes` is told how many bytes of them are done.

    A file's last window is held back, because a later file may hold the rest of it.
    """
    held: list[WindowPart] = []  # the last window so far of each link
    done = 0
    for shard, found in zip(outcome.shards, _file_results(outcome.shards, job, executor), strict=True):
        if found.problem:
            outcome.skipped[shard.name] = found.problem
            log.warning("not searched in full: %s", found.problem)
        edges = found.edges
        if edges and (index := _index_of_continued(held, edges[0])) is not None:
            edges = [held.pop(index) + edges[0], *edges[1:]]
            outcome.windows -= 1  # both files counted it
        whole = edges[:-1] + [part for part in held if part.end <= shard.start]
        held = edges[-1:] + [part for part in held if part.end > shard.start]
        outcome.moments += found.moments + [part.moment(job.query) for part in whole]
        if len(outcome.moments) > PRUNING_FACTOR * (job.top + SPARE_MOMENTS):
            outcome.moments = distinct(outcome.moments, job.apart, job.top + SPARE_MOMENTS)
        outcome.last_starts[shard.path] = found.edges[-1].start if found.edges else shard.start
        outcome.ends[shard.path] = found.edges[-1].end if found.edges else shard.start
        outcome.windows += found.windows
        outcome.operations += found.operations
        outcome.indexed_files += found.was_indexed
        show_bytes(done := done + shard.size)
    outcome.moments = distinct(
        outcome.moments + [part.moment(job.query) for part in held], job.apart, job.top
    )


def _index_of_continued(held: Sequence[WindowPart], rest: WindowPart) -> int | None:
    """Returns the index of the held window that `rest` continues, if any.

    If several links overlap in time, the file whose path shares the longest prefix is taken for the same link.
    """
    common_length = {
        index: len(os.path.commonprefix([part.file, rest.file]))  # noqa: RUF071
        for index, part in enumerate(held)
        if part.start <= rest.start < part.end
    }
    return max(common_length, key=common_length.__getitem__, default=None)


def _start(path: str, job: Job) -> int:
    """Returns the time of a file's first packet, from the index if possible."""
    if (
        job.index
        and os.path.isfile(path)
        and (start := IndexEntry(job.index, path, job.settings).start) is not None
    ):
        return start
    if (file := CaptureFile.examine(path)).size is None:
        raise InputError(f"{path} is a pipe, and an archive must be files; save it first")
    return file.start


def _file_results(shards: Sequence[Shard], job: Job, executor: Executor) -> Iterator[FileResult]:
    """Yields each file's result in order, while the workers run ahead."""
    pending: deque[Future[FileResult]] = deque()
    try:
        for shard in shards:
            pending.append(executor.submit(search_file, job, shard.path))
            if len(pending) == MAX_PENDING_TASKS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
