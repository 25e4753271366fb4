"""`netdensest alert`: sends a test message to each destination of alerts."""

from typing import Any

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.cli.help import CommandGroup
from netdensest.errors import InputError, UsageError
from netdensest.settings.options import settings_of
from netdensest.settings.spelling import suggestion
from netdensest.settings.units import format_count


@click.group(cls=CommandGroup)
def alert() -> None:
    """Test the delivery of alerts."""


@alert.command(
    examples=["--config /etc/netdensest/netdensest.yaml", "--notify ntfys://ntfy.example.org/network"],
    everyday=["--config", "--notify", "--webhook", "--alertmanager", "--watch"],
)
@click.option(
    "--watch", metavar="NAME", help="Test only this watch's destinations, its customer's among them."
)
@setting_flags("alerts")
def test(watch: str | None, **flags: Any) -> None:
    """Send a test to each destination of alerts, and say which of them took it.

    No customer gets one without --watch, and the hook is not run.
    """
    settings = load_settings(flags)

    from netdensest.alerts.destination import CUSTOMER
    from netdensest.alerts.destinations import destinations, hook_of, instance_name, routes

    names = [None, *(each.name for each in settings.watches)]
    if watch not in names:
        cure = suggestion(
            watch or "", filter(None, names), "name one of the --config file, or leave out --watch"
        )
        raise UsageError(f"there is no watch {watch}; {cure}")
    everyone = [
        each for route in reversed(list(routes(settings).values())) for each in route if each.kind != CUSTOMER
    ]
    found = {each.key: each for each in (destinations(settings, watch) if watch else everyone)}.values()
    hooks = filter(None, (hook_of(settings_of(settings, name)) for name in ([watch] if watch else names)))
    programs = dict.fromkeys(hook.path for hook in hooks)
    if not found and not programs:
        raise UsageError("no destination is set; give --notify, --webhook, or a --config that has one")
    failures = 0
    for destination in found:
        failure = destination.send_test(
            "netdensest" if destination.kind == CUSTOMER else instance_name(settings)
        )
        click.echo(f"{destination.name}: {failure.reason if failure else 'delivered'}")
        failures += bool(failure)
    for path in programs:
        click.echo(f"the hook {path}: found, and not run")
    if failures:
        raise InputError(
            f"{format_count(failures, 'destination')} did not take the test; check the URL and the network"
        )
