"""`netdensest export`: writes the sampled conversations to a file that other tools can read."""

import os
from pathlib import Path
from typing import Any

import click

from netdensest.cli import completion
from netdensest.cli.help import Command
from netdensest.cli.questions import (
    RANGE_HELP,
    memory_flags,
    open_memory,
    pop_selection,
    range_argument,
    selection_flags,
)
from netdensest.cli.stored import watch_flag
from netdensest.errors import InputError, UsageError
from netdensest.render.csv_text import spreadsheet_text
from netdensest.render.text import printable
from netdensest.settings.time_words import span_in_words
from netdensest.settings.units import format_count


@click.command(
    cls=Command,
    examples=["ntp.parquet yesterday --service udp/123"],
    everyday=["--host", "--service", "--watch", "--state-dir"],
    epilog=f"{RANGE_HELP} It is all by default.",
)
@click.argument("file", type=Path, metavar="FILE.parquet|FILE.csv", shell_complete=completion.files)
@range_argument
@selection_flags
@watch_flag
@memory_flags
def export(file: Path, words: tuple[str, ...], watch: str | None, **flags: Any) -> None:
    """Write the stored traffic for pandas, DuckDB or a spreadsheet.

    The file has a row for each sampled conversation and block.
    """
    if (suffix := file.suffix.lower()) not in (".parquet", ".csv"):
        raise UsageError(
            f"FILE takes a name such as week.parquet or week.csv, not {file}; the range comes after it"
        )
    selection = pop_selection(flags)
    memory = open_memory(flags, watch)

    from netdensest.query.export import write_csv, write_parquet
    from netdensest.query.ranges import asked_range, coverage_notes, no_conversations_notes, stored_period

    since, until = asked_range(memory.view, " ".join(words) or "all")
    whole = stored_period(memory.view, since, until)
    period, notes = whole.only_with("has_conversations"), no_conversations_notes(whole)
    if not len(period.blocks):
        raise InputError(f"there is nothing to export. {notes[0]}")
    if not os.access(file.parent, os.W_OK) or file.is_dir():
        raise InputError(f"cannot write {file}; check that its folder exists and is writable")
    # The file gets its name only when it is whole.
    partial = file.with_name(f".{file.name}.{os.getpid()}.partial")
    try:
        with partial.open("xb") as stream:
            if suffix == ".csv":
                rows = write_csv(memory, period, selection, stream, spreadsheet_text)
            else:
                rows = write_parquet(memory, period, selection, stream)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
    done = f"{printable(str(file))} has {format_count(rows, 'row')}, for {span_in_words(period.since, period.until)}."
    click.echo("\n".join([done, *coverage_notes(whole, since, until), *notes]))
