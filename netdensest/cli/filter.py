"""`netdensest episodes filter`: prints an episode's filter for a capture tool, a firewall or a router."""

import logging
import math
import re
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click
import msgspec

from netdensest.cli.common import load_settings, setting_flags
from netdensest.cli.help import Choice, Command
from netdensest.cli.stored import (
    EPISODE_NUMBER,
    open_episode_store,
    state_folder,
    store_for_episode,
    watch_flag,
)
from netdensest.errors import InputError, NetdensestError, UsageError
from netdensest.records import AnyEpisodeRecord, EpisodeRecord
from netdensest.render.text import percent
from netdensest.settings.options import settings_of
from netdensest.settings.units import Rate

if TYPE_CHECKING:
    from netdensest.describe.limits import Limits

log = logging.getLogger(__name__)

ROUTERS = "gobgp", "exabgp", "bird"
UNDOABLE = "nftables", "gobgp", "exabgp"
MIN_LIMIT_BIT_RATE = Rate.parse("80k")  # ExaBGP warns of less than 9,600 bytes a second
MAX_LIMIT_BIT_RATE = Rate.parse("100G")  # the kernel's limit in nftables overflows soon above it


@click.command(
    "filter",
    cls=Command,
    examples=["5", "5 --syntax nftables --max-collateral 5%"],
    everyday=["--syntax", "--max-collateral", "--undo", "--state-dir"],
)
@click.argument("number")
@watch_flag
@click.option(
    "--syntax",
    type=Choice(["tcpdump", "nftables", *ROUTERS]),
    default="tcpdump",
    show_default=True,
    help="The last three give BGP FlowSpec rules.",
)
@click.option(
    "--max-collateral",
    metavar="SHARE",
    help="Print no rule if it costs more of the target's usual packets, such as 0.05 or 5%, or if that is unknown.",
)
@click.option(
    "--rate-limit", metavar="RATE", help="Let so many bits a second through each rule, such as 10M."
)
@click.option("--blackhole", is_flag=True, help="Print a host route that cuts the target off, for a router.")
@click.option("--undo", is_flag=True, help="Print what removes the rules again.")
@setting_flags("state_dir", "never_block", "own_networks")
def filter_(
    number: str,
    syntax: str,
    max_collateral: str | None,
    rate_limit: str | None,
    blackhole: bool,
    undo: bool,
    **flags: Any,
) -> None:
    """Print a filter that takes an episode's traffic. It is never applied.

    With - as its NUMBER, the episode's record is read from standard input, where a hook gets it.
    """
    if blackhole and syntax not in ROUTERS:
        raise UsageError(f"--blackhole is for routers; add --syntax {'|'.join(ROUTERS)}")
    if undo and syntax not in UNDOABLE:
        raise UsageError(
            f"--undo needs --syntax {'|'.join(UNDOABLE)}; for bird, delete the lines and reconfigure"
        )
    if rate_limit is not None and (blackhole or syntax == "tcpdump"):
        raise UsageError(f"--rate-limit needs --syntax nftables|{'|'.join(ROUTERS)}, and no --blackhole")
    max_cost = None if max_collateral is None else _share(max_collateral)
    bytes_per_second = 0 if rate_limit is None else _bytes_per_second(rate_limit)
    record = _record(number, flags)
    limits = stored_limits(record.watch, flags)

    from netdensest.render.filter_forms import blackhole_in, filter_in, flowspec_warning
    from netdensest.render.filter_text import filter_cost

    cost: float | None
    if blackhole:
        text, cost = blackhole_in(syntax, record, limits, undo=undo), 1.0
        warning = "a blackhole route drops all traffic to its host, so it cuts the target off"
    else:
        text = filter_in(syntax, record, limits, bytes_per_second, undo=undo)
        if not undo and (doubt := flowspec_warning(syntax, record, limits)):
            log.warning("%s", doubt)
        cost, warning = record.filter_cost_share, filter_cost(record)
    if max_cost is not None and not undo and (cost is None or cost > max_cost):
        raise InputError(f"episode {record.episode} gets no rule within {percent(max_cost)}: {warning}")
    if not undo:
        log.log(logging.INFO if cost == 0 else logging.WARNING, "%s", warning)
    click.echo(text)


def _share(text: str) -> float:
    with suppress(ValueError):
        share = float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
        if 0 <= share <= 1:
            return share
    raise UsageError(f"--max-collateral: {text!r} is no share from 0 to 1; write 0.05 or 5%")


def _bytes_per_second(text: str) -> int:
    """A rate in packets or bytes is refused, because `Rate` would read it as bits."""
    with suppress(ValueError):
        if MIN_LIMIT_BIT_RATE <= (bits := Rate.parse(text)) <= MAX_LIMIT_BIT_RATE and not re.search(
            "pps|p/s", text
        ):
            return math.ceil(bits / 8)
    raise UsageError(
        f"--rate-limit: {text!r} is not from {MIN_LIMIT_BIT_RATE} to {MAX_LIMIT_BIT_RATE} bits a second; write 10M"
    )


def _record(number: str, flags: dict[str, Any]) -> EpisodeRecord:
    """Return the episode's record. If the hook holds rules for it, that is the record which the hook was given."""
    if number == "-":
        del flags["watch"]
        try:
            return msgspec.json.decode(sys.stdin.buffer.read(), type=AnyEpisodeRecord)
        except msgspec.DecodeError as error:
            raise InputError(
                f"standard input holds no episode record ({error}); give it what a hook gets, or name a number"
            ) from None

    from netdensest.storage.open_alerts import announced_mitigations

    wanted = int(EPISODE_NUMBER(number))
    with suppress(InputError):
        for each in announced_mitigations(state_folder(flags)):
            if (
                each.told
                and each.told.filter
                and each.episode == wanted
                and flags["watch"] in (None, each.told.watch)
            ):
                del flags["watch"]
                return each.told
    with store_for_episode(wanted, flags) as store:
        return store.episode(wanted).record


def stored_limits(watch: str | None, flags: dict[str, Any]) -> "Limits":
    """Return the limits of the settings together with those of the latest run, if its store can be read."""
    from netdensest.describe.limits import Limits

    settings = settings_of(load_settings(flags), watch)
    never_block, own_networks = list[str](settings.never_block), list[str](settings.own_networks)
    with suppress(NetdensestError), open_episode_store(flags) as store:
        stored = store.network_lists(watch)
        never_block, own_networks = never_block + stored.never_block, own_networks or stored.own_networks
    return Limits.of(never_block, own_networks)
