"""The task that a worker runs: one file in, its finalists and its two edges out."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from netdensest.capture.files import Captures
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.search.chunks import Chunk, chunks_of
from netdensest.search.index import Entry
from netdensest.search.moments import Moment, Piece, distinct
from netdensest.search.scan import Scan
from netdensest.settings import Settings
from netdensest.windows.counts import SourceCounts
from netdensest.windows.intake import Intake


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
    most = job.top + 2  # the file's first and last moment may merge with those of its neighbours
    try:
        for chunk in _chunks(job, path, found):
            scan = Scan(chunk, path, query, job.settings, job.apart)
            edges = found.edges + scan.edges()
            moments = [*found.moments, *scan.moments(most), *(p.moment(job.query) for p in edges[1:-1])]
            found.edges, found.moments = edges[:1] + edges[1:][-1:], distinct(moments, job.apart, most)
            found.windows += len(chunk.heads)
            found.operations += scan.operations
    except InputError as error:
        found.problem = str(error)
    except OSError as error:
        found.problem = (
            f"cannot search {path}: {error}; every worker must see it, and have room in any index folder"
        )
    return found


def _chunks(job: Job, path: str, found: Findings) -> Iterator[Chunk]:
    entry = Entry(job.index, path, job.settings) if job.index else None
    if entry and entry.is_readable():
        found.was_indexed = True
        return entry.read()
    captures, intake = Captures([path]), Intake(job.settings)

    def read() -> Iterator[Chunk]:
        yield from chunks_of(intake.windows(captures.batches(intake.decode)))
        captures.check()

    return entry.written(read(), captures.files[0].start) if entry else read()
