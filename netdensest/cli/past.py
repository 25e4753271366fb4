"""`netdensest explain`, `top` and `host`: what stands out, who used the link, and what one address did."""

from typing import Any

import click
import msgspec

from netdensest.cli.common import console, echo_csv, echo_json, format_flag
from netdensest.cli.help import Command
from netdensest.cli.questions import (
    DIMENSIONS_HELP,
    RANGE_HELP,
    by_flag,
    memory_flags,
    open_memory,
    order_flag,
    pop_selection,
    range_argument,
    selection_flags,
)
from netdensest.cli.stored import state_flags, watch_flag

MAX_LIMIT = 10**6


@click.command(
    cls=Command,
    examples=["", "tue 02:00..02:40", '"last 3h" --host 192.0.2.0/24'],
    everyday=["--host", "--service", "--watch", "--state-dir", "--format"],
    epilog=f"{RANGE_HELP} It is the last hour by default.",
)
@range_argument
@selection_flags
@watch_flag
@format_flag("json")
@memory_flags
def explain(words: tuple[str, ...], watch: str | None, output_format: str, **flags: Any) -> None:
    """Say what stands out in a range, and when it happened before.

    It also says why that paged or did not, and which other time the link was most like.
    """
    selection = pop_selection(flags)
    memory = open_memory(flags, watch)

    from netdensest.query.explain import explain
    from netdensest.render.explanation import print_explanation

    answer = explain(memory, " ".join(words) or None, selection)
    if output_format == "json":
        echo_json(answer)
    else:
        print_explanation(console(), answer)


@click.command(
    cls=Command,
    examples=[
        "all --by hour",
        "2026-03-01T03:00..04:00 --by conversation --order bits",
        "yesterday --by source-prefix,target --service udp/123",
    ],
    everyday=["--by", "--order", "--limit", "--host", "--service", "--state-dir"],
    epilog=f"{RANGE_HELP} It is the last five minutes by default.\n\n{DIMENSIONS_HELP}",
)
@range_argument
@by_flag("What to list; hour finds the busiest hours.", "hour")
@order_flag
@click.option(
    "--limit",
    type=click.IntRange(1, MAX_LIMIT),
    metavar="N",
    help="Rows to list.  [default: 10, and all with 1%]",
)
@selection_flags
@watch_flag
@format_flag("json", "csv")
@memory_flags
def top(
    words: tuple[str, ...],
    by: str,
    order: Any,
    limit: int | None,
    watch: str | None,
    output_format: str,
    **flags: Any,
) -> None:
    """List the heaviest sources, targets, services or hours."""
    selection = pop_selection(flags)
    memory = open_memory(flags, watch)

    from netdensest.query.ranges import asked_range
    from netdensest.query.top import top
    from netdensest.render.answers import print_top, top_csv

    answer = top(memory, *asked_range(memory.view, " ".join(words) or None), by, order, limit, selection)
    if output_format == "json":
        echo_json(answer)
    elif output_format == "csv":
        echo_csv(*top_csv(answer), answer.notes)
    else:
        print_top(console(), answer)


@click.command(
    cls=Command,
    examples=["192.0.2.5 yesterday"],
    epilog=f"{RANGE_HELP} It is the last five minutes by default.",
)
@click.argument("address", metavar="ADDRESS|PREFIX")
@range_argument
@click.option(
    "--limit", type=click.IntRange(1, 1000), metavar="N", help="Peers and services to list.  [default: 10]"
)
@watch_flag
@format_flag("json", "csv")
@state_flags
def host(
    address: str,
    words: tuple[str, ...],
    limit: int | None,
    watch: str | None,
    output_format: str,
    **flags: Any,
) -> None:
    """Show whom an address or a prefix talked to.

    A timeline shows what it sent and received. Without RANGE, its episodes and when it was first and last seen
    are those of the whole memory.
    """
    from netdensest.history.archive.conversation_filter import typed_prefix

    address = typed_prefix(address)
    memory = open_memory(flags, watch)

    from netdensest.query.host import HostRow, host
    from netdensest.render.answers import print_host

    answer = host(memory, address, " ".join(words) or None, limit)
    if output_format == "json":
        echo_json(answer)
    elif output_format == "csv":
        echo_csv(HostRow.__struct_fields__, map(msgspec.structs.asdict, answer.timeline), answer.notes)
    else:
        print_host(console(), answer, has_range=bool(words))
