"""Flags and helpers for the commands that read a state folder."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.errors import InputError, UsageError
from netdensest.settings.declarations import SERVICE_STATE
from netdensest.storage.status_file import read_status
from netdensest.storage.watch_folders import stored_watches, watch_folder

if TYPE_CHECKING:
    from netdensest.history.archive.view import ArchiveView
    from netdensest.records import EpisodeRecord
    from netdensest.search.traffic_ref import TrafficResolver
    from netdensest.storage.episode_store import EpisodeStore

log = logging.getLogger(__name__)

MAX_SUGGESTED_WATCHES = 10  # in an error message
RANGE_HELP = (
    'RANGE is all, "last 2h", yesterday, 2026-03-01, 2026-03-01T02:00..02:30, or a moment such as "tue 03:00". '
    "It counts from the latest time stored, and is the last five minutes by default."
)

state_flags = setting_flags("state_dir", "timezone")
EPISODE_NUMBER = click.IntRange(1, 2**62)
number_argument = click.argument("number", type=EPISODE_NUMBER)
watch_flag = click.option("--watch", metavar="NAME", help="Which watch, if there are any.")


def state_folder(flags: Mapping[str, Any], why: str = "episodes and patterns live in a state folder") -> Path:
    """Returns the configured state folder, or else the installed service's. `why` explains the need in an error."""
    folder = load_settings(flags).state_dir or (SERVICE_STATE if os.path.lexists(SERVICE_STATE) else "")
    if not folder:
        raise UsageError(f"{why}; name it with --state-dir")
    return Path(folder)


@contextmanager
def open_episode_store(flags: Mapping[str, Any], *, create: bool = False) -> Iterator["EpisodeStore"]:
    folder = state_folder(flags)

    from netdensest.storage.episode_store import FILE_NAME, EpisodeStore, UnavailableStore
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
        if loss := missing_episodes(read_inventory(folder), store):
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


def stored_episodes(flags: Mapping[str, Any], watch: str | None) -> list["EpisodeRecord"]:
    with open_episode_store(flags) as store:
        return [stored.record for stored in store.episodes(watch=watch)]


def traffic_resolver(flags: Mapping[str, Any], watch: str | None, *arguments: str) -> "TrafficResolver":
    """Returns the resolver for the `arguments` of `search` or `compare`. It opens the state folder only on demand.

    An episode among them implies its watch.
    """
    settings = load_settings(flags)

    from netdensest.cli.first_run import announce_compilation
    from netdensest.search.traffic_ref import TrafficResolver

    def view() -> "ArchiveView":
        implied = (record.watch for record in map(resolver.episode, arguments) if record)
        return memory_view(flags, watch or next(implied, None))

    announce_compilation()
    resolver = TrafficResolver(settings, view, lambda: open_episode_store(flags))
    return resolver


def memory_view(flags: Mapping[str, Any], watch: str | None) -> "ArchiveView":
    """Returns the stored blocks of a watch, or raises an error that says why there are none."""
    state = state_folder(flags, "questions about the past need the memory in a state folder")
    if os.path.exists(state) and not os.access(state, os.R_OK | os.X_OK):
        raise InputError(f"cannot read {state}: Permission denied; try sudo, or another --state-dir")
    folder = watch_folder(state, watch)
    if not os.path.exists(folder / "memory") and (names := stored_watches(state)):
        problem = f"has no memory of a watch {watch}" if watch else "has a memory for each watch"
        raise UsageError(f"{state} {problem}; choose with --watch among {listed_watches(names)}")
    if watch and os.path.exists(state / "memory") and not folder.exists():
        raise UsageError(f"{state} has no watches; leave out --watch")

    from netdensest.storage.block_index import BlockIndex

    view = BlockIndex(folder).view(load_settings(flags).remember)
    if not len(view.heads):
        raise InputError(f"{folder} holds no memory of traffic yet; name the --state-dir of a run or replay")
    return view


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
            f"choose among {listed_watches(sorted(known))}"
            if known
            else "leave out --watch, as there are none"
        )
        raise UsageError(f"there is no watch {watch}; {cure}")
