"""What the commands share: a flag for each setting, and the console."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import click
import msgspec
from rich.console import Console

from netdensest.cli import completion
from netdensest.cli.help import OTHER_FLAGS, SETTINGS, Choice, HeadedOption
from netdensest.render.csv_text import csv_text
from netdensest.settings import Settings, loading
from netdensest.settings.options import OPTIONS, Option
from netdensest.settings.time_zones import use_time_zone
from netdensest.settings.units import as_written

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

FILE_ONLY = "watches", "notify_customer"  # these settings have no flag
_METAVARS = {
    "int": "N",
    "float": "X",
    "Duration": "TIME",
    "AcceptAfter": "TIME",
    "HostLimit": "RATE",
    "str": "TEXT",
    "TimeZone": "ZONE",
    "Endpoint": "HOST:PORT",
    "Endpoints": "HOST:PORT",
    "ExporterRate": "ADDRESS=N",
    "TunnelPort": "KIND:PORT",
    "NotifyUrl": "URL",
    "HttpHeader": "'NAME: VALUE'",
    "WebhookUrl": "URL",
    "AlertmanagerUrl": "URL",
}
_METAVARS_BY_SETTING = {
    **dict.fromkeys(["tls_certificate", "tls_key", "asn_database", "country_database"], "FILE"),
    **dict.fromkeys(["state_dir", "follow"], "FOLDER"),
    "hook": "PROGRAM",
    "interface": "NAME",
}
_COMPLETERS = {
    "FILE": completion.files,
    "PROGRAM": completion.files,
    "FOLDER": completion.folders,
    "NAME": completion.interfaces,
}


def setting_flags(*wanted: str) -> Callable[[F], F]:
    """Returns a decorator that adds --config and the flags of the named sections and settings, or of all."""

    def decorate(command: F) -> F:
        for option in reversed(OPTIONS.values()):
            has_section = not wanted or option.section in wanted
            if option.name not in FILE_ONLY and (has_section or option.name in wanted):
                command = _flag(option, f"{SETTINGS} {option.section}" if has_section else OTHER_FLAGS)(
                    command
                )
        return click.option(
            "--config",
            "config_file",
            cls=HeadedOption,
            metavar="FILE",
            shell_complete=completion.files,
            envvar="NETDENSEST_CONFIG",
            help="A YAML file of settings.",
        )(command)

    return decorate


def _flag(option: Option, heading: str) -> Callable[[F], F]:
    """Returns the click option for a setting. It has no default, so that the file and environment can apply."""
    default = str(option.default).lower() if option.kind is bool else as_written(option.default)
    shown = "" if option.default in ((), "") else f"  [default: {default}]"
    declare = partial(click.option, cls=HeadedOption, heading=heading, help=option.help + shown)
    if option.kind is bool:
        return declare(f"{option.flag}/--no-{option.flag[2:]}", default=None)
    kind = getattr(option.kind, "__name__", "")
    metavar = f"[{'|'.join(option.choices)}]" if option.choices else _METAVARS.get(kind, kind.upper())
    metavar = _METAVARS_BY_SETTING.get(option.name, metavar)
    singular = [option.flag.removesuffix("s")] if option.kind in loading.PAIR_SEPARATORS else []
    completer = _COMPLETERS.get(metavar) or completion.among(option.choices)
    return declare(
        option.flag, *singular, metavar=metavar, multiple=option.takes_many, shell_complete=completer
    )


def format_flag(*machine_formats: str) -> Callable[[F], F]:
    """Returns the --format option, which chooses between "table" and the `machine_formats`."""
    return click.option(
        "--format",
        "output_format",
        type=Choice(["table", *machine_formats]),
        default="table",
        help="For people (the default) or for programs.",
    )


captures_argument = click.argument(
    "paths", metavar="FILE...", nargs=-1, required=True, shell_complete=completion.files
)
flows_flag = click.option(
    "--flows", "read_flows", is_flag=True, help="Read the sFlow, NetFlow and IPFIX datagrams in the capture."
)


expected_flag = click.option("--expected", is_flag=True, help="Its episodes are recorded, but wake nobody.")


FLOW_SETTINGS = "exporters", "exporter_rates", "sample_rate", "direction"


def echo_json(value: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(value)))


def echo_csv(columns: Sequence[str], rows: Iterable[Mapping[str, object]], notes: Sequence[str] = ()) -> None:
    """Writes the rows. The notes go to standard error."""
    click.echo(csv_text(columns, rows), nl=False)
    for note in notes:
        log.warning("%s", note)


def load_settings(flags: Mapping[str, Any]) -> Settings:
    """Loads the settings from the file, the environment and those of click's `flags` that were given.

    Their time zone applies from then on.
    """
    given = {
        name: value for name, value in flags.items() if name != "config_file" and value not in (None, ())
    }
    settings = loading.load(flags["config_file"], os.environ, given)
    use_time_zone(settings.timezone)
    return settings


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with status 1


def console() -> Console:
    """Returns a console that prints text as it is, so that brackets in a user's names are not read as markup."""
    return _Console(markup=False, highlight=False, emoji=False)
