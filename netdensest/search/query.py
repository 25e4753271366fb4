"""Reads the source counts that a search looks for, from a capture or from a stored episode or pattern."""

from collections.abc import Iterable, Iterator

import numpy as np

from netdensest.capture.batch import LATEST_TIME, Batch
from netdensest.capture.files import Captures
from netdensest.capture.headers import NO_HEADERS, merge_samples
from netdensest.errors import InputError, UsageError
from netdensest.history.archive.conversation_sample import thinned_conversations
from netdensest.history.archive.conversations import conversations_of, merged, scale_to
from netdensest.query.period import Totals
from netdensest.settings import Settings
from netdensest.settings.times import read_iso_time
from netdensest.settings.units import SECOND, Duration
from netdensest.storage.episode_store import EpisodeStore
from netdensest.windows.counts import SourceCounts
from netdensest.windows.intake import Intake
from netdensest.windows.tally import MAX_COUNTED_SOURCES, count_sources

MAX_EPISODE_DIGITS = 18  # a longer number may not fit SQLite's 64-bit integers
SAMPLE_ROWS = 1 << 16  # headers from which a capture's conversations are estimated
MAX_CONVERSATIONS = 1 << 14  # that are kept of those


def from_capture(
    path: str, since: str | None, until: str | None, settings: Settings, *, with_conversations: bool = False
) -> tuple[SourceCounts, Totals, np.ndarray]:
    """Counts a capture's sources from `since` up to `until`, which are times or durations from its first packet.

    Also returns its totals, and a sample of its conversations if that is asked for.
    """
    bounds = [_bound(since, 0), _bound(until, LATEST_TIME)]
    if type(bounds[0]) is type(bounds[1]) and bounds[0] >= bounds[1]:
        raise UsageError(f"the range from {since} to {until} is empty; --to must come after --from")
    captures, intake = Captures([path]), Intake(settings, headers=with_conversations)
    first, last, octets, sample = LATEST_TIME, 0, 0, NO_HEADERS

    def in_range(batches: Iterable[Batch]) -> Iterator[Batch]:
        nonlocal first, last, octets, sample
        for batch in filter(len, batches):
            # The first batch turns durations into times.
            bounds[:] = [
                int(batch.time[0]) + bound if isinstance(bound, Duration) else bound for bound in bounds
            ]
            part = intake.select(batch[(batch.time >= bounds[0]) & (batch.time < bounds[1])])
            first, last = int(part.time.min(initial=first)), int(part.time.max(initial=last))
            octets, sample = octets + part.bytes, merge_samples([sample, part.headers], SAMPLE_ROWS)
            yield part

    sources, overflowed = count_sources(in_range(intake.read(captures)))
    captures.check()
    if overflowed:
        raise UsageError(
            f"the query has over {MAX_COUNTED_SOURCES:,} sources; narrow it with --from and --to"
        )
    if not len(sources):
        where = " between --from and --to" if since or until else ""
        raise InputError(
            f"the query has no usable IP packets{where}; `netdensest inspect` shows its contents and times"
        )
    rows = thinned_conversations(merged([conversations_of(sample)]), MAX_CONVERSATIONS, 0)
    scale_to(rows, sources.packets, octets)
    return sources, Totals((last - first) / SECOND, sources.packets, octets or None), rows


def episode_number(text: str) -> int:
    if not text.isdecimal() or len(text) > MAX_EPISODE_DIGITS:
        raise UsageError(f"{text!r} is no episode number; write episode:7")
    return int(text)


def from_store(kind: str, name: str, store: EpisodeStore, settings: Settings) -> SourceCounts:
    """Returns the sources of a stored "episode" or "pattern", filtered and grouped as `settings` say."""
    if kind == "episode":
        stored = store.sources(episode_number(name))
    elif named := [pattern for pattern in store.patterns() if pattern.name == name]:
        stored = named[0].sources
    elif selecting := [pattern for pattern in store.selections() if pattern.name == name]:
        raise UsageError(
            f"the pattern {name} has no sources of its own; `netdensest top all --by hour {selecting[0].selection}` "
            "shows when its traffic came"
        )
    else:
        raise store.unknown_pattern(name)
    intake = Intake(settings)
    if not stored.grouping.refines(intake.cutter.grouping):
        lengths = f"--prefix-v4 {stored.grouping.ipv4_length} --prefix-v6 {stored.grouping.ipv6_length}"
        raise UsageError(f"this {kind} holds prefixes, not addresses; search with {lengths}")
    if not len(sources := SourceCounts.of([intake.select(stored.counts().as_batch())])):
        raise UsageError(f"this {kind} has no recurring sources to look for; search with a capture of it")
    return sources


def _bound(text: str | None, default: int) -> int:
    """Parses --from or --to into a `Duration` or, for an absolute time, a plain int."""
    if text is None:
        return default
    for parse in (Duration.parse, read_iso_time):
        try:
            return parse(text)
        except UsageError:
            raise
        except ValueError:
            continue
    raise UsageError(
        f"cannot read the time {text!r}; write 2023-11-14T22:14:30Z, or 90s after the first packet"
    )
