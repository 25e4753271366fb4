"""`netdensest status`: whether the daemon is alive and the traffic normal. It loads no kernel."""

import os
import time
from pathlib import Path
from typing import Any

import click
import msgspec

from netdensest.cli.common import console, echo_csv, echo_json, format_flag
from netdensest.cli.help import Command
from netdensest.cli.stored import check_watch_is_known, state_flags, state_folder, watch_flag
from netdensest.errors import NetdensestError, UsageError
from netdensest.render.text import printable
from netdensest.settings.time_words import with_zone
from netdensest.settings.units import format_duration, rfc3339
from netdensest.storage.status_file import Status, WatchStatus, is_daemon_running, read_status

EXIT_STATUSES = {
    "normal": 0,
    "learning": 1,
    "degraded": 1,
    "minor": 1,
    "major": 2,
    "no_input": 3,
    "no_daemon": 3,
    "stalled": 3,
}
STALLED_AFTER_SECONDS = 30  # without a new status from a running daemon
MAX_LISTED_WATCHES = 20


class _Command(Command):
    """A command whose every failure has the exit status for "unknown", since 1 and 2 tell of the traffic."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.ClickException as error:
            error.show()
            ctx.exit(EXIT_STATUSES["no_daemon"])

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
        except NetdensestError as error:
            error.exit_status = EXIT_STATUSES["no_daemon"]
            raise


@click.command(cls=_Command, examples=["", "--watch acme --format json"])
@watch_flag
@format_flag("json", "csv")
@state_flags
def status(watch: str | None, output_format: str, **flags: Any) -> None:
    """Say whether the daemon is alive and the traffic normal.

    The exit status is 0 for normal, 1 for learning, a minor episode or a fault of the input, 2 for a major episode,
    and 3 for no input, no daemon or an error.
    """
    folder = state_folder(flags, "the daemon's status is in its state folder")
    try:
        is_running, said = is_daemon_running(folder), read_status(folder)
    except OSError as error:
        raise UsageError(
            f"cannot read {folder}: {error.strerror}; try sudo, or another --state-dir"
        ) from None
    if watch is not None:
        check_watch_is_known(flags, watch)
    watches = [each for each in (said.watches if said else []) if watch in (None, each.watch)]
    state, sentence = _overall(folder, said, watches, is_running=is_running)
    is_current = state not in ("no_daemon", "stalled")
    worst = next((each for each in watches if each.open_episodes and is_current), None)
    answer = {
        "state": state,
        "sentence": printable(sentence),
        "is_running": is_running,
        "input": said and said.input,
        "latest": rfc3339(said.latest) if said and said.latest else None,
        "open_episodes": [number for each in watches for number in each.open_episodes],
        "present_packets_per_second": worst and worst.present_packets_per_second,
        "present_bits_per_second": worst and worst.present_bits_per_second,
        "watches": [msgspec.structs.asdict(each) for each in watches if each.watch],
        "warnings": said.warnings if said else [],
    }
    if output_format == "json":
        echo_json(answer)
    elif output_format == "csv":
        rows = [
            answer | {"watch": watch},
            *[msgspec.structs.asdict(w) for w in watches if w.watch and not watch],
        ]
        echo_csv(("watch", "state", "sentence"), rows, said.warnings if said else [])
    else:
        _print(answer, watches, is_current=is_current)
    raise click.exceptions.Exit(EXIT_STATUSES[state])


def _overall(
    folder: Path, said: Status | None, watches: list[WatchStatus], *, is_running: bool
) -> tuple[str, str]:
    """Returns one of the states in `EXIT_STATUSES`, and a sentence about it."""
    if not is_running:
        return (
            "no_daemon",
            f"No daemon is running on {folder}{'' if os.path.isdir(folder) else ', which does not exist'}.",
        )
    if not said:
        return (
            "no_input",
            "The daemon is starting, which can take a minute the first time, or cannot write to its state folder.",
        )
    if (age := time.time() - said.written) > STALLED_AFTER_SECONDS:
        return (
            "stalled",
            f"The daemon has not reported for {format_duration(round(age))}: it hangs, or its disk is full.",
        )
    # A watch without traffic is no fault of the input, as long as another has some.
    active = [each for each in watches if each.state != "waiting"]
    if active and (active[0].state == "major" or not said.problem):
        worst = active[0]
        if worst.watch and len(watches) > 1 and worst.state == "normal":
            return "normal", f"Normal on all {len(active):,} watches that have traffic."
        is_own = worst.watch and worst.state != "degraded"
        return worst.state, (f"On {worst.watch}: " if is_own else "") + worst.sentence
    return "no_input", f"No input: {said.problem}." if said.problem else (
        f"No input. {watches[0].sentence}" if watches else "No input: no traffic has been seen."
    )


def _print(answer: dict[str, Any], watches: list[WatchStatus], *, is_current: bool) -> None:
    out = console()
    out.print(answer["sentence"])
    if answer["latest"]:
        out.print(f"The latest traffic of {answer['input']} is from {with_zone(answer['latest'])}.")
    if not is_current and len(watches) == 1:
        out.print(f"At that time: {watches[0].sentence}")
    if len(watches) > 1:
        for each in watches[:MAX_LISTED_WATCHES]:
            numbers = ", ".join(map(str, each.open_episodes))
            out.print(f"  {each.state:<9}{each.watch}{f', in episode {numbers}' if numbers else ''}")
    if len(watches) > MAX_LISTED_WATCHES:
        out.print(f"  and {len(watches) - MAX_LISTED_WATCHES:,} more; --format csv lists all.")
    for warning in answer["warnings"]:
        # The sentence may have named a fault already, which leaves its cure to be said.
        summary, _, cure = warning.partition(". ")
        is_said = cure and summary[1:] in answer["sentence"]
        out.print(cure if is_said else f"Warning: {warning}")
