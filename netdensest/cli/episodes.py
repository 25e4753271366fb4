import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
import msgspec

from netdensest.cli.common import console, echo_json, expected_flag, format_flag, load_settings, setting_flags
from netdensest.cli.stored import open_ledger, state_flags, watch_flag
from netdensest.errors import InputError, UsageError

if TYPE_CHECKING:
    from netdensest.storage.ledger import Ledger

log = logging.getLogger(__name__)

number_argument = click.argument("number", type=click.IntRange(1, 2**62))


@contextmanager
def _ledger_with(number: int, flags: dict[str, Any]) -> Iterator["Ledger"]:
    """Numbers are unique across watches, so --watch only checks."""
    wanted = flags.pop("watch")
    with open_ledger(flags) as ledger:
        if wanted is not None and (watch := ledger.episode(number).record.watch) != wanted:
            raise UsageError(
                f"episode {number} is of {watch or 'no watch'}, not of {wanted}; leave out --watch"
            )
        yield ledger


@click.group()
def episodes() -> None:
    """Look at past episodes: name them, get filters and packets."""


@episodes.command("list")
@click.option("--last", type=click.IntRange(1, 10**9), default=50, show_default=True, metavar="N")
@watch_flag
@format_flag("json")
@state_flags
def list_(last: int, watch: str | None, output_format: str, **flags: Any) -> None:
    """List the latest episodes."""
    from netdensest.outputs.episode_tables import episode_list

    with open_ledger(flags) as ledger:
        found = ledger.episodes(last, watch=watch)
    if output_format == "json":
        echo_json([msgspec.to_builtins(stored.record) | {"name": stored.name} for stored in found])
    else:
        console().print(
            episode_list((s.record, s.name) for s in found) if found else "There are no episodes."
        )


@episodes.command()
@number_argument
@watch_flag
@format_flag("json")
@state_flags
def show(number: int, output_format: str, **flags: Any) -> None:
    """Show what an episode was, whom it hit, and who gained and lost."""
    from netdensest.outputs.episode_tables import print_episode

    with _ledger_with(number, flags) as ledger:
        stored = ledger.episode(number)
    if output_format == "json":
        echo_json(msgspec.to_builtins(stored.record) | {"name": stored.name})
    else:
        print_episode(console(), stored.record, stored.name)


@episodes.command()
@number_argument
@watch_flag
@click.argument("name")
@expected_flag
@state_flags
def name(number: int, name: str, expected: bool, **flags: Any) -> None:
    """Name an episode, which makes it a pattern."""
    from netdensest.storage.ledger import StoredPattern

    with _ledger_with(number, flags) as ledger:
        sources = ledger.sources(number)
        if not len(sources.counts()):
            raise UsageError(f"episode {number} has no recurring sources to know it by; name another")
        before = ledger.episode(number)
        ledger.add_pattern(StoredPattern(name, number, before.record.began, sources, expected))
    renamed = f", no longer {before.name}" if before.name not in (None, name) else ""
    click.echo(f"Episode {number} is now the {'expected ' * expected}pattern {name}{renamed}.")


@episodes.command()
@number_argument
@watch_flag
@click.option(
    "--least",
    type=click.IntRange(1),
    default=2,
    show_default=True,
    metavar="N",
    help="Packets of a source that must have been seen.",
)
@setting_flags("state_dir", "never_block")
def sources(number: int, least: int, **flags: Any) -> None:
    """Print an episode's sources as prefixes, for a firewall.

    Sources that cannot be told from ordinary visitors are left out. Read the list first: sources can be spoofed.
    """
    from netdensest.outputs.episode_tables import firewall_prefixes

    with _ledger_with(number, flags) as ledger:
        stored, record = ledger.culprits(number), ledger.episode(number).record
    named, least_packets = stored.counts(), least * record.sampling_rate
    for prefix in firewall_prefixes(named, stored.grouping, least_packets, load_settings(flags).never_block):
        click.echo(prefix)
    if not record.gained_sources:
        log.info("no source gained in episode %d, so there is nobody to block", number)
    elif record.named_share < record.share / 2:
        log.warning("most of this episode's sources cannot be told from ordinary visitors, and are left out")
    elif 2 * named.counts[named.counts >= least_packets].sum() < named.packets:
        log.warning(
            "most of this episode's packets are from sources seen fewer than %d times; see --least", least
        )


@episodes.command("filter")
@number_argument
@watch_flag
@click.option(
    "--syntax",
    type=click.Choice(["tcpdump", "nftables"], case_sensitive=False),
    default="tcpdump",
    show_default=True,
)
@state_flags
def filter_(number: int, syntax: str, **flags: Any) -> None:
    """Print a filter that takes only an episode's traffic. It is never applied."""
    from netdensest.outputs.episode_tables import nftables_table

    with _ledger_with(number, flags) as ledger:
        record = ledger.episode(number).record
    if not record.filter:
        raise InputError(
            f"episode {number} has no filter: {record.filter_reason}; `episodes sources` may serve"
        )
    click.echo(record.filter if syntax == "tcpdump" else nftables_table(record))


@episodes.command()
@number_argument
@watch_flag
@state_flags
def packets(number: int, **flags: Any) -> None:
    """Write a sample of an episode's packets as a pcap. It goes to standard output, and has no payload."""
    with _ledger_with(number, flags) as ledger:
        pcap = ledger.evidence(number)
    if sys.stdout.isatty():
        raise UsageError(f"a pcap is not for a terminal; add `> episode-{number}.pcap` or `| tcpdump -nr -`")
    sys.stdout.buffer.write(pcap)
