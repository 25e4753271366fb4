"""`netdensest top` and `netdensest host`: who used the link, and what one address did."""

from collections.abc import Sequence
from ipaddress import ip_address
from typing import Any

import click
import msgspec

from netdensest.cli.common import console, echo_csv, echo_json, format_flag
from netdensest.cli.stored import RANGE_HELP, memory_view, state_flags, stored_episodes, watch_flag
from netdensest.errors import UsageError

range_argument = click.argument("words", metavar="[RANGE]", nargs=-1)


@click.command(
    epilog=f"""{RANGE_HELP}

    \b
    Examples:
      netdensest top all --by hour
      netdensest top 2026-03-01T03:00..04:00 --by target
      netdensest top yesterday --by service --order bits
    """
)
@range_argument
@click.option(
    "--by",
    type=click.Choice(["source", "target", "service", "hour"], case_sensitive=False),
    default="source",
    show_default=True,
    help="What to list; hour finds the busiest hours.",
)
@click.option(
    "--order",
    type=click.Choice(["packets", "bits"], case_sensitive=False),
    default="packets",
    show_default=True,
    help="What the order and the shares go by.",
)
@click.option(
    "--limit",
    type=click.IntRange(1, 10**6),
    metavar="N",
    help="Rows to list.  [default: 10, and all with 1%]",
)
@watch_flag
@format_flag("json", "csv")
@state_flags
def top(
    words: tuple[str, ...],
    by: Any,
    order: Any,
    limit: int | None,
    watch: str | None,
    output_format: str,
    **flags: Any,
) -> None:
    """List the heaviest sources, targets, services or hours."""
    view = memory_view(flags, watch)

    from netdensest.query.ranges import asked_range
    from netdensest.query.top import TopRow, top
    from netdensest.render.answers import print_top

    answer = top(view, *asked_range(view, " ".join(words) or None), by, order, limit)
    if output_format == "json":
        echo_json(answer)
    elif output_format == "csv":
        _echo_rows(TopRow, answer.rows, answer.notes)
    else:
        print_top(console(), answer)


@click.command(epilog=f"{RANGE_HELP}\n\nExample: netdensest host 192.0.2.5 yesterday")
@click.argument("address")
@range_argument
@watch_flag
@format_flag("json", "csv")
@state_flags
def host(address: str, words: tuple[str, ...], watch: str | None, output_format: str, **flags: Any) -> None:
    """Show what an address sent and received over time.

    Without RANGE, its episodes and when it was first and last seen are those of the whole memory.
    """
    bare = address.strip().strip("[]").partition("%")[0]
    try:
        parsed = ip_address(bare.removesuffix("/128" if ":" in bare else "/32"))
    except ValueError:
        raise UsageError(
            f"{address!r} is not an IP address; write one such as 192.0.2.5 or 2001:db8::5"
        ) from None
    view = memory_view(flags, watch)

    from netdensest.query.host import HostRow, host
    from netdensest.render.answers import print_host

    answer = host(view, parsed, " ".join(words) or None, stored_episodes(flags, watch))
    if output_format == "json":
        echo_json(answer)
    elif output_format == "csv":
        _echo_rows(HostRow, answer.timeline, answer.notes)
    else:
        print_host(console(), answer, has_range=bool(words))


def _echo_rows(kind: type[msgspec.Struct], rows: Sequence[msgspec.Struct], notes: Sequence[str]) -> None:
    echo_csv(kind.__struct_fields__, map(msgspec.structs.asdict, rows), notes)
