"""`netdensest report`: writes the page for the traffic in a state folder."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli.common import echo_csv, echo_json, format_flag, load_settings
from netdensest.cli.questions import open_memory, range_argument
from netdensest.cli.stored import open_episode_store, state_flags, state_folder, watch_flag
from netdensest.errors import UsageError
from netdensest.render.text import printable
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import rfc3339
from netdensest.storage.watch_folders import stored_watches, watch_folder

if TYPE_CHECKING:
    from netdensest.query.memory import Memory


@click.command()
@click.argument("file", type=Path)
@range_argument
@watch_flag
@format_flag("json", "csv")
@state_flags
def report(file: Path, words: tuple[str, ...], watch: str | None, output_format: str, **flags: Any) -> None:
    """Write a page about the stored traffic to FILE.html.

    It covers RANGE, such as yesterday or 2026-03-01T02:00..06:00, or else all that is stored.
    """
    if file.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"FILE takes a name that ends in .html, not {file}; the range comes after it")
    state, settings = state_folder(flags), load_settings(flags)

    from netdensest.episodes.signatures import Signature
    from netdensest.query.ranges import asked_range, coverage_notes, stored_period
    from netdensest.storage.block_index import BlockIndex
    from netdensest.web.stored_report import StoredReport

    has_watches = watch is None and _last_ran_with_watches(open_memory(flags, None, may_be_empty=True))
    spans = {
        name: (view.first, view.now)
        for name in (stored_watches(state) if has_watches else [])
        if len((view := BlockIndex(watch_folder(state, name)).view(settings.remember)).heads)
    }
    latest = open_memory(flags, max(spans, key=lambda name: spans[name][1]) if spans else watch)
    since, until = asked_range(latest.view, " ".join(words) or "all")
    period = stored_period(latest.view, since, until)
    notes = coverage_notes(period, since, until) if words else []
    span = (
        (period.since if words else min([period.since, *(first for first, _ in spans.values())])),
        period.until,
    )
    with open_episode_store(flags) as store:
        episodes = [stored.record for stored in store.episodes(watch=watch)]
        patterns = [Signature(p.sources.counts(), p.name, p.episode, p.time) for p in store.patterns()]
    names: list[str | None] = [*spans] if spans else [watch]
    memories = {name: partial(open_memory, flags, name) for name in names}
    asked = ((since, until) if since < until else span) if words and words != ("all",) else None
    file.write_bytes(
        StoredReport(state.resolve().name, memories, span, asked, episodes, patterns, settings, notes).html()
    )
    answer = {"file": printable(str(file)), "since": rfc3339(span[0]), "until": rfc3339(span[1])}
    if output_format == "json":
        echo_json(answer | {"notes": notes})
    elif output_format == "csv":
        echo_csv(list(answer), [answer], notes)
    else:
        click.echo("\n".join([f"The report on {span_in_words(*span)} is in {answer['file']}.", *notes]))


def _last_ran_with_watches(whole: "Memory") -> bool:
    """The whole input's latest block says so. Earlier releases kept no such blocks beside the watches'."""
    latest = whole.view.between(whole.view.now - 1, whole.view.now) if len(whole.view.heads) else None
    return latest is None or any(
        whole.scan(latest, lambda rows: any(each.watches for each in rows.stored.notes()))
    )
