"""`netdensest alert`: sends a test message to each destination of alerts."""

from typing import Any

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.errors import InputError, UsageError
from netdensest.settings.units import format_count


@click.group()
def alert() -> None:
    """Test the delivery of alerts."""


@alert.command()
@setting_flags("alerts")
def test(**flags: Any) -> None:
    """Send a test to each --notify URL and to the --webhook, and say which of them took it."""
    settings = load_settings(flags)

    from netdensest.alerts.destinations import instance_name, routes

    found = {each.key: each for route in reversed(list(routes(settings).values())) for each in route}.values()
    if not found:
        raise UsageError("no destination is set; give --notify, --webhook, or a --config that has one")
    failures = 0
    for destination in found:
        failure = destination.send_test(instance_name(settings))
        success = "found, and not run" if destination.kind == "hook" else "delivered"
        click.echo(f"{destination.name}: {failure.reason if failure else success}")
        failures += bool(failure)
    if failures:
        raise InputError(
            f"{format_count(failures, 'destination')} did not take the test; check the URL and the network"
        )
