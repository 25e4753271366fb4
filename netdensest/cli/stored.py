"""Flags and helpers for the commands that read a state folder."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.errors import UsageError
from netdensest.settings.declarations import SERVICE_STATE
from netdensest.settings.spelling import suggestion
from netdensest.storage.status_file import read_status
from netdensest.storage.watch_folders import stored_watches, watch_folder

if TYPE_CHECKING:
    from netdensest.storage.episode_store import EpisodeStore

log = logging.getLogger(__name__)

MAX_SUGGESTED_WATCHES = 10  # in an error message

state_flags = setting_flags("state_dir", "timezone")
EPISODE_NUMBER = click.IntRange(1, 2**62)
number_argument = click.argument("number", type=EPISODE_NUMBER)
watch_flag = click.option("--watch", metavar="NAME", help="Only this watch.")


def state_folder(flags: Mapping[str, Any], why: str = "episodes and patterns live in a state folder") -> Path:
    """Returns the configured state folder, or else the installed service's. `why` explains the need in an error."""
    folder = load_settings(flags).state_dir or (SERVICE_STATE if os.path.lexists(SERVICE_STATE) else "")
    if not folder:
        raise UsageError(f"{why}; name it with --state-dir")
    return Path(folder)


def existing_state_folder(flags: Mapping[str, Any], why: str) -> Path:
    """Returns the same, if it exists. A mistyped folder must not look like an empty one."""
    if not os.path.isdir(folder := state_folder(flags, why)):
        raise UsageError(f"there is no folder {folder}; name the daemon's with --state-dir")
    return folder


@contextmanager
def open_episode_store(
    flags: Mapping[str, Any], *, create: bool = False, checks_inventory: bool = True
) -> Iterator["EpisodeStore"]:
    folder = state_folder(flags)

    from netdensest.storage.database import UnavailableStore
    from netdensest.storage.episode_store import FILE_NAME, EpisodeStore
    from netdensest.storage.inventory import missing_episodes, read_inventory
    from netdensest.storage.salvage import salvaged

    try:
        store = EpisodeStore.open(folder, create=create)
    except UnavailableStore as error:  # SQLite needs free space even to read, but a copy in memory does not
        if not os.access(folder / FILE_NAME, os.R_OK):
            raise
        store = salvaged(folder / FILE_NAME)
        store.refuse_writes(error)
    with closing(store):
        if checks_inventory and (loss := missing_episodes(read_inventory(folder), store)):
            log.warning("%s", loss)
        yield store


@contextmanager
def store_for_episode(number: int, flags: dict[str, Any]) -> Iterator["EpisodeStore"]:
    """Opens the episode store, and checks that episode `number` belongs to any watch given with --watch.

    Numbers are unique across watches, so the flag is never needed. It is removed from `flags`.
    """
    wanted = flags.pop("watch")
    with open_episode_store(flags) as store:
        if wanted is not None and (watch := store.episode(number).record.watch) != wanted:
            raise UsageError(
                f"episode {number} is of {watch or 'no watch'}, not of {wanted}; leave out --watch"
            )
        yield store


def listed_watches(names: Sequence[str]) -> str:
    return ", ".join(names[:MAX_SUGGESTED_WATCHES]) + (", …" if len(names) > MAX_SUGGESTED_WATCHES else "")


def check_watch_is_known(flags: Mapping[str, Any], watch: str) -> None:
    """Raises a UsageError unless the watch is stored, running or configured."""
    state = state_folder(flags)
    status = read_status(state)
    known = {*stored_watches(state), *(each.name for each in load_settings(flags).watches)}
    known |= {each.watch for each in (status.watches if status else []) if each.watch}
    if watch not in known and not watch_folder(state, watch).exists():
        cure = (
            suggestion(watch, known, f"choose among {listed_watches(sorted(known))}")
            if known
            else "leave out --watch, as there are none"
        )
        raise UsageError(f"there is no watch {watch}; {cure}")


def warn_of_unknown_watch(flags: Mapping[str, Any], watch: str) -> None:
    """A misspelt name would fit nothing. But a watch may be yet to come, so that is only a warning."""
    try:
        check_watch_is_known(flags, watch)
    except UsageError:
        log.warning(
            "no watch %s is known yet; check its spelling against the console or the configuration", watch
        )
