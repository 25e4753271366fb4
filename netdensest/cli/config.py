"""`netdensest config`: validates or prints the settings."""

import sys
from typing import Any

import click

from netdensest.cli import completion
from netdensest.cli.common import load_settings, setting_flags
from netdensest.cli.help import CommandGroup
from netdensest.errors import UsageError
from netdensest.render.text import printable
from netdensest.settings.loading import dump


@click.group(cls=CommandGroup)
def config() -> None:
    """Validate or print the settings."""


@config.command(examples=["/etc/netdensest/netdensest.yaml"], everyday=["--config"])
@click.argument("file", required=False, shell_complete=completion.files)
@setting_flags()
def check(file: str | None, **flags: Any) -> None:
    """Validate FILE (or --config) together with the environment and any flags: what passes can start."""
    path = file or flags["config_file"]
    if file and flags["config_file"] not in (None, file):
        raise UsageError("two configuration files were named; give either FILE or --config")
    settings = load_settings(flags | {"config_file": path})

    from netdensest.service.preflight import check_settings

    check_settings(settings)
    click.echo(f"{printable(path)} is valid." if path else "No file was named; the other settings are valid.")


@config.command(examples=["--config /etc/netdensest/netdensest.yaml"], everyday=["--config"])
@setting_flags()
def show(**flags: Any) -> None:
    """Print the settings in force, as a configuration file. On a terminal, secrets are masked."""
    click.echo(dump(load_settings(flags), masked=sys.stdout.isatty()), nl=False)
