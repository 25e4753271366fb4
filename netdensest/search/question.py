"""The distribution that a search looks for."""

from collections.abc import Iterable, Iterator

from netdensest.capture.batch import LATEST_TIME, Batch
from netdensest.capture.files import Captures
from netdensest.errors import InputError, UsageError
from netdensest.settings import Settings
from netdensest.settings.units import Duration, parse_time
from netdensest.storage.ledger import Ledger
from netdensest.windows.counts import SourceCounts
from netdensest.windows.intake import Intake
from netdensest.windows.tally import MOST_SOURCES, count_sources


def from_capture(path: str, since: str | None, until: str | None, settings: Settings) -> SourceCounts:
    """All its packets from `since` up to `until`, which are times, or durations from its first packet."""
    bounds = [_bound(since, 0), _bound(until, LATEST_TIME)]
    if type(bounds[0]) is type(bounds[1]) and bounds[0] >= bounds[1]:
        raise UsageError(f"the range from {since} to {until} is empty; --to must come after --from")
    captures, intake = Captures([path]), Intake(settings)

    def in_range(batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in filter(len, batches):
            bounds[:] = [
                int(batch.time[0]) + bound if isinstance(bound, Duration) else bound for bound in bounds
            ]
            yield intake.select(batch[(batch.time >= bounds[0]) & (batch.time < bounds[1])])

    sources, overflowed = count_sources(in_range(captures.batches(intake.decode)))
    captures.check()
    if overflowed:
        raise UsageError(f"the query has over {MOST_SOURCES:,} sources; narrow it with --from and --to")
    if not len(sources):
        where = " between --from and --to" if since or until else ""
        raise InputError(
            f"the query has no usable IP packets{where}; `netdensest inspect` shows its contents and times"
        )
    return sources


def from_ledger(kind: str, name: str, ledger: Ledger, settings: Settings) -> SourceCounts:
    if kind == "episode":
        if not name.isdecimal() or len(name) > 18:
            raise UsageError(f"{name!r} is no episode number; write episode:7")
        stored = ledger.sources(int(name))
    elif named := [pattern for pattern in ledger.patterns() if pattern.name == name]:
        stored = named[0].sources
    else:
        raise UsageError(f"there is no pattern {name}; `netdensest pattern list` shows them")
    intake = Intake(settings)
    if not stored.grouping.refines(intake.cutter.grouping):
        lengths = f"--prefix-v4 {stored.grouping.ipv4_length} --prefix-v6 {stored.grouping.ipv6_length}"
        raise UsageError(f"this {kind} holds prefixes, not addresses; search with {lengths}")
    if not len(sources := SourceCounts.of([intake.select(stored.counts().as_batch())])):
        raise UsageError(f"this {kind} has no recurring sources to look for; search with a capture of it")
    return sources


def _bound(text: str | None, default: int) -> int:
    if text is None:
        return default
    for parse in (Duration.parse, parse_time):
        try:
            return parse(text)
        except ValueError:
            continue
    raise UsageError(
        f"cannot read the time {text!r}; write 2023-11-14T22:14:30Z, or 90s after the first packet"
    )
