"""What the commands on a state folder share."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.errors import UsageError

if TYPE_CHECKING:
    from netdensest.search.subject import Subjects
    from netdensest.storage.ledger import Ledger

SERVICE_STATE = "/var/lib/netdensest"

state_flags = setting_flags("state_dir")
watch_flag = click.option("--watch", metavar="NAME", help="Which watch, if there are any.")


def state_folder(flags: Mapping[str, Any], why: str = "episodes and patterns live in a state folder") -> Path:
    """The one named, or else the installed service's."""
    folder = load_settings(flags).state_dir or (SERVICE_STATE if os.path.lexists(SERVICE_STATE) else "")
    if not folder:
        raise UsageError(f"{why}; name it with --state-dir")
    return Path(folder)


@contextmanager
def open_ledger(flags: Mapping[str, Any], *, create: bool = False) -> Iterator["Ledger"]:
    folder = state_folder(flags)

    from netdensest.storage.ledger import Ledger

    with closing(Ledger.open(folder, create=create)) as ledger:
        yield ledger


def subjects(flags: Mapping[str, Any], watch: str | None) -> "Subjects":
    settings = load_settings(flags)

    from netdensest.cli.first_run import announce_compilation
    from netdensest.search.subject import Subjects

    announce_compilation()
    why = "times, and a search without an archive, need the memory in a state folder"
    return Subjects(settings, lambda: _folder_of(state_folder(flags, why), watch), lambda: open_ledger(flags))


def _folder_of(state: Path, watch: str | None) -> Path:
    from netdensest.storage.folder import stored_watches, watch_folder

    folder = watch_folder(state, watch)
    if not os.path.exists(folder / "memory") and (names := stored_watches(state)):
        listed = ", ".join(names[:10]) + ", …" * (len(names) > 10)
        problem = f"has no memory of a watch {watch}" if watch else "has a memory for each watch"
        raise UsageError(f"{state} {problem}; choose with --watch among {listed}")
    return folder
