"""`netdensest report`: writes the page for the traffic in a state folder."""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli import completion
from netdensest.cli.common import echo_csv, echo_json, format_flag, load_settings
from netdensest.cli.filter import stored_limits
from netdensest.cli.help import Command
from netdensest.cli.questions import open_memory, range_argument
from netdensest.cli.stored import (
    EPISODE_NUMBER,
    open_episode_store,
    state_flags,
    state_folder,
    store_for_episode,
    watch_flag,
)
from netdensest.errors import UsageError
from netdensest.records import EpisodeEnd
from netdensest.render.text import printable
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import parse_time, rfc3339
from netdensest.storage.watch_folders import stored_watches, watch_folder

if TYPE_CHECKING:
    from netdensest.query.memory import Memory
    from netdensest.web.stored_source import StoredSource

Span = tuple[int, int]


@click.command(cls=Command, examples=['week.html "last 7d"', "attack.html --episode 5"])
@click.argument("file", type=Path, shell_complete=completion.files)
@range_argument
@click.option(
    "--episode",
    type=EPISODE_NUMBER,
    metavar="N",
    help="Only this episode, for a customer or an upstream. It holds nothing of other watches.",
)
@watch_flag
@format_flag("json", "csv")
@state_flags
def report(
    file: Path,
    words: tuple[str, ...],
    episode: int | None,
    watch: str | None,
    output_format: str,
    **flags: Any,
) -> None:
    """Write the console as one file, FILE.html, to keep or to send.

    It covers RANGE, such as yesterday or 2026-03-01T02:00..06:00, or else all that is stored.
    """
    if file.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"FILE takes a name that ends in .html, not {file}; the range comes after it")
    if episode and words:
        raise UsageError("an episode has its own time; leave out the range, or --episode")
    html, span, notes = (
        _of_episode(episode, watch, flags) if episode else _of_range(" ".join(words), watch, flags)
    )
    file.write_bytes(html)
    answer = {"file": printable(str(file)), "since": rfc3339(span[0]), "until": rfc3339(span[1])}
    if output_format == "json":
        echo_json(answer | {"notes": notes})
    elif output_format == "csv":
        echo_csv(list(answer), [answer], notes)
    else:
        subject = f"episode {episode}" if episode else span_in_words(*span)
        click.echo("\n".join([f"The report on {subject} is in {answer['file']}.", *notes]))


def _of_episode(number: int, watch: str | None, flags: dict[str, Any]) -> tuple[bytes, Span, list[str]]:
    with store_for_episode(number, flags | {"watch": watch}) as store:
        record = store.episode(number).record

    from netdensest.web.report import episode_report

    span = (
        parse_time(record.began),
        parse_time(record.ended if isinstance(record, EpisodeEnd) else record.time),
    )
    view = open_memory(flags, record.watch, may_be_empty=True).view
    source = _source(flags, [record.watch], (0, max(view.now if len(view.heads) else 0, span[1])), [])
    return episode_report(source, number), span, []


def _of_range(text: str, watch: str | None, flags: dict[str, Any]) -> tuple[bytes, Span, Sequence[str]]:
    source, asked = range_source(text, watch, flags)

    from netdensest.web.report import report

    return report(source, asked), source.span, source.notes


def range_source(text: str, watch: str | None, flags: dict[str, Any]) -> tuple["StoredSource", Span | None]:
    """Return what the state folder has for a typed range, and that range unless it is all."""
    state, settings = state_folder(flags), load_settings(flags)

    from netdensest.query.ranges import asked_range, coverage_notes, stored_period
    from netdensest.storage.block_index import BlockIndex

    has_watches = watch is None and _last_ran_with_watches(open_memory(flags, None, may_be_empty=True))
    spans = {
        name: (view.first, view.now)
        for name in (stored_watches(state) if has_watches else [])
        if len((view := BlockIndex(watch_folder(state, name)).view(settings.remember)).heads)
    }
    latest = open_memory(flags, max(spans, key=lambda name: spans[name][1]) if spans else watch)
    since, until = asked_range(latest.view, text or "all")
    period = stored_period(latest.view, since, until)
    notes = coverage_notes(period, since, until) if text else []
    span = (
        (period.since if text else min([period.since, *(first for first, _ in spans.values())])),
        period.until,
    )
    asked = ((since, until) if since < until else span) if text not in ("", "all") else None
    return _source(flags, [*spans] if spans else [watch], span, notes), asked


def _source(flags: dict[str, Any], names: list[str | None], span: Span, notes: list[str]) -> "StoredSource":
    from netdensest.query.ranges import overlaps
    from netdensest.web.stored_source import StoredSource

    state, settings = state_folder(flags), load_settings(flags)
    with open_episode_store(flags) as store:
        records = [each.record for each in store.episodes(watch=names[0] if len(names) == 1 else None)]
        watches = {each.name: each for each in (*store.watches(), *settings.watches)}
    return StoredSource(
        state.resolve().name,
        settings,
        names,
        span,
        [record for record in records if record.watch in names and overlaps(record, *span)],
        list(watches.values()),
        notes,
        lru_cache(1)(partial(open_memory, flags, may_be_empty=True)),
        cache(partial(stored_limits, flags=flags)),
    )


def _last_ran_with_watches(whole: "Memory") -> bool:
    """The whole input's latest block says so. Earlier releases kept no such blocks beside the watches'."""
    latest = whole.view.between(whole.view.now - 1, whole.view.now) if len(whole.view.heads) else None
    return latest is None or any(
        whole.scan(latest, lambda rows: any(each.watches for each in rows.stored.notes()))
    )
