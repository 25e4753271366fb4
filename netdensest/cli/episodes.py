from typing import Any

import click
import msgspec

from netdensest.cli.common import console, echo_json, format_flag
from netdensest.cli.stored import open_ledger, state_flags
from netdensest.errors import UsageError

number_argument = click.argument("number", type=click.IntRange(1, 2**62))


@click.group()
def episodes() -> None:
    """List, show and name past episodes."""


@episodes.command("list")
@click.option("--last", type=click.IntRange(1, 10**9), default=50, show_default=True, metavar="N")
@format_flag("json")
@state_flags
def list_(last: int, output_format: str, **flags: Any) -> None:
    """List the latest episodes."""
    from netdensest.outputs.episode_tables import episode_list

    with open_ledger(flags) as ledger:
        found = ledger.episodes(last)
    if output_format == "json":
        echo_json([msgspec.to_builtins(stored.record) | {"name": stored.name} for stored in found])
    else:
        console().print(
            episode_list((s.record, s.name) for s in found) if found else "There are no episodes."
        )


@episodes.command()
@number_argument
@format_flag("json")
@state_flags
def show(number: int, output_format: str, **flags: Any) -> None:
    """Show who gained and who lost in an episode."""
    from netdensest.outputs.episode_tables import print_episode

    with open_ledger(flags) as ledger:
        stored = ledger.episode(number)
    if output_format == "json":
        echo_json(msgspec.to_builtins(stored.record) | {"name": stored.name})
    else:
        print_episode(console(), stored.record, stored.name)


@episodes.command()
@number_argument
@click.argument("name")
@state_flags
def name(number: int, name: str, **flags: Any) -> None:
    """Name an episode, which makes it a pattern."""
    from netdensest.storage.ledger import StoredPattern

    with open_ledger(flags) as ledger:
        sources = ledger.sources(number)
        if not len(sources.counts()):
            raise UsageError(f"episode {number} has no recurring sources to know it by; name another")
        before = ledger.episode(number)
        ledger.add_pattern(StoredPattern(name, number, before.record.began, sources))
    click.echo(
        f"Episode {number} is now the pattern {name}{f', no longer {before.name}' if before.name else ''}."
    )


@episodes.command()
@number_argument
@click.option(
    "--least",
    type=click.IntRange(1),
    default=2,
    show_default=True,
    metavar="N",
    help="Packets of a source that must have been seen.",
)
@state_flags
def sources(number: int, least: int, **flags: Any) -> None:
    """Print an episode's sources as prefixes, one a line, for a firewall.

    Read the list first: sources can be spoofed, and a harmless newcomer may be among them.
    """
    from netdensest.outputs.episode_tables import firewall_prefixes

    with open_ledger(flags) as ledger:
        stored, rate = ledger.sources(number), ledger.episode(number).record.sampling_rate
    for prefix in firewall_prefixes(stored.counts(), stored.grouping, least * rate):
        click.echo(prefix)
