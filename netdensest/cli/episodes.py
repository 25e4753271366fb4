"""`netdensest episodes` and `relearn`: read the episodes in a state folder, and change what counts as normal."""

import logging
import sys
from collections.abc import Callable, Sequence
from ipaddress import ip_network
from typing import Any

import click
import msgspec

from netdensest.cli.common import (
    console,
    echo_csv,
    echo_json,
    expected_flag,
    format_flag,
    load_settings,
    setting_flags,
)
from netdensest.cli.filter import filter_
from netdensest.cli.help import Choice, Command, CommandGroup
from netdensest.cli.stored import (
    check_watch_is_known,
    number_argument,
    open_episode_store,
    state_flags,
    state_folder,
    store_for_episode,
    watch_flag,
)
from netdensest.errors import UsageError
from netdensest.records import EpisodeRecord
from netdensest.settings.addresses import Prefix
from netdensest.settings.options import PREFIX, settings_of
from netdensest.settings.times import read_range
from netdensest.settings.units import parse_time
from netdensest.storage.status_file import read_status

log = logging.getLogger(__name__)


@click.group(cls=CommandGroup)
def episodes() -> None:
    """List and show episodes of unusual traffic, and get their filters."""


@episodes.command("list", examples=['--severity major --since "7d ago"'])
@click.option(
    "--last",
    type=click.IntRange(1, 10**9),
    default=50,
    show_default=True,
    metavar="N",
    help="How many to list.",
)
@click.option(
    "--since", metavar="TIME", help='Only those that lasted beyond it, such as "2h ago" or 2026-03-01.'
)
@click.option("--until", metavar="TIME", help="Only those that began by then; a day means its end.")
@click.option("--severity", type=Choice(["major", "minor"]), help="Only these.")
@click.option("--target", metavar="PREFIX", help="Only those with a target in this address or prefix.")
@watch_flag
@format_flag("json", "csv")
@state_flags
def list_(last: int, watch: str | None, output_format: str, **flags: Any) -> None:
    """List the latest episodes."""
    from netdensest.render.episode_tables import EPISODE_COLUMNS, episode_list, episode_row

    filters = {name: flags.pop(name) for name in ("since", "until", "severity", "target")}
    is_filtered = any(value is not None for value in filters.values())
    with open_episode_store(flags) as store:
        found = store.episodes(-1 if is_filtered else last, watch=watch)
        count = store.count(watch)
    if watch is not None and not count:
        check_watch_is_known(flags, watch)
    if is_filtered:
        is_wanted = _episode_filter(_latest_time(flags, [stored.record for stored in found]), **filters)
        found = [stored for stored in found if is_wanted(stored.record)]
        found, count = found[-last:], len(found)
    more = count - len(found)
    notes = [f"{more:,} more came before these; --last {count} lists all."] if count > last else []
    if output_format == "csv":
        echo_csv(EPISODE_COLUMNS, (episode_row(s.record, s.name) for s in found), notes)
    elif output_format == "json":
        echo_json([msgspec.to_builtins(stored.record) | {"name": stored.name} for stored in found])
        for note in notes:
            log.info("%s", note)
    elif found:
        console().print(episode_list((s.record, s.name) for s in found), *notes)
    else:
        console().print("No episode fits." if is_filtered else "There are no episodes.")


def _latest_time(flags: dict[str, Any], records: Sequence[EpisodeRecord]) -> int:
    """Returns the latest time stored, which is the "now" of a typed time."""
    status = read_status(state_folder(flags))
    return max([status.latest if status else 0, *(parse_time(record.time) for record in records[-1:])])


def _episode_filter(
    now: int, since: str | None, until: str | None, severity: str | None, target: str | None
) -> Callable[[EpisodeRecord], bool]:
    from netdensest.capture.batch import LATEST_TIME
    from netdensest.episodes.same_traffic import is_specific
    from netdensest.query.ranges import overlaps

    first = 0 if since is None else read_range(since, now)[0]
    last = LATEST_TIME if until is None else read_range(until, now)[1]
    if first > last:
        raise UsageError(f"--since {since} is after --until {until}; swap them")
    prefix = None if target is None else PREFIX.read(target, "--target").network
    return lambda record: (
        overlaps(record, first, last)
        and severity in (None, record.severity)
        and (
            not prefix
            or any(is_specific(t) and prefix.overlaps(ip_network(t.target)) for t in record.targets)
        )
    )


@episodes.command(examples=["5"])
@number_argument
@watch_flag
@format_flag("json")
@state_flags
def show(number: int, output_format: str, **flags: Any) -> None:
    """Show an episode's rates, targets, services and sources."""
    from netdensest.render.episode_tables import print_episode

    with store_for_episode(number, flags) as store:
        stored = store.episode(number)
    if output_format == "json":
        echo_json(msgspec.to_builtins(stored.record) | {"name": stored.name})
    else:
        print_episode(console(), stored.record, stored.name)


@episodes.command(examples=["5 backup --expected"])
@number_argument
@watch_flag
@click.argument("name")
@expected_flag
@state_flags
def name(number: int, name: str, expected: bool, **flags: Any) -> None:
    """Name an episode, which makes it a pattern."""
    with store_for_episode(number, flags) as store:
        click.echo(store.name_episode(number, name, is_expected=expected))


@episodes.command(examples=["5 > sources.txt"])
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
@setting_flags("state_dir", "never_block", "own_networks")
def sources(number: int, least: int, **flags: Any) -> None:
    """Print an episode's sources as prefixes, for a firewall.

    Sources that cannot be told from ordinary visitors are left out. Read the list first: sources can be spoofed.
    """
    from netdensest.render.episode_tables import firewall_prefixes

    with store_for_episode(number, flags) as store:
        stored, record = store.responsible_sources(number), store.episode(number).record
        protected = store.network_lists(record.watch).never_block
    named, min_packets = stored.counts(), least * record.sampling_rate
    settings = settings_of(load_settings(flags), record.watch)
    targets = [ip_network(target.target) for target in record.targets[:1]]
    is_inbound = record.direction != "out" and any(
        target.overlaps(own.network) for target in targets for own in settings.own_networks
    )
    spared = [*settings.never_block, *map(Prefix, protected), *(settings.own_networks if is_inbound else ())]
    for prefix in firewall_prefixes(named, stored.grouping, min_packets, spared):
        click.echo(prefix)
    if not record.gained_sources:
        log.info("no source sent more than usual in episode %d, so there are none to block", number)
    elif record.named_share < record.share / 2:
        log.warning("most of this episode's sources cannot be told from ordinary visitors, and are left out")
    elif 2 * named.counts[named.counts >= min_packets].sum() < named.packets:
        log.warning(
            "most of this episode's packets are from sources seen fewer than %d times; see --least", least
        )


@episodes.command(examples=["5"])
@number_argument
@watch_flag
@state_flags
def accept(number: int, **flags: Any) -> None:
    """Take an episode's traffic as normal from now on. Its incident ends, with any mitigation."""
    with store_for_episode(number, flags) as store:
        store.episode(number)
        store.request_acceptance(number)
    click.echo(
        f"Episode {number} is accepted as normal: by a running daemon at once, or else by the next run."
    )


@episodes.command(examples=["5 > 5.pcap"])
@number_argument
@watch_flag
@state_flags
def packets(number: int, **flags: Any) -> None:
    """Write a sample of an episode's packets as a pcap. It goes to standard output, and has no payload."""
    with store_for_episode(number, flags) as store:
        pcap = store.evidence(number)
    if sys.stdout.isatty():
        raise UsageError(f"the output is a binary pcap; add `> episode-{number}.pcap` or `| tcpdump -nr -`")
    sys.stdout.buffer.write(pcap)


episodes.add_command(filter_)


@click.command(cls=Command, examples=["--watch acme"])
@watch_flag
@state_flags
def relearn(watch: str | None, **flags: Any) -> None:
    """Forget what is normal, and learn it afresh. Episodes and patterns stay."""
    with open_episode_store(flags) as store:
        if watch is not None:
            check_watch_is_known(flags, watch)
        store.request_relearning(watch)
    click.echo("A running daemon starts learning within a second; otherwise the next run does.")
