"""A watch is a part of the input with its own windows, history and episodes."""

from typing import Any, Literal

from msgspec import Struct

from netdensest.settings.addresses import Prefix

MOST_WATCHES = 1024
LONGEST_NAME = 64
LIMITS = {"vlan": 4095, "interface": 2**32 - 1}


class Watch(Struct, frozen=True):
    """All that is given must hold."""

    name: str
    source: tuple[Prefix, ...] = ()
    destination: tuple[Prefix, ...] = ()
    vlan: tuple[int, ...] = ()
    exporter: tuple[Prefix, ...] = ()
    interface: tuple[int, ...] = ()
    direction: Literal["both", "in", "out"] = "both"
    overrides: tuple[tuple[str, Any], ...] = ()  # of settings

    @property
    def criteria(self) -> dict[str, Any]:
        return {key: value for key in KEYS if (value := getattr(self, key)) not in ((), "both")}


KEYS = Watch.__struct_fields__[1:-1]
