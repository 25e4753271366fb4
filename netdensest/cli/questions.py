"""What the questions about the past share: the flags of a selection, and opening the memory."""

import logging
import os
import shlex
import time
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli import completion
from netdensest.cli.common import F, load_settings, setting_flags
from netdensest.cli.help import Choice, HeadedOption
from netdensest.cli.stored import listed_watches, open_episode_store, state_folder
from netdensest.errors import InputError, UsageError
from netdensest.settings.spelling import closest, suggestion
from netdensest.settings.time_words import WEEKDAYS, with_zone
from netdensest.settings.times import corrected_range
from netdensest.settings.units import rfc3339
from netdensest.storage.status_file import is_daemon_running
from netdensest.storage.watch_folders import stored_watches, watch_folder

if TYPE_CHECKING:
    from netdensest.history.archive.conversation_filter import ConversationFilter
    from netdensest.query.memory import Memory
    from netdensest.records import EpisodeRecord
    from netdensest.search.traffic_ref import TrafficResolver

log = logging.getLogger(__name__)

RANGE_HELP = (
    'RANGE is all, "last 2h", yesterday, 2026-03-01, 2026-03-01T02:00..02:30, or a moment such as "tue 03:00". '
    "It counts from the latest time stored."
)
# Help must not wait for numba, so this repeats `query/dimensions.py`. A test keeps the two alike.
DIMENSION_NAMES = (
    *("conversation", "source", "source-prefix", "source-asn", "source-country", "target", "target-prefix"),
    *("target-asn", "target-country", "service", "exporter", "interface", "out-interface", "watch"),
)
DIMENSIONS_HELP = f"A DIMENSION is {', '.join(DIMENSION_NAMES[:-1])} or {DIMENSION_NAMES[-1]}."
RANGE_WORDS = "all", "now", "today", "yesterday", *(day.lower() for day in WEEKDAYS)
CRITERIA = {
    "host": ("PREFIX", "Only the traffic from or to this address or prefix."),
    "source": ("PREFIX", "Only the traffic from this address or prefix."),
    "target": ("PREFIX", "Only the traffic to this address or prefix."),
    "service": ("SERVICE", "Only this service, such as udp/123, icmp, or udp for any port."),
    "exporter": ("PREFIX", "Only the flows from this exporter."),
    "interface": ("N", "Only the traffic that came in or went out by this interface."),
}
QUESTION_CRITERIA = {  # which a pattern cannot have
    "in_interface": ("N", "Only the traffic that came in by this interface."),
    "out_interface": ("N", "Only the traffic that went out by this interface."),
    "asn": ("AS", "Only the traffic from or to this autonomous system."),
    "source_asn": ("AS", "Only the traffic from this autonomous system."),
    "target_asn": ("AS", "Only the traffic to this autonomous system."),
    "source_country": ("CODE", "Only the traffic from this country, such as DE."),
    "target_country": ("CODE", "Only the traffic to this country."),
}
DATABASE_SETTINGS = "asn_database", "country_database"

range_argument = click.argument(
    "words", metavar="[RANGE]", nargs=-1, shell_complete=completion.among(RANGE_WORDS)
)
memory_flags = setting_flags(*DATABASE_SETTINGS, "state_dir", "timezone")
order_flag = click.option(
    "--order",
    type=Choice(["packets", "bits"]),
    default="packets",
    show_default=True,
    help="What the order and the shares go by.",
)


def by_flag(text: str, *other_names: str) -> Callable[[F], F]:
    return click.option(
        "--by",
        default="source",
        show_default=True,
        metavar="DIMENSION[,DIMENSION…]",
        shell_complete=completion.among([*DIMENSION_NAMES, *other_names]),
        help=text,
    )


def _criteria_flags(criteria: Mapping[str, tuple[str, str]], command: F) -> F:
    for name, (metavar, text) in reversed(list(criteria.items())):
        flag = f"--{name.replace('_', '-')}"
        command = click.option(
            flag,
            f"only_{name}",
            cls=HeadedOption,
            heading="Selection",
            metavar=metavar,
            multiple=True,
            help=text,
        )(command)
    return command


def selection_flags(command: F) -> F:
    return _criteria_flags(CRITERIA | QUESTION_CRITERIA, command)


def pattern_selection_flags(command: F) -> F:
    return _criteria_flags(CRITERIA, command)


def pop_selection(flags: dict[str, Any]) -> "ConversationFilter":
    """Removes the `selection_flags` from `flags`, and returns what they select."""
    from netdensest.history.archive.conversation_filter import ConversationFilter

    return ConversationFilter.parse(
        **{name: flags.pop(f"only_{name}", ()) for name in CRITERIA | QUESTION_CRITERIA}
    )


def open_memory(flags: Mapping[str, Any], watch: str | None, *, may_be_empty: bool = False) -> "Memory":
    """Returns the memory of a watch or of the whole input, or raises an error that says why there is none."""
    state = state_folder(flags, "questions about the past need the memory in a state folder")
    if os.path.exists(state) and not os.access(state, os.R_OK | os.X_OK):
        raise InputError(f"cannot read {state}: Permission denied; try sudo, or another --state-dir")
    folder, settings = watch_folder(state, watch), load_settings(flags)
    if not may_be_empty and not os.path.exists(folder / "memory") and (names := stored_watches(state)):
        problem = (
            f"has no memory of a watch {watch}"
            if watch
            else "has a memory for each watch, and has one of the whole input only from the next run or replay on"
        )
        cure = suggestion(watch or "", names, f"choose with --watch among {listed_watches(names)}")
        raise UsageError(f"{state} {problem}; {cure}")
    if watch and os.path.exists(state / "memory") and not folder.exists():
        raise UsageError(f"{state} has no watches; leave out --watch")

    from netdensest.cli.first_run import announce_compilation
    from netdensest.episodes.signatures import Signature
    from netdensest.query.memory import Memory
    from netdensest.settings.watches import Watch
    from netdensest.storage.block_index import BlockIndex
    from netdensest.storage.episode_store import FILE_NAME

    announce_compilation()
    memory = Memory(BlockIndex(folder).view(settings.remember), settings)
    if not len(memory.view.heads) and not may_be_empty:
        cure = (
            "its daemon stores the first within a minute or two of getting any"
            if is_daemon_running(state)
            else "name the --state-dir of a run or replay"
        )
        raise InputError(f"{folder} holds no memory of traffic yet; {cure}")
    if not watch and not may_be_empty:
        _note_older_watches(state, memory)
    if watch:
        memory.watch = next((each for each in settings.watches if each.name == watch), Watch(watch))
    if not os.path.exists(state / FILE_NAME):
        return memory

    @cache
    def episodes() -> list["EpisodeRecord"]:
        with open_episode_store(flags, checks_inventory=False) as store:
            return [stored.record for stored in store.episodes(watch=watch)]

    with open_episode_store(flags) as store:
        grouping = memory.view.grouping
        memory.episodes, memory.selections = episodes, store.selections()
        memory.patterns = [
            Signature(each.sources.counts(grouping), each.name, each.episode, each.time)
            for each in store.patterns()
            if each.sources.grouping.refines(grouping)
        ]
        memory.watch = next(iter(store.watches(watch) if watch else ()), memory.watch)
    return memory


def _note_older_watches(state: Path, whole: "Memory") -> None:
    """Say so if the watches have blocks of an earlier release, which kept none of the whole input."""
    from netdensest.storage.block_index import BlockIndex

    for name in stored_watches(state)[:1]:
        heads = BlockIndex(watch_folder(state, name)).view(whole.settings.remember).heads
        if ((heads["has_conversations"] == 0) & (heads["end"] <= whole.view.first)).any():
            since = with_zone(rfc3339(whole.view.first))
            log.warning(
                "the whole input is remembered from %s on; for earlier times, add --watch %s", since, name
            )


def traffic_resolver(flags: Mapping[str, Any], watch: str | None, *arguments: str) -> "TrafficResolver":
    """Returns the resolver for the `arguments` of `search` or `compare`. It opens the state folder only on demand.

    An episode among them implies its watch.
    """
    settings = load_settings(flags)

    from netdensest.cli.first_run import announce_compilation
    from netdensest.search.traffic_ref import TrafficResolver, is_time

    for text in arguments:
        if not is_time(text) and not os.path.exists(text) and (guess := _meant_argument(text)):
            raise UsageError(f"there is no file {text}; did you mean {guess}?")

    def memory() -> "Memory":
        implied = (record.watch for record in map(resolver.episode, arguments) if record)
        return open_memory(flags, watch or next(implied, None))

    announce_compilation()
    resolver = TrafficResolver(settings, memory, lambda: open_episode_store(flags))
    return resolver


def _meant_argument(text: str) -> str | None:
    """Returns the episode, the pattern or the time that was probably meant by the name of a missing file."""
    kind, colon, name = text.partition(":")
    if colon and (meant := closest(kind, ["episode", "pattern"])):
        return None if meant == kind else shlex.quote(f"{meant}:{name}")
    guess = corrected_range(text, time.time_ns())
    return guess and f"the time {shlex.quote(guess)}"
