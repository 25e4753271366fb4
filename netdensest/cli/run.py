"""`netdensest run`: starts the daemon on a live input."""

import logging
import sys
from functools import partial
from typing import Any

import click

from netdensest.cli import logs
from netdensest.cli.common import console, format_flag, load_settings, setting_flags
from netdensest.cli.help import Command
from netdensest.cli.process import fit_allocator
from netdensest.settings.units import format_count

log = logging.getLogger(__name__)

TERMINAL_STATUS_SECONDS = 10  # between status lines, when someone is watching
LOG_STATUS_SECONDS = 3600  # between status lines, when they are stored


@click.command(
    cls=Command,
    examples=[
        "--interface eth1 --state-dir state",
        "--flows 0.0.0.0:6343 --state-dir state",
        "--config /etc/netdensest/netdensest.yaml",
    ],
    everyday=[
        "--interface",
        "--flows",
        "--follow",
        "--state-dir",
        "--own-networks",
        "--notify",
        "--listen",
        "--config",
    ],
)
@format_flag("jsonl")
@setting_flags()
def run(output_format: str, **flags: Any) -> None:
    """Watch a live link until stopped, and serve metrics.

    Name one input: --interface NAME, --follow FOLDER or --flows HOST:PORT. `--follow -` reads flow records from
    standard input. SIGHUP reloads the configuration.
    """
    fit_allocator(load_settings(flags).memory_limit)  # this also reports a mistake before the slow imports

    from netdensest.cli.first_run import announce_compilation
    from netdensest.service.daemon import Daemon
    from netdensest.service.line_writer import LineWriter

    announce_compilation(will_analyse=True)
    with (
        LineWriter(sys.stdout.fileno()) as out,
        LineWriter(sys.stderr.fileno()) as err,
        logs.redirected_to(err.write),
    ):
        status_every = TERMINAL_STATUS_SECONDS if sys.stderr.isatty() else LOG_STATUS_SECONDS
        daemon = Daemon(
            partial(load_settings, flags), out if output_format == "jsonl" else None, status_every
        )
        daemon.run()
        session, terminal = daemon.session, console()
        if output_format == "table" and not logs.is_journal():
            with terminal.capture() as summary:
                daemon.summary.print_summary(terminal)
            out.write(summary.get().encode(terminal.encoding, "replace"))
    if out.dropped and not isinstance(out.error, BrokenPipeError):
        log.warning("%s could not be written to standard output", format_count(out.dropped, "record"))
    session.check_saved()
