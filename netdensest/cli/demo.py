"""`netdensest demo`: replays a synthetic sample, and shows what the product says about it."""

import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

import click
import msgspec

from netdensest.cli import completion
from netdensest.cli.common import console
from netdensest.cli.console import serve_console
from netdensest.cli.help import Command
from netdensest.cli.questions import open_memory
from netdensest.errors import UsageError
from netdensest.render.text import printable
from netdensest.settings.loading import VARIABLE_PREFIX, load

LOG_NAME, STATE_NAME = "synthetic-flows.csv", "state"
WINDOW = "10m"  # as long as the sample's flows
BACKUP_RANGE = "tue 02:00..02:40"


@click.command(cls=Command, examples=["", "--listen 127.0.0.1:10087"])
@click.argument("folder", type=Path, default="netdensest-demo", shell_complete=completion.folders)
@click.option("--listen", metavar="HOST:PORT", help="Then serve the console there, until stopped.")
def demo(folder: Path, listen: str | None) -> None:
    """Replay a synthetic sample, and show an explanation and an alert.

    The sample and its state go into FOLDER, by default netdensest-demo. No alert is sent.
    """
    for name in [name for name in os.environ if name.startswith(VARIABLE_PREFIX)]:
        del os.environ[name]  # they are meant for real traffic
    log, state, out = folder / LOG_NAME, folder / STATE_NAME, console()
    flags: dict[str, Any] = {"config_file": None, "state_dir": str(state), "listen": listen}
    load(None, {}, {"listen": listen} if listen else {})  # refuses a bad --listen before the slow part
    _prepare_folder(folder)

    from netdensest.alerts.message import compose_message
    from netdensest.cli.first_run import announce_compilation
    from netdensest.demo import write_demo_log
    from netdensest.query.explain import explain
    from netdensest.records import EpisodeStart
    from netdensest.render.explanation import print_explanation
    from netdensest.service.library import replay
    from netdensest.storage.outbox import QueuedAlert

    def show_command(*words: object) -> None:
        line = shlex.join([_program(), *map(str, words), "--state-dir", str(state)])
        out.print(f"$ {printable(line)}", style="bold", soft_wrap=True)

    out.print("Two weeks of synthetic flows have a weekly backup, and an attack that returns.\n")
    show_command("replay", log, "--window", WINDOW)
    announce_compilation(will_analyse=True)
    write_demo_log(log)
    starts = [each for each in replay(log, window=WINDOW, state_dir=state) if each["type"] == "episode_start"]
    attacks = [each for each in starts if each["severity"] == "major"]
    out.print(f"{len(starts)} episodes stood out, and {len(attacks)} of them would have paged you.")

    out.print("\nWhat was the bump on Tuesday night, and has it happened before?\n")
    show_command("explain", *BACKUP_RANGE.split())
    print_explanation(out, explain(open_memory(flags, None), BACKUP_RANGE))

    out.print("\nLater that night, your pager or chat would have got this alert:\n")
    record = msgspec.convert(attacks[-1], EpisodeStart)
    alert = compose_message(
        [QueuedAlert(written=0, destination="", record=record, instance="demo", link=None, is_replay=False)]
    )
    out.print(alert.title, style="bold")
    out.print(*alert.lines, sep="\n", soft_wrap=True)

    out.print("\nThe sample's flows last ten minutes. From sFlow, an alert takes seconds.")

    out.print("\nThis opens the console on the sample:\n")
    show_command("console", *(["--listen", listen] if listen else []))
    if listen:
        serve_console(flags)


def _prepare_folder(folder: Path) -> None:
    """Make the folder, or remove an earlier demo's state from it. Any other folder with files is refused."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()) and not (folder / LOG_NAME).exists():
        raise UsageError(f"{folder} has files that are not the demo's; name a new or an empty folder")
    shutil.rmtree(folder / STATE_NAME, ignore_errors=True)


def _program() -> str:
    """Return how the user can call this command again."""
    called, found = Path(sys.argv[0]), shutil.which("netdensest")
    is_elsewhere = called.name == "netdensest" and called.is_file() and not (found and called.samefile(found))
    return str(called) if is_elsewhere else "netdensest"
