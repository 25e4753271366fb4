"""`netdensest mitigation`: lists and withdraws what the hook has been told to start."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING, Any

import click
import msgspec

from netdensest.cli.common import echo_json, format_flag, load_settings, setting_flags
from netdensest.cli.help import CommandGroup
from netdensest.cli.stored import existing_state_folder, number_argument, open_episode_store, state_flags
from netdensest.errors import InputError, UsageError
from netdensest.records import incident_number
from netdensest.render.text import printable
from netdensest.settings import Settings
from netdensest.settings.units import SECOND
from netdensest.storage.status_file import is_daemon_running

if TYPE_CHECKING:
    from netdensest.storage.open_alerts import Mitigation

WHY_STATE = "mitigations are kept in the daemon's state folder"
POLL_SECONDS = 0.1
DAEMON_WAIT_SECONDS = 10  # for a running daemon to take a request; the hook's own time comes on top


@click.group(cls=CommandGroup)
def mitigation() -> None:
    """List or withdraw the rules that the hook has been given."""


@mitigation.command("list", examples=["--format json"])
@format_flag("json")
@state_flags
def list_(output_format: str, **flags: Any) -> None:
    """List each start that the hook has had no end for, with its rules."""
    from netdensest.render.mitigations import MitigationRow, mitigation_lines
    from netdensest.storage.open_alerts import announced_mitigations

    folder = existing_state_folder(flags, WHY_STATE)
    found = [MitigationRow.of(each) for each in announced_mitigations(folder)]
    if output_format == "json":
        echo_json(found)
        return
    for each in found:
        click.echo("\n".join(map(printable, mitigation_lines(each))))
    if not found:
        click.echo("There are no mitigations.")
    elif not is_daemon_running(folder):
        click.echo("No daemon is running, so none of these ends by itself.")


@mitigation.command(examples=["5"])
@number_argument
@setting_flags("state_dir", "hook", "hook_timeout")
def withdraw(number: int, **flags: Any) -> None:
    """Call the hook's end for an episode's incident now, and start it no more.

    If no daemon is running, this command runs the hook of --hook or --config itself.
    """
    from netdensest.storage.open_alerts import request_withdrawal, stored_mitigations

    folder, settings = existing_state_folder(flags, WHY_STATE), load_settings(flags)
    incident = _incident_of(number, stored_mitigations(folder), flags)

    def own() -> list["Mitigation"]:
        return [each for each in stored_mitigations(folder) if each.incident == incident]

    if not any(each.told or each.calls for each in own()):
        raise UsageError(f"episode {number} has no mitigation; `netdensest mitigation list` shows them")
    request, hook_seconds = request_withdrawal(folder, incident), settings.hook_timeout / SECOND
    if is_daemon_running(folder):
        if not _wait(lambda: not request.exists(), DAEMON_WAIT_SECONDS):
            raise InputError("the daemon has not taken the request yet; see `netdensest status`")
        _wait(lambda: not any(each.calls for each in own()), hook_seconds)
    elif settings.hook or any("hook" in dict(watch.overrides) for watch in settings.watches):
        _run_hook(msgspec.structs.replace(settings, state_dir=str(folder)), hook_seconds)
    else:
        raise InputError(
            "no daemon is running, so the hook gets its end at the next start; "
            "to call it now, add the daemon's --config or --hook"
        )
    if any(each.told or each.calls for each in own()):
        raise InputError("the hook has not finished yet; `netdensest mitigation list` will show when it has")
    if problem := next((each.problem for each in own() if each.problem), None):
        raise InputError(f"the hook failed, so withdraw the rules by hand: {problem}")
    click.echo(
        f"The mitigation of episode {number} is withdrawn, and does not start again for this incident."
    )


def _incident_of(number: int, stored: list["Mitigation"], flags: dict[str, Any]) -> int:
    for each in stored:
        if number in (each.episode, each.incident, *each.open_episodes):
            return each.incident
    with open_episode_store(flags) as store:
        return incident_number(store.episode(number).record)


def _wait(is_done: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not is_done() and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
    return is_done()


def _run_hook(settings: Settings, seconds: float) -> None:
    """Do what a daemon would do with the request. The program never comes from the state folder, as root may run it."""
    from netdensest.alerts.mitigations import Mitigations
    from netdensest.storage.folder import StateFolder
    from netdensest.storage.open_alerts import OpenAlertsFile

    with closing(StateFolder(settings)) as state:
        file = OpenAlertsFile(state.path, is_replay=False)
        mitigations = Mitigations(file, state.path)
        with file.lock:
            mitigations.configure(settings)
            mitigations.take_withdrawals()
        for worker in mitigations.workers.values():
            worker.close(time.monotonic(), seconds + 1, while_progressing=True)
