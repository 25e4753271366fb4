"""The final: files go out as tasks in order of time, and their findings are merged as they return."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from pathlib import Path

from netdensest.capture.files import CaptureFile, files_under
from netdensest.errors import InputError
from netdensest.search.index import Entry, prepare_folder
from netdensest.search.moments import Moment, Piece, distinct
from netdensest.search.shard import Findings, Job, search_file

log = logging.getLogger(__name__)

IN_FLIGHT = 256  # tasks; bounds the findings that wait for an earlier file's
SPARE_MOMENTS = 200


@dataclass(frozen=True)
class Shard:
    start: int
    path: str  # absolute, for the workers
    name: str  # as the user gave it
    size: int


@dataclass
class Outcome:
    shards: list[Shard]
    skipped: dict[str, str]  # file: why
    moments: list[Moment] = field(default_factory=list)
    ends: dict[str, int] = field(default_factory=dict)  # of each file's last window
    last_starts: dict[str, int] = field(default_factory=dict)
    windows: int = 0
    operations: int = 0
    indexed_files: int = 0


def survey(paths: Sequence[str], job: Job) -> Outcome:
    """Find the files and when each starts."""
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
            "the archive holds no readable capture; name pcap or pcapng files, or folders of them"
        )
    return Outcome(sorted(shards.values(), key=lambda shard: (shard.start, shard.path)), skipped)


def search(outcome: Outcome, job: Job, executor: Executor, show_bytes: Callable[[int], None]) -> None:
    """Fill in the outcome. The last window of a file waits for a later file, which may hold the rest of it."""
    held: list[Piece] = []  # one for each link
    done = 0
    for shard, found in zip(outcome.shards, _findings(outcome.shards, job, executor), strict=True):
        if found.problem:
            outcome.skipped[shard.name] = found.problem
            log.warning("not searched in full: %s", found.problem)
        edges = found.edges
        if edges and (place := _first_part(held, edges[0])) is not None:
            edges, outcome.windows = [held.pop(place) + edges[0], *edges[1:]], outcome.windows - 1
        whole = edges[:-1] + [piece for piece in held if piece.end <= shard.start]
        held = edges[-1:] + [piece for piece in held if piece.end > shard.start]
        outcome.moments += found.moments + [piece.moment(job.query) for piece in whole]
        if len(outcome.moments) > 4 * (job.top + SPARE_MOMENTS):
            outcome.moments = distinct(outcome.moments, job.apart, job.top + SPARE_MOMENTS)
        outcome.last_starts[shard.path] = found.edges[-1].start if found.edges else shard.start
        outcome.ends[shard.path] = found.edges[-1].end if found.edges else shard.start
        outcome.windows += found.windows
        outcome.operations += found.operations
        outcome.indexed_files += found.was_indexed
        show_bytes(done := done + shard.size)
    outcome.moments = distinct(
        outcome.moments + [piece.moment(job.query) for piece in held], job.apart, job.top
    )


def _first_part(held: Sequence[Piece], rest: Piece) -> int | None:
    """Which of the held windows this one continues. Of several links, the one whose path is most like its own."""
    likeness = {
        place: len(os.path.commonprefix([piece.file, rest.file]))  # noqa: RUF071
        for place, piece in enumerate(held)
        if piece.start <= rest.start < piece.end
    }
    return max(likeness, key=likeness.__getitem__, default=None)


def _start(path: str, job: Job) -> int:
    if (
        job.index
        and os.path.isfile(path)
        and (start := Entry(job.index, path, job.settings).start) is not None
    ):
        return start
    if (file := CaptureFile.examine(path)).size is None:
        raise InputError(f"{path} is a pipe, and an archive must be files; save it first")
    return file.start


def _findings(shards: Sequence[Shard], job: Job, executor: Executor) -> Iterator[Findings]:
    pending: deque[Future[Findings]] = deque()
    try:
        for shard in shards:
            pending.append(executor.submit(search_file, job, shard.path))
            if len(pending) == IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
