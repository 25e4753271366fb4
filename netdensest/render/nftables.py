"""Writes an episode's rules as a file for `nft -f`.

Each episode has a chain of its own, in a table for routed traffic and in one for bridged traffic. The chains run
before the kernel reassembles fragments (priority -400), so they see packets as they were sampled.
"""

from collections.abc import Sequence

from netdensest.describe.rule import Rule

FAMILIES = "inet", "bridge"
HOOK = "type filter hook prerouting priority -450; policy accept;"


def nftables_file(episode: int, rules: Sequence[Rule], bytes_per_second: int = 0) -> str:
    """Return a file that can be applied again, since it first empties the episode's chains.

    Each line of it lets `bytes_per_second` through.
    """
    action = f"limit rate over {bytes_per_second} bytes/second " * bool(bytes_per_second) + "counter drop"
    lines = [f"# To undo this: netdensest episodes filter {episode} --syntax nftables --undo | nft -f -"]
    for family in FAMILIES:
        lines += [
            *_emptied(family, episode),
            f"table {family} netdensest {{",
            f"\tchain episode_{episode} {{",
        ]
        lines += [f"\t\t{matches} {action}" for rule in rules for matches in rule.nftables(family)]
        lines += ["\t}", "}"]
    return "\n".join(lines)


def nftables_undo(episode: int) -> str:
    """Return a file that removes the episode's chains, and that does no harm if there are none."""
    return "\n".join(
        line
        for family in FAMILIES
        for line in (*_emptied(family, episode), f"delete chain {family} netdensest episode_{episode}")
    )


def _emptied(family: str, episode: int) -> list[str]:
    chain = f"chain {family} netdensest episode_{episode}"
    return [f"add table {family} netdensest", f"add {chain} {{ {HOOK} }}", f"flush {chain}"]
