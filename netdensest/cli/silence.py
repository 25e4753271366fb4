"""`netdensest silence`: adds, lists and removes silences."""

from typing import Any

import click

from netdensest.cli.common import echo_json, format_flag
from netdensest.cli.help import CommandGroup
from netdensest.cli.stored import open_episode_store, state_flags, warn_if_new, warn_of_unknown_watch
from netdensest.render.text import printable


@click.group(cls=CommandGroup)
def silence() -> None:
    """Keep a target, a source or a watch from alerting for a while."""


@silence.command(examples=['--for 2h --target 192.0.2.5 --reason "load test"'])
@click.option("--for", "duration", required=True, metavar="TIME", help="How long it lasts, such as 2h.")
@click.option("--target", metavar="PREFIX", help="Only traffic to this address or prefix.")
@click.option("--source", metavar="PREFIX", help="Only traffic from this address or prefix.")
@click.option("--watch", metavar="NAME", help="Only this watch.")
@click.option("--reason", default="", metavar="TEXT", help="Why, for whoever sees the silence.")
@state_flags
def add(
    duration: str, target: str | None, source: str | None, watch: str | None, reason: str, **flags: Any
) -> None:
    """Silence the episodes that fit all the options given. They are still recorded."""
    from netdensest.episodes.silences import Silence
    from netdensest.render.silences import silence_sentence

    wanted = Silence.parse(duration, target, source, watch, printable(reason))
    if watch is not None:
        warn_of_unknown_watch(flags, watch)
    with open_episode_store(flags, create=True) as store:
        click.echo(silence_sentence(store.add_silence(wanted)))
        warn_if_new(store)


@silence.command("list", examples=["--format json"])
@format_flag("json")
@state_flags
def list_(output_format: str, **flags: Any) -> None:
    """List the silences that have not expired."""
    from netdensest.render.silences import SilenceRow, silence_sentence

    with open_episode_store(flags) as store:
        found = store.silences()
    if output_format == "json":
        echo_json(list(map(SilenceRow.of, found)))
    else:
        click.echo("\n".join(map(silence_sentence, found)) or "There are no silences.")


@silence.command(examples=["1"])
@click.argument("number", metavar="ID", type=click.IntRange(1, 2**62))
@state_flags
def remove(number: int, **flags: Any) -> None:
    """End a silence. Episodes that it still covers are announced."""
    with open_episode_store(flags) as store:
        store.remove_silence(number)
    click.echo(f"Silence {number} is removed.")
