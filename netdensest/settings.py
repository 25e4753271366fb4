"""Every setting, with its type, limits, default and help. Flags, variables and keys derive from here."""

from ipaddress import IPv4Network, IPv6Network, ip_interface
from typing import Annotated, Literal

from msgspec import Meta, Struct

from netdensest.units import Duration, Size


class Prefix(str):
    """An IP prefix or a single address, in its canonical spelling."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        try:
            given = ip_interface("".join(text.split()))
        except ValueError:
            raise ValueError(
                f"{text!r} is no address or prefix; write 192.0.2.0/24 or 2001:db8::/32"
            ) from None
        if given.ip != given.network.network_address:
            raise ValueError(
                f"{text} has host bits set; write {given.network} for the network or {given.ip} for the host"
            )
        return cls(given.network)

    @property
    def network(self) -> IPv4Network | IPv6Network:
        return ip_interface(str(self)).network


def _about(
    section: str, text: str, least: float | str | None = None, most: float | str | None = None
) -> Meta:
    return Meta(description=text, extra={"section": section, "least": least, "most": most})


# fmt: off
class Settings(Struct, frozen=True, kw_only=True):
    tunnels: Annotated[Literal["outer", "inner"], _about(
        "sources", "Which IP header of a tunnelled packet gives the source.")] = "outer"
    prefix_v4: Annotated[int, _about(
        "sources", "Group IPv4 sources into prefixes of this length.", 0, 32)] = 32
    prefix_v6: Annotated[int, _about(
        "sources", "Group IPv6 sources into prefixes of this length.", 0, 128)] = 128
    keep: Annotated[tuple[Prefix, ...], _about(
        "sources", "Use only sources in these prefixes.")] = ()
    ignore: Annotated[tuple[Prefix, ...], _about(
        "sources", "Leave out sources in these prefixes, even kept ones.")] = ()

    window: Annotated[Duration, _about(
        "windows", "The width of a window.", "1ms", "1h")] = Duration.parse("170ms")
    min_packets: Annotated[int, _about(
        "windows", "A window with fewer packets takes in the following ones, for up to 10s.", 1, 10**9)] = 16
    grace: Annotated[Duration, _about(
        "windows", "How long after its end a window still takes late packets.", "0s", "1h",
    )] = Duration.parse("50ms")

    history: Annotated[int, _about(
        "history", "How many of the latest windows are kept as candidates.", 1, 100_000)] = 2048
    min_age: Annotated[Duration, _about(
        "history", "Younger windows are no candidates; 0s is the paper's setting.", "0s", "365d",
    )] = Duration.parse("5s")
    memory_limit: Annotated[Size, _about(
        "history", "The history is kept shorter when it would take more memory.", "16MiB", "4096GiB",
    )] = Size.parse("896MiB")

    method: Annotated[Literal["fast", "knockout", "exact"], _about(
        "matching", "How the finalists are chosen; exact checks every candidate.")] = "fast"
    test: Annotated[Literal["signed", "scheffe"], _about(
        "matching", "The test between two candidates; scheffe is the paper's.")] = "signed"
    samples: Annotated[int, _about(
        "matching", "The size of the subsample that the tournament sees.", 1, 10_000)] = 250
    fast_const: Annotated[int, _about(
        "matching", "Round i of the fast tournament uses i times this many samples.", 1, 10_000)] = 25
    n_all_pairs: Annotated[int, _about(
        "matching", "Survivors of each round that also meet all-pairs at the end.", 0, 1000)] = 0
    finalists: Annotated[int, _about(
        "matching", "Survivors whose exact distance is taken; 1 is the paper's algorithm.", 1, 100_000)] = 64
    seed: Annotated[int, _about(
        "matching", "The same input and seed give the same output.", 0, 2**63 - 1)] = 0
# fmt: on
