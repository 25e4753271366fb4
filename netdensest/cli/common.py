"""What the commands share: a flag for each setting, and the console."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click
import msgspec
from rich.console import Console

from netdensest.settings import Settings, loading
from netdensest.settings.options import OPTIONS, Option

F = TypeVar("F", bound=Callable[..., Any])

_METAVARS = {
    "int": "N",
    "float": "X",
    "Duration": "TIME",
    "str": "TEXT",
    "Endpoint": "HOST:PORT",
    "Endpoints": "HOST:PORT",
    "ExporterRate": "ADDRESS=N",
    "TunnelPort": "KIND:PORT",
    "NotifyUrl": "URL",
    "HttpHeader": "'NAME: VALUE'",
    "WebhookUrl": "URL",
}


def setting_flags(*wanted: str) -> Callable[[F], F]:
    """Add `--config` and the flags of the given sections and settings, or all."""

    def decorate(command: F) -> F:
        for option in reversed(OPTIONS.values()):
            if option.name != "watches" and (not wanted or option.section in wanted or option.name in wanted):
                command = _flag(option)(command)
        return click.option(
            "--config",
            "config_file",
            metavar="FILE",
            envvar="NETDENSEST_CONFIG",
            help="A YAML file of settings.",
        )(command)

    return decorate


def _flag(option: Option) -> Callable[[F], F]:
    shown = (
        ""
        if option.default in ((), "")
        else f"  [default: {str(option.default).lower() if option.kind is bool else option.default}]"
    )
    if option.kind is bool:
        return click.option(f"{option.flag}/--no-{option.flag[2:]}", default=None, help=option.help + shown)
    kind = getattr(option.kind, "__name__", "")
    metavar = f"[{'|'.join(option.choices)}]" if option.choices else _METAVARS.get(kind, kind.upper())
    singular = [option.flag.removesuffix("s")] * (option.kind in loading.JOINTS)
    return click.option(
        option.flag, *singular, metavar=metavar, multiple=option.takes_many, help=option.help + shown
    )


def format_flag(machine_format: str) -> Callable[[F], F]:
    return click.option(
        "--format",
        "output_format",
        type=click.Choice(["table", machine_format], case_sensitive=False),
        default="table",
        help="For people (the default) or for programs.",
    )


flows_flag = click.option(
    "--flows", "read_flows", is_flag=True, help="Read the sFlow, NetFlow and IPFIX datagrams in the capture."
)


expected_flag = click.option(
    "--expected", is_flag=True, help="Episodes that resemble it are recorded, but wake nobody."
)


FLOW_SETTINGS = "exporters", "exporter_rates", "sample_rate", "direction"


def echo_json(value: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(value)))


def load_settings(flags: Mapping[str, Any]) -> Settings:
    given = {
        name: value for name, value in flags.items() if name != "config_file" and value not in (None, ())
    }
    return loading.load(flags["config_file"], os.environ, given)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with status 1


def console() -> Console:
    """Prints text as it is: brackets in a user's names are no markup."""
    return _Console(markup=False, highlight=False, emoji=False)
