"""`netdensest user`: adds, lists and removes those who may use the console and its API."""

import logging
from typing import Any, get_args

import click

from netdensest.cli.common import console, echo_json, format_flag
from netdensest.cli.help import Choice, CommandGroup
from netdensest.cli.stored import existing_state_folder, state_flags, state_folder, warn_of_unknown_watch
from netdensest.settings.time_words import with_zone
from netdensest.settings.watches import check_watch_name
from netdensest.storage.users import Role, UserFile, add_user, remove_user

log = logging.getLogger(__name__)

WHY_STATE = "users are kept in the daemon's state folder"


@click.group(cls=CommandGroup)
def user() -> None:
    """Give people access to the console and its API.

    With the first user, both need a token.
    """


@user.command(examples=["acme --role viewer --watch acme"])
@click.argument("name")
@click.option(
    "--role",
    type=Choice(get_args(Role)),
    required=True,
    help="An operator may also silence, accept, name and withdraw.",
)
@click.option(
    "--watch", "watches", metavar="NAME", multiple=True, help="They see only this watch. Repeat it for more."
)
@state_flags
def add(name: str, role: Role, watches: tuple[str, ...], **flags: Any) -> None:
    """Add a user, and print their token. It cannot be shown again."""
    folder = state_folder(flags, WHY_STATE)
    for watch in watches:
        check_watch_name(watch)
        warn_of_unknown_watch(flags, watch)
    click.echo(add_user(folder, name, role, watches))


@user.command("list", examples=["--format json"])
@format_flag("json")
@state_flags
def list_(output_format: str, **flags: Any) -> None:
    """List the users."""
    from netdensest.render.episode_tables import plain_table

    users = UserFile(existing_state_folder(flags, WHY_STATE)).users()
    if output_format == "json":
        echo_json(
            [{name: getattr(each, name) for name in ("name", "role", "watches", "added")} for each in users]
        )
        return
    table = plain_table("User", "Role", "Watches", "Added")
    for each in users:
        table.add_row(each.name, each.role, ", ".join(each.watches) or "all", with_zone(each.added))
    console().print(table if users else "There are no users, so the console is read-only and needs no token.")


@user.command(examples=["acme"])
@click.argument("name")
@state_flags
def remove(name: str, **flags: Any) -> None:
    """Remove a user. Their token and their sign-ins stop working at once."""
    remove_user(folder := existing_state_folder(flags, WHY_STATE), name)
    click.echo(f"The user {name} is removed.")
    if not UserFile(folder).users():
        log.warning("that was the last user, so anyone who can reach the console can now read all of it")
