"""The task that a worker runs: one file in, its finalists and its two edges out."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.files import Captures
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.pipeline import Intake
from netdensest.search.chunks import Chunk, chunks_of
from netdensest.search.index import Entry
from netdensest.search.moments import Moment, Piece, distinct
from netdensest.selection.methods import Method
from netdensest.selection.referee import Referee
from netdensest.settings import Settings
from netdensest.windows.counts import SourceCounts

EXACT_BUDGET = 500_000  # sources a chunk; small windows are cheap to check, so more of them reach the final


@dataclass(frozen=True)
class Job:
    query: SourceCounts
    settings: Settings
    top: int
    apart: int
    index: str | None


@dataclass
class Findings:
    moments: list[Moment] = field(default_factory=list)
    edges: list[Piece] = field(default_factory=list)  # the first and last window, which other files may share
    windows: int = 0
    operations: int = 0
    was_indexed: bool = False
    problem: str | None = None


def search_file(job: Job, path: str) -> Findings:
    """The result depends on the job and the file alone, so it is the same wherever and however often it runs."""
    found, query = Findings(), Query(job.query)
    try:
        for chunk in _chunks(job, path, found):
            last = len(chunk.heads) - 1
            finalists = {
                row: _piece(chunk, row, path, job.query)
                for row in {0, last, *_finalists(chunk, query, job.settings, found)}
            }
            edges = found.edges + [finalists.pop(row) for row in sorted({0, last})]
            pieces = [*finalists.values(), *edges[1:-1]]
            found.edges, found.windows = edges[:1] + edges[1:][-1:], found.windows + len(chunk.heads)
            found.moments = distinct(
                [*found.moments, *(p.moment(job.query) for p in pieces)], job.apart, job.top + 2
            )
    except InputError as error:
        found.problem = str(error)
    except OSError as error:
        found.problem = (
            f"cannot search {path}: {error}; every worker must see it, and have room in any index folder"
        )
    return found


def _chunks(job: Job, path: str, found: Findings) -> Iterator[Chunk]:
    entry = Entry(job.index, path, job.settings) if job.index else None
    if entry and entry.start is not None:
        found.was_indexed = True
        return entry.read()
    captures, intake = Captures([path]), Intake(job.settings)

    def read() -> Iterator[Chunk]:
        yield from chunks_of(intake.windows(captures.batches(intake.decode)))
        captures.check()

    return entry.written(read(), captures.files[0].start) if entry else read()


def _finalists(chunk: Chunk, query: Query, settings: Settings, found: Findings) -> list[int]:
    rows = np.arange(len(chunk.heads))
    places = max(settings.finalists, EXACT_BUDGET * len(rows) // len(chunk.keys))
    if settings.method == "exact" or len(rows) <= places:
        return rows.tolist()
    referee = Referee(chunk, settings.test)
    rng = np.random.default_rng([settings.seed, chunk.heads["tick"][0]])
    method = Method(settings.method, settings.fast_const, settings.n_all_pairs, places)
    finalists = method(referee, rows, query.draw(settings.samples, rng), rng)
    found.operations += referee.operations
    return finalists.tolist()


def _piece(chunk: Chunk, row: int, path: str, query: SourceCounts) -> Piece:
    tick, start, end, packets, _, _ = chunk.heads[row].item()
    return Piece(path, tick, start, end, packets, *chunk.shared_with(row, query))
