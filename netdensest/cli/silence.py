"""`netdensest silence`: adds, lists and removes silences."""

import logging
from typing import Any

import click

from netdensest.cli.common import PREFIX, echo_json, format_flag, load_settings
from netdensest.cli.stored import open_episode_store, state_flags, state_folder
from netdensest.errors import UsageError
from netdensest.render.text import printable
from netdensest.settings.options import Option
from netdensest.settings.units import SECOND, Duration, rfc3339

log = logging.getLogger(__name__)

DURATION = Option("for", Duration, False, None, "", "", "1s", "365d")
MAX_REASON_CHARS = 500


@click.group()
def silence() -> None:
    """Keep a target, a source or a watch from alerting for a while."""


@silence.command()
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

    if len(reason) > MAX_REASON_CHARS:
        raise UsageError(f"--reason takes at most {MAX_REASON_CHARS} characters")
    if watch is not None:
        _check_watch(watch, flags)
    wanted = Silence(
        0,
        int(DURATION.read(duration, "--for")),
        None if target is None else str(PREFIX.read(target, "--target")),
        None if source is None else str(PREFIX.read(source, "--source")),
        watch,
        printable(reason),
    )
    with open_episode_store(flags, create=True) as store:
        click.echo(silence_sentence(store.add_silence(wanted)))


def _check_watch(watch: str, flags: dict[str, Any]) -> None:
    """A misspelt name would silence nothing. A watch may be yet to come, so that is only a warning."""
    from netdensest.storage.watch_folders import stored_watches

    if not watch.strip() or not watch.isprintable():
        raise UsageError("--watch takes the name of a watch")
    known = {*stored_watches(state_folder(flags)), *(each.name for each in load_settings(flags).watches)}
    if watch not in known:
        log.warning(
            "no watch %s is known yet; check its spelling against the page or the configuration", watch
        )


@silence.command("list")
@format_flag("json")
@state_flags
def list_(output_format: str, **flags: Any) -> None:
    """List the silences that have not expired."""
    from netdensest.render.silences import silence_sentence

    with open_episode_store(flags) as store:
        found = store.silences()
    if output_format == "json":
        echo_json(
            [
                {name: getattr(each, name) for name in ("id", "target", "source", "watch", "reason")}
                | {"seconds": each.duration / SECOND, "until": each.until and rfc3339(each.until)}
                for each in found
            ]
        )
    else:
        click.echo("\n".join(map(silence_sentence, found)) or "There are no silences.")


@silence.command()
@click.argument("number", metavar="ID", type=click.IntRange(1, 2**62))
@state_flags
def remove(number: int, **flags: Any) -> None:
    """End a silence. Episodes that it still covers are announced."""
    with open_episode_store(flags) as store:
        store.remove_silence(number)
    click.echo(f"Silence {number} is removed.")
