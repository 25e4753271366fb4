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


def _unknown_watch_cure(flags: Mapping[str, Any], watch: str) -> str | None:
    """Returns what to write instead, or None if the watch is stored, running or configured."""
    state = state_folder(flags)
    status = read_status(state)
    known = {*stored_watches(state), *(each.name for each in load_settings(flags).watches)}
    known |= {each.watch for each in (status.watches if status else []) if each.watch}
    if watch in known or watch_folder(state, watch).exists():
        return None
    if not known:
        return "leave out --watch, as there are none"
    return suggestion(watch, known, f"choose among {listed_watches(sorted(known))}")


def check_watch_is_known(flags: Mapping[str, Any], watch: str) -> None:
    if cure := _unknown_watch_cure(flags, watch):
        raise UsageError(f"there is no watch {watch}; {cure}")


def warn_of_unknown_watch(flags: Mapping[str, Any], watch: str) -> None:
    """A misspelt name would fit nothing. But a watch may be yet to come, so that is only a warning."""
    if cure := _unknown_watch_cure(flags, watch):
        log.warning("no watch %s is known yet, so this has no effect until there is one; %s", watch, cure)


def warn_if_new(store: "EpisodeStore") -> None:
    """A change in a folder that no daemon uses has no effect, so its name may be a mistake."""
    if store.is_new:
        log.warning(
            "no run or replay has used %s yet; for the service, leave out --state-dir", store.path.parent
        )
