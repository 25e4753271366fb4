"""`netdensest compare`: the distance between two captures, episodes, patterns or times."""

from typing import Any

import click

from netdensest.cli import completion
from netdensest.cli.common import console, echo_csv, echo_json, format_flag, setting_flags
from netdensest.cli.help import Command
from netdensest.cli.questions import (
    DATABASE_SETTINGS,
    DIMENSIONS_HELP,
    by_flag,
    order_flag,
    pop_selection,
    selection_flags,
    traffic_resolver,
)
from netdensest.cli.stored import watch_flag
from netdensest.settings.units import SECOND


@click.command(
    cls=Command,
    examples=['"1d ago" now', '"mon 05:00..05:20" "tue 05:00..05:20" --by service', "calm.pcap attack.pcap"],
    everyday=["--by", "--order", "--state-dir", "--format"],
    epilog=DIMENSIONS_HELP,
)
@click.argument("a", shell_complete=completion.files)
@click.argument("b", shell_complete=completion.files)
@by_flag("What to compare.")
@order_flag
@selection_flags
@watch_flag
@format_flag("json", "csv")
@setting_flags("sources", *DATABASE_SETTINGS, "state_dir", "timezone")
def compare(a: str, b: str, by: str, order: Any, watch: str | None, output_format: str, **flags: Any) -> None:
    """Compare the traffic of A and B, and show who gained and lost.

    Each is a capture, episode:NUMBER, pattern:NAME, or a time or range in the state folder, such as "1d ago",
    yesterday or 2026-03-01T02:00..02:30. now is the latest time stored, for as long as the other lasts.
    """
    from netdensest.query.compare import CSV_COLUMNS, compare
    from netdensest.query.dimensions import dimensions_of, plain_names
    from netdensest.query.traffic import Aspect, stored_traffic
    from netdensest.render.answers import print_comparison
    from netdensest.search.traffic_ref import is_time
    from netdensest.windows.prefixes import Grouping

    aspect = Aspect(dimensions_of(by), order, pop_selection(flags))
    resolver = traffic_resolver(flags, watch, a, b)
    # Times are read first, since opening the archive sets the prefix lengths by which the other is grouped.
    read = {text: resolver.read(text, aspect=aspect) for text in sorted({a, b}, key=is_time, reverse=True)}
    for text, other in (a, read[b]), (b, read[a]):
        if text.strip().lower() == "now" and is_time(text) and a != b and other.totals:
            now = resolver.memory.view.now
            read[text] = stored_traffic(
                resolver.memory, now - round(other.totals.seconds * SECOND), now, aspect
            )
    grouping = Grouping(resolver.settings.prefix_v4, resolver.settings.prefix_v6)
    answer = compare(resolver.names, read[a], read[b], plain_names(by), aspect, grouping)
    if output_format == "json":
        echo_json(answer)
    elif output_format == "csv":
        rows = (row | {"change": change} for change in ("gained", "lost") for row in answer[change])
        echo_csv(CSV_COLUMNS, rows, answer["notes"])
    else:
        print_comparison(console(), answer)
