"""Writes an episode's filter in each syntax, within the limits that `never_block` and `own_networks` set."""

from collections.abc import Sequence

from netdensest.describe.flowspec import blackhole_hosts, flow_rules
from netdensest.describe.limits import Limits
from netdensest.describe.rule import Rule, tcpdump_expression
from netdensest.describe.stored_rules import rules_of
from netdensest.errors import InputError
from netdensest.records import EpisodeRecord
from netdensest.render.routers import ROUTER_SYNTAXES

SYNTAXES = "tcpdump", "nftables", *ROUTER_SYNTAXES
# In nftables, each episode has a chain of its own, in a table for routed traffic and in one for bridged traffic.
NFTABLES_FAMILIES = "inet", "bridge"
# The chains run before the kernel reassembles fragments (priority -400), so they see packets as they were sampled.
NFTABLES_HOOK = "type filter hook prerouting priority -450; policy accept;"


def limited_rules(record: EpisodeRecord, limits: Limits) -> list[Rule]:
    """Returns what the limits leave of the episode's rules, or raises an InputError if that is nothing."""
    problem = f"episode {record.episode} has no filter"
    if not record.filter:
        raise InputError(f"{problem}: {record.filter_reason}; `episodes sources` lists its sources instead")
    if not (rules := list(filter(None, map(limits.applied_to, rules_of(record))))):
        raise InputError(f"{problem}: all its sources or targets are in never_block, or outside own_networks")
    return rules


def filter_in(
    syntax: str, record: EpisodeRecord, limits: Limits, bytes_per_second: int = 0, *, undo: bool = False
) -> str:
    """Returns an episode's filter in a syntax, or raises an InputError that says why this syntax has none."""
    number = record.episode
    if undo and syntax == "nftables":
        return _nftables_undo(number)
    rules = limited_rules(record, limits)
    if syntax == "tcpdump":
        return tcpdump_expression(rules, record.rules[0].vlan_tags)
    if syntax == "nftables":
        return _nftables_file(number, rules, bytes_per_second)
    try:
        found = flow_rules(rules)
    except InputError as error:
        raise InputError(f"episode {number} gets no FlowSpec rule: {error}; try --syntax nftables") from None
    return "\n".join(map(ROUTER_SYNTAXES[syntax](undo=undo, bytes_per_second=bytes_per_second).flow, found))


def flowspec_warning(syntax: str, record: EpisodeRecord, limits: Limits) -> str | None:
    """Returns a warning if a router may ignore the filter in this syntax."""
    if syntax in ROUTER_SYNTAXES and not all(rule.targets for rule in limited_rules(record, limits)):
        return (
            "this filter has no target, so a router that validates FlowSpec (RFC 8955, section 6) ignores it"
        )
    return None


def blackhole_in(syntax: str, record: EpisodeRecord, limits: Limits, *, undo: bool) -> str:
    """Returns a blackhole route for each of an episode's targets, or raises an InputError that says why not."""
    try:
        hosts = blackhole_hosts(record, Limits() if undo else limits)
    except InputError as error:
        raise InputError(f"episode {record.episode} gets no blackhole route: {error}; try a filter") from None
    return "\n".join(map(ROUTER_SYNTAXES[syntax](undo=undo).blackhole, hosts))


def _nftables_file(episode: int, rules: Sequence[Rule], bytes_per_second: int) -> str:
    """Returns a file for `nft -f`. It can be applied again, since it first empties the episode's chains.

    The limit of `bytes_per_second` holds for each rule, and not in total. 0 drops everything.
    """
    limit = f"limit rate over {bytes_per_second} bytes/second " if bytes_per_second else ""
    lines = [f"# To undo this: netdensest episodes filter {episode} --syntax nftables --undo | nft -f -"]
    for family in NFTABLES_FAMILIES:
        lines += [
            *_emptied_chain(family, episode),
            f"table {family} netdensest {{",
            f"\tchain episode_{episode} {{",
        ]
        lines += [f"\t\t{matches} {limit}counter drop" for rule in rules for matches in rule.nftables(family)]
        lines += ["\t}", "}"]
    return "\n".join(lines)


def _nftables_undo(episode: int) -> str:
    """Returns a file that removes the episode's chains, and that does no harm if there are none."""
    return "\n".join(
        line
        for family in NFTABLES_FAMILIES
        for line in (*_emptied_chain(family, episode), f"delete chain {family} netdensest episode_{episode}")
    )


def _emptied_chain(family: str, episode: int) -> list[str]:
    chain = f"chain {family} netdensest episode_{episode}"
    return [f"add table {family} netdensest", f"add {chain} {{ {NFTABLES_HOOK} }}", f"flush {chain}"]
