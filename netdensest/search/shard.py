"""The task that a worker runs: it searches one capture file."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from netdensest.capture.files import Captures
from netdensest.errors import InputError
from netdensest.history.query import Query
from netdensest.search.chunks import Chunk, chunks_of
from netdensest.search.index import IndexEntry
from netdensest.search.moments import Moment, WindowPart, distinct
from netdensest.search.scan import ChunkScan
from netdensest.settings import Settings
from netdensest.settings.time_zones import use_time_zone
from netdensest.windows.counts import SourceCounts
from netdensest.windows.intake import Intake


@dataclass(frozen=True)
class Job:
    """The parameters of a search, which are the same for every file."""

    query: SourceCounts
    settings: Settings
    top: int  # how many moments are wanted
    apart: int  # the least time between two moments, in nanoseconds
    index: str | None  # the index folder


@dataclass
class FileResult:
    """The best moments of one file. With a `problem`, they are of the part that could be read."""

    moments: list[Moment] = field(default_factory=list)
    # The first and last window, which other files may share.
    edges: list[WindowPart] = field(default_factory=list)
    windows: int = 0
    operations: int = 0
    was_indexed: bool = False
    problem: str | None = None


def search_file(job: Job, path: str) -> FileResult:
    """Searches one file. The result depends only on the job and the file, so a task may be retried anywhere."""
    found, query = FileResult(), Query(job.query)
    max_moments = job.top + 2  # the file's first and last moment may merge with those of its neighbours
    try:
        for chunk in _chunks(job, path, found):
            scan = ChunkScan(chunk, path, query, job.settings, job.apart)
            edges = found.edges + scan.edges()
            moments = [
                *found.moments,
                *scan.moments(max_moments),
                *(p.moment(job.query) for p in edges[1:-1]),
            ]
            found.edges = [edges[0], edges[-1]] if len(edges) > 1 else edges
            found.moments = distinct(moments, job.apart, max_moments)
            found.windows += len(chunk.heads)
            found.operations += scan.operations
    except InputError as error:
        found.problem = str(error)
    except OSError as error:
        found.problem = (
            f"cannot search {path}: {error}; every worker must see it, and have room in any index folder"
        )
    return found


def _chunks(job: Job, path: str, found: FileResult) -> Iterator[Chunk]:
    """Returns the file's chunks from the index if it has them, or else decodes the file and fills any index."""
    entry = IndexEntry(job.index, path, job.settings) if job.index else None
    if entry and entry.is_readable():
        found.was_indexed = True
        return entry.read()
    use_time_zone(job.settings.timezone)  # of flow logs; this may be a worker's process
    captures, intake = Captures([path]), Intake(job.settings)

    def read() -> Iterator[Chunk]:
        yield from chunks_of(intake.windows(intake.read(captures)))
        captures.check()

    return entry.write_through(read(), captures.files[0].start) if entry else read()
