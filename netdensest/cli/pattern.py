"""`netdensest pattern`: adds, lists and removes the named patterns in a state folder."""

from typing import Any

import click

from netdensest.cli.common import (
    console,
    echo_json,
    expected_flag,
    flows_flag,
    format_flag,
    load_settings,
    setting_flags,
)
from netdensest.cli.stored import open_episode_store, state_flags
from netdensest.errors import InputError
from netdensest.settings.units import format_count


@click.group()
def pattern() -> None:
    """Name traffic, so that it is recognised. A running daemon follows within a second."""


@pattern.command()
@click.argument("name")
@click.argument("paths", metavar="FILE...", nargs=-1, required=True)
@flows_flag
@expected_flag
@setting_flags("tunnels", "tunnel_ports", "keep", "ignore", "state_dir", "timezone")
def add(name: str, paths: tuple[str, ...], read_flows: bool, expected: bool, **flags: Any) -> None:
    """Make a pattern of the sources in a capture or a flow log, which should hold little else."""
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


@pattern.command("list")
@format_flag("json")
@state_flags
def list_(output_format: str, **flags: Any) -> None:
    """List the patterns."""
    from netdensest.render.episode_tables import plain_table

    with open_episode_store(flags) as store:
        found = [(p.name, len(p.sources.counts()), p.episode, p.is_expected) for p in store.patterns()]
    if output_format == "json":
        echo_json([dict(zip(("name", "sources", "episode", "expected"), row, strict=True)) for row in found])
        return
    table = plain_table("Pattern", ">Sources", "From", "Expected")
    for name, sources, episode, expected in found:
        table.add_row(
            name, f"{sources:,}", f"episode {episode}" if episode else "a capture", "yes" if expected else ""
        )
    console().print(table if found else "There are no patterns.")


@pattern.command()
@click.argument("name")
@state_flags
def remove(name: str, **flags: Any) -> None:
    """Remove a pattern."""
    with open_episode_store(flags) as store:
        store.remove_pattern(name)
    click.echo(f"The pattern {name} is removed.")
