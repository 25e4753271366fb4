import logging
import sys
from functools import partial
from typing import Any

import click

from netdensest.cli import logs
from netdensest.cli.common import console, format_flag, load_settings, setting_flags
from netdensest.settings.units import counted

log = logging.getLogger(__name__)

STATUS_ON_A_TERMINAL, STATUS_IN_A_LOG = 10, 3600  # seconds between status lines


@click.command()
@format_flag("jsonl")
@setting_flags()
def run(output_format: str, **flags: Any) -> None:
    """Watch a live link until stopped, and serve metrics.

    Name one input: --interface NAME, --follow FOLDER or --flows HOST:PORT. SIGHUP reloads the configuration.
    """
    load_settings(flags)

    from netdensest.cli.first_run import announce_compilation
    from netdensest.service.daemon import Daemon
    from netdensest.service.lines import LineWriter

    announce_compilation(will_analyse=True)
    with (
        LineWriter(sys.stdout.fileno()) as out,
        LineWriter(sys.stderr.fileno()) as err,
        logs.through(err.write),
    ):
        status_every = STATUS_ON_A_TERMINAL if sys.stderr.isatty() else STATUS_IN_A_LOG
        daemon = Daemon(
            partial(load_settings, flags), out if output_format == "jsonl" else None, status_every
        )
        daemon.run()
        session, terminal = daemon.session, console()
        if output_format == "table" and not logs.is_journal():
            with terminal.capture() as summary:
                daemon.front.print_summary(terminal)
            out.write(summary.get().encode(terminal.encoding, "replace"))
    if out.dropped and not isinstance(out.error, BrokenPipeError):
        log.warning("%s could not be written to standard output", counted(out.dropped, "record"))
    session.check_saved()
