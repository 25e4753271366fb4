"""The command line, with one module per command.

Commands import the pipeline only when they run, so that help and usage errors do not wait for numba.
"""

import logging
import os
import sys
from contextlib import suppress
from typing import NoReturn

import click
from click.shell_completion import shell_complete

from netdensest.cli import completion, logs, process
from netdensest.cli.alert import alert
from netdensest.cli.compare import compare
from netdensest.cli.config import config
from netdensest.cli.console import console_
from netdensest.cli.demo import demo
from netdensest.cli.episodes import episodes, relearn
from netdensest.cli.export import export
from netdensest.cli.help import CommandGroup
from netdensest.cli.inspect import inspect
from netdensest.cli.mitigation import mitigation
from netdensest.cli.paper import paper
from netdensest.cli.past import explain, host, top
from netdensest.cli.pattern import pattern
from netdensest.cli.replay import replay
from netdensest.cli.report import report
from netdensest.cli.run import run
from netdensest.cli.search import search
from netdensest.cli.silence import silence
from netdensest.cli.status import status
from netdensest.cli.user import user
from netdensest.errors import NetdensestError
from netdensest.settings.loading import misspelt_variables

log = logging.getLogger(__name__)

EXIT_INTERRUPTED = 130  # the shell's exit status for SIGINT
HELP_COLUMNS = 110  # at most, on a wide terminal


@click.group(
    cls=CommandGroup,
    tasks={
        "Read traffic": [demo, replay, run, inspect],
        "Ask about it": [explain, console_, top, host, search, compare, report, export],
        "Deal with an alert": [status, episodes, silence, mitigation, pattern, relearn],
        "Set it up": [config, alert, user, completion.completion],
        "Study the method": [paper],
    },
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": HELP_COLUMNS},
)
@click.version_option(package_name="netdensest")
def netdensest() -> None:
    """Is this traffic normal, when did it last look like this, and who makes the difference?

    Start with `netdensest demo`, or with `netdensest replay FILE --state-dir state` on your own capture or flow
    archive. `netdensest COMMAND --help` has examples.
    """


def main() -> NoReturn:
    if request := os.environ.get(completion.VARIABLE):
        sys.exit(shell_complete(netdensest, {}, "netdensest", completion.VARIABLE, request))
    logs.to_standard_error()
    for name, meant in misspelt_variables(os.environ).items():
        log.warning("the variable %s is no setting, and has no effect; did you mean %s?", name, meant)
    process.tune()
    sys.exit(_run())


def _run() -> int:
    """Runs the command and returns its exit status. An expected error becomes one log line, not a traceback."""
    try:
        with netdensest.make_context("netdensest", sys.argv[1:]) as context:
            netdensest.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as request:
        return request.exit_code
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except NetdensestError as error:
        log.error("%s", error)
        return error.exit_status
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except MemoryError:
        log.error("out of memory; lower memory_limit or history, or group sources with prefix_v4")
        return 1
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()  # or Python's last flush would fail as well
        if not isinstance(error, BrokenPipeError):
            cause = f"{error.filename}: {error.strerror}" if error.filename else error
            log.error("%s; check the path, its permissions and the free space", cause)
            return 1
    return 0
