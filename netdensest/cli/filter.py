"""`netdensest episodes filter`: prints an episode's filter for a capture tool, a firewall or a router."""

import logging
from ipaddress import ip_network
from typing import TYPE_CHECKING, Any

import click

from netdensest.cli.common import load_settings, setting_flags
from netdensest.cli.stored import number_argument, store_for_episode, watch_flag
from netdensest.errors import InputError, UsageError
from netdensest.settings.options import settings_of

if TYPE_CHECKING:
    from netdensest.describe.targets import Network
    from netdensest.records import EpisodeRecord

log = logging.getLogger(__name__)

ROUTERS = "gobgp", "exabgp", "bird"
UNDOABLE = "nftables", "gobgp", "exabgp"


@click.command("filter")
@number_argument
@watch_flag
@click.option(
    "--syntax",
    type=click.Choice(["tcpdump", "nftables", *ROUTERS], case_sensitive=False),
    default="tcpdump",
    show_default=True,
    help="The last three give BGP FlowSpec rules.",
)
@click.option("--blackhole", is_flag=True, help="Print a host route that cuts the target off, for a router.")
@click.option("--undo", is_flag=True, help="Print what removes the rules again.")
@setting_flags("state_dir", "never_block", "own_networks")
def filter_(number: int, syntax: str, blackhole: bool, undo: bool, **flags: Any) -> None:
    """Print a filter that takes an episode's traffic. It is never applied."""
    if blackhole and syntax not in ROUTERS:
        raise UsageError(f"--blackhole is for routers; add --syntax {'|'.join(ROUTERS)}")
    if undo and syntax not in UNDOABLE:
        raise UsageError(
            f"--undo needs --syntax {'|'.join(UNDOABLE)}; for bird, delete the lines and reconfigure"
        )
    with store_for_episode(number, flags) as store:
        record = store.episode(number).record
        stored = store.network_lists(record.watch)
    settings = settings_of(load_settings(flags), record.watch)
    never_block = [ip_network(each) for each in (*settings.never_block, *stored.never_block)]
    if blackhole:
        own_networks = [ip_network(each) for each in settings.own_networks or stored.own_networks]
        click.echo(_blackhole(record, syntax, never_block, own_networks, undo=undo))
    else:
        click.echo(_filter(record, syntax, never_block, undo=undo))


def _blackhole(
    record: "EpisodeRecord",
    syntax: str,
    never_block: list["Network"],
    own_networks: list["Network"],
    *,
    undo: bool,
) -> str:
    from netdensest.describe.flowspec import blackhole_hosts
    from netdensest.render.routers import ROUTER_SYNTAXES

    try:
        hosts = blackhole_hosts(record, *(([], []) if undo else (never_block, own_networks)))
    except InputError as error:
        raise InputError(f"episode {record.episode} gets no blackhole route: {error}; try a filter") from None
    if not undo:
        listed = ", ".join(str(host.network_address) for host in hosts)
        log.warning("a blackhole route drops all traffic to %s, so it cuts the target off", listed)
    return "\n".join(map(ROUTER_SYNTAXES[syntax](undo=undo).blackhole, hosts))


def _filter(record: "EpisodeRecord", syntax: str, never_block: list["Network"], *, undo: bool) -> str:
    from netdensest.describe.flowspec import flow_rules
    from netdensest.describe.rule import tcpdump_expression
    from netdensest.describe.stored_rules import rules_of
    from netdensest.render.episode_text import filter_cost
    from netdensest.render.nftables import nftables_file, nftables_undo
    from netdensest.render.routers import ROUTER_SYNTAXES

    number = record.episode
    if undo and syntax == "nftables":
        return nftables_undo(number)
    if not record.filter:
        raise InputError(
            f"episode {number} has no filter: {record.filter_reason}; `episodes sources` lists its sources instead"
        )
    if not (rules := rules_of(record, never_block)):
        raise InputError(f"episode {number} has no filter: all its sources are in never_block")
    if (cost := filter_cost(record)) and not undo:
        log.warning("%s", cost)
    if syntax == "tcpdump":
        return tcpdump_expression(rules, record.rules[0].vlan_tags)
    if syntax == "nftables":
        return nftables_file(number, rules)
    try:
        return "\n".join(map(ROUTER_SYNTAXES[syntax](undo=undo).flow, flow_rules(rules)))
    except InputError as error:
        raise InputError(f"episode {number} gets no FlowSpec rule: {error}; try --syntax nftables") from None
