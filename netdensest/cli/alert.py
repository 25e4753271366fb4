from typing import Any

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.errors import InputError, UsageError
from netdensest.settings.units import counted


@click.group()
def alert() -> None:
    """Try the ways in which alerts are sent."""


@alert.command()
@setting_flags("alerts")
def test(**flags: Any) -> None:
    """Send a test to each --notify URL and to the --webhook, and say which of them took it."""
    settings = load_settings(flags)

    from netdensest.alerts.destinations import instance_name, routes

    if not (found := {each.key: each for route in routes(settings).values() for each in route}.values()):
        raise UsageError("there is nowhere to send it; give --notify, --webhook, or a --config that has one")
    failures = 0
    for destination in found:
        failure = destination.greet(instance_name(settings))
        click.echo(f"{destination.name}: {failure.reason if failure else 'delivered'}")
        failures += bool(failure)
    if failures:
        raise InputError(
            f"{counted(failures, 'destination')} did not take the test; check the URL and the network"
        )
