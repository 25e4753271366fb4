from typing import Any

import click

from netdensest.cli.common import console, echo_json, format_flag, setting_flags
from netdensest.cli.stored import subjects, watch_flag


@click.command()
@click.argument("a")
@click.argument("b")
@watch_flag
@format_flag("json")
@setting_flags("sources", "state_dir")
def compare(a: str, b: str, watch: str | None, output_format: str, **flags: Any) -> None:
    """Show how far apart A and B are, and who gained and lost.

    Each is a capture, episode:NUMBER, pattern:NAME, or a time or range in the state folder, such as now,
    "1d ago" or 2026-03-01T02:00..02:30. Times are in UTC unless a zone is given; now is the latest time stored.
    """
    from netdensest.search import comparison
    from netdensest.search.subject import is_time
    from netdensest.windows.prefixes import Grouping

    reader = subjects(flags, watch)
    read = {
        text: reader.read(text) for text in sorted({a, b}, key=is_time, reverse=True)
    }  # times set the grouping
    answer = comparison.compare(
        read[a], read[b], Grouping(reader.settings.prefix_v4, reader.settings.prefix_v6)
    )
    if output_format == "json":
        echo_json(answer)
    else:
        comparison.print_comparison(console(), answer)
