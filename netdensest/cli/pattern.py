"""`netdensest pattern`: adds, lists and removes the named patterns in a state folder."""

from typing import Any

import click

from netdensest.cli import completion
from netdensest.cli.common import (
    console,
    echo_json,
    expected_flag,
    flows_flag,
    format_flag,
    load_settings,
    setting_flags,
)
from netdensest.cli.help import CommandGroup
from netdensest.cli.questions import pattern_selection_flags, pop_selection
from netdensest.cli.stored import open_episode_store, state_flags
from netdensest.errors import InputError, UsageError
from netdensest.render.text import printable
from netdensest.settings.units import format_count


@click.group(cls=CommandGroup)
def pattern() -> None:
    """Name traffic, so that it is recognised. A running daemon follows within a second."""


@pattern.command(
    examples=["backup --source 192.0.2.50 --service tcp/873 --expected", "botnet attack.pcap"],
    everyday=["--source", "--target", "--service", "--expected", "--state-dir"],
)
@click.argument("name")
@click.argument("paths", metavar="[FILE]...", nargs=-1, shell_complete=completion.files)
@pattern_selection_flags
@flows_flag
@expected_flag
@setting_flags("tunnels", "tunnel_ports", "keep", "ignore", "state_dir", "timezone")
def add(name: str, paths: tuple[str, ...], read_flows: bool, expected: bool, **flags: Any) -> None:
    """Name the traffic that the flags select, or the sources in a capture or a flow log that holds little else."""
    if bool(selection := pop_selection(flags)) == bool(paths):
        raise UsageError(
            "a pattern is either a selection or a capture; write "
            "`netdensest pattern add backup --source 192.0.2.50 --service tcp/873`, or `… add backup backup.pcap`"
        )
    if not selection:
        _add_sources(name, paths, read_flows, expected, flags)
        return

    from netdensest.history.archive.conversation_filter import NamedTraffic
    from netdensest.storage.episode_store import check_name

    check_name(name)
    with open_episode_store(flags, create=True) as store:
        store.add_selection(NamedTraffic(name, selection, expected))
        if store.is_new:
            click.echo(f"No run or replay has used {printable(str(store.path.parent))} yet.")
    click.echo(f"The pattern {name} is {selection}.{' It will not page, whatever its rate.' * expected}")


def _add_sources(
    name: str, paths: tuple[str, ...], read_flows: bool, expected: bool, flags: dict[str, Any]
) -> None:
    import msgspec

    from netdensest.capture.files import Captures
    from netdensest.episodes.signatures import MAX_SIGNATURE_SOURCES
    from netdensest.storage.episode_store import StoredPattern, StoredSources, check_name
    from netdensest.windows.counts import largest
    from netdensest.windows.intake import Intake
    from netdensest.windows.tally import count_sources

    check_name(name)
    captures = Captures(paths)
    intake = Intake(
        msgspec.structs.replace(load_settings(flags), prefix_v4=32, prefix_v6=128), flows=read_flows
    )
    with open_episode_store(flags, create=True) as store:
        sources = count_sources(map(intake.select, intake.read(captures)))[0]
        captures.check()
        if not len(sources):
            raise InputError("the capture has no usable IP packets; `netdensest inspect` shows what it holds")
        kept = sources.take(sorted(largest(sources.counts, MAX_SIGNATURE_SOURCES)))
        store.add_pattern(
            StoredPattern(name, None, None, StoredSources.of(kept, intake.cutter.grouping), expected)
        )
    part = f", the busiest of {len(sources):,}" if len(kept) < len(sources) else ""
    click.echo(f"The pattern {name} has {format_count(len(kept), 'source')}{part}.")


@pattern.command("list", examples=["--format json"])
@format_flag("json")
@state_flags
def list_(output_format: str, **flags: Any) -> None:
    """List the patterns."""
    from netdensest.render.episode_tables import plain_table

    with open_episode_store(flags) as store:
        found: list[tuple[str, int, int | None, bool, Any]] = [
            (p.name, len(p.sources.counts()), p.episode, p.is_expected, None) for p in store.patterns()
        ]
        found += [(p.name, 0, None, p.is_expected, p.selection) for p in store.selections()]
    if output_format == "json":
        fields = "name", "sources", "episode", "expected", "selection"
        echo_json([dict(zip(fields, row, strict=True)) for row in sorted(found)])
        return
    table = plain_table("Pattern", ">Sources", "From", "Expected")
    for name, sources, episode, expected, selection in sorted(found):
        origin = str(selection) if selection else f"episode {episode}" if episode else "a capture"
        table.add_row(name, "" if selection else f"{sources:,}", origin, "yes" if expected else "")
    console().print(table if found else "There are no patterns.")


@pattern.command(examples=["backup"])
@click.argument("name")
@state_flags
def remove(name: str, **flags: Any) -> None:
    """Remove a pattern."""
    with open_episode_store(flags) as store:
        store.remove_pattern(name)
    click.echo(f"The pattern {name} is removed.")
