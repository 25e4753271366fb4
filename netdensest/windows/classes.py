"""Which watches each entry of a batch belongs to.

Entries in the same watches form a class. Kernels reduce an entry to a key, of all that watches can tell apart, and the
criteria are tried only on the first entry with a new key. So a thousand watches cost little more than one.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from ipaddress import collapse_addresses
from typing import Any

import numpy as np

from netdensest.capture.batch import IPV4, Batch, address
from netdensest.capture.labels import DESTINATION, EXPORTER, LABELS
from netdensest.kernels.hashing import GOLDEN, slot_of
from netdensest.kernels.jit import kernel, wide
from netdensest.settings import Settings
from netdensest.settings.watches import Watch

MOST_CLASSES = 1 << 16
SLOTS, MOST_KEYS = 1 << 17, 1 << 16
UNKNOWN = -1
COARSE_BITS = 12  # of an IPv4 address, which a table resolves
NEEDS = {
    "destination": DESTINATION,
    "exporter": EXPORTER,
    "vlan": ("vlan",),
    "interface": ("ingress", "egress"),
    "direction": ("is_outgoing",),
}
SPLITS = {"none": (), "exporter": EXPORTER, "interface": (*EXPORTER, "ingress"), "vlan": ("vlan",)}
SPLIT_NAME = re.compile(r"vlan\d+|untagged|([\d.]+|[\da-f]*:[\da-f:]+)(/if\d+)?|if\d+")

Facts = dict[str, int]  # an entry's labels, and its source as "high" and "low"


class Classes:
    def __init__(self, settings: Settings, admit: Callable[[str], bool]) -> None:
        """`admit` says whether there is room for the watch of a value that `split` has met."""
        self._watches, self._split, self._admit = settings.watches, settings.split, admit
        keys = {key for watch in self._watches for key in watch.criteria}
        self.labels = frozenset(label for key in keys for label in NEEDS.get(key, ())) | set(
            SPLITS[self._split]
        )
        self._networks = [
            {key: [p.network for p in getattr(w, key)] for key in ("source", "destination", "exporter")}
            for w in self._watches
        ]
        self._bounds = {
            columns: _bounds([each[key] for each in self._networks])
            for key, columns in (("source", ("high", "low")), ("destination", DESTINATION))
            if key in keys
        }
        self.names: list[tuple[str, ...]] = [()]  # of each class's watches
        self._numbers = {self.names[0]: 0}
        self._known = 0
        self._forget_keys()

    def __call__(self, batch: Batch) -> None:
        """Replace the batch's labels by the column `class`."""
        columns = {"high": batch.high, "low": batch.low} | {
            name: batch.columns.pop(name) for name in LABELS & batch.columns.keys()
        }
        keys, classes, at = np.zeros(len(batch), np.uint64), np.empty(len(batch), np.uint16), 0
        for (high, low), bounds in self._bounds.items():
            if high in columns:
                _mix_ranges(columns[high], columns[low], *bounds, keys)
        for name in sorted(self.labels - set(DESTINATION)):
            if name in columns:
                keys *= GOLDEN
                keys = (keys ^ keys >> np.uint64(29)) + columns[name].astype(np.uint64)
        while True:
            at, slot = _look_up(keys, self._keys, self._classes, at, classes)
            if at == len(batch):
                break
            facts = {name: column.item(at) for name, column in columns.items()}
            self._keys[slot], self._classes[slot], self._known = (
                keys[at],
                self._class_of(facts),
                self._known + 1,
            )
            if self._known == MOST_KEYS:
                self._forget_keys()
        batch.columns["class"] = classes

    def _forget_keys(self) -> None:
        self._keys = np.zeros(SLOTS, np.uint64)
        self._classes = np.full(SLOTS, UNKNOWN, np.int32)
        self._known = 0

    def _class_of(self, facts: Facts) -> int:
        """Past the limit, an entry is in no watch."""
        if (names := self._names_of(facts)) not in self._numbers and len(self.names) < MOST_CLASSES:
            self._numbers[names] = len(self.names)
            self.names.append(names)
        return self._numbers.get(names, 0)

    def _awaits_its_value(self, watch: Watch) -> bool:
        """With `split`, a watch that is named like one of its values only holds that one's settings."""
        return self._split != "none" and not watch.criteria and bool(SPLIT_NAME.fullmatch(watch.name))

    def _names_of(self, facts: Facts) -> tuple[str, ...]:
        addresses = {
            key: address(facts[high], facts[low]) if facts.get(high) or facts.get(low) else None
            for key, (high, low) in (
                ("source", ("high", "low")),
                ("destination", DESTINATION),
                ("exporter", EXPORTER),
            )
        }
        names = [
            watch.name
            for watch, networks in zip(self._watches, self._networks, strict=True)
            if not self._awaits_its_value(watch)
            and _is_at(watch, facts)
            and all(not nets or _is_in(addresses[key], nets) for key, nets in networks.items())
        ]
        if self._split != "none":
            name = _split_name(self._split, addresses["exporter"], facts)
            is_taken = any(watch.name == name for watch in self._watches if watch.criteria)
            names += [name] if not is_taken and self._admit(name) else []
        return tuple(dict.fromkeys(names))


def _is_in(host: Any, networks: Sequence[Any]) -> bool:
    return host is not None and any(host in network for network in networks)


def _is_at(watch: Watch, facts: Facts) -> bool:
    """With an interface, the direction is that through the interface."""
    if watch.vlan and facts.get("vlan") not in watch.vlan:
        return False
    if not watch.interface:
        return watch.direction == "both" or bool(facts.get("is_outgoing")) == (watch.direction == "out")
    sides = {"in": ["ingress"], "out": ["egress"]}.get(watch.direction, ["ingress", "egress"])
    return any(facts.get(side) in watch.interface for side in sides)


def _split_name(split: str, exporter: Any, facts: Facts) -> str:
    if split == "vlan":
        return f"vlan{facts['vlan']}" if facts.get("vlan") else "untagged"
    if split == "exporter":
        return str(exporter or "local")
    number = facts.get("ingress", -1)
    return f"{exporter}/" * bool(exporter) + (f"if{number}" if number >= 0 else "other")


def _bounds(lists: Sequence[Sequence[Any]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The halves of each address at which a watch's prefixes begin or end, ascending, as a batch spells them. And
    the range in which each coarse IPv4 prefix begins."""
    first_ipv4 = int(IPV4) << 64
    edges = {0, 1, first_ipv4}  # 0 is no address
    for networks in lists:
        apart = [
            n for version in (4, 6) for n in collapse_addresses(n for n in networks if n.version == version)
        ]
        begins, ends = ({first_ipv4 * (n.version == 4) + int(n[at]) - at for n in apart} for at in (0, -1))
        edges |= begins ^ ends  # where one ends and the next begins, nothing changes
    ordered = sorted(edges - {2**128})
    coarse = [
        bisect_right(ordered, first_ipv4 + (n << 32 - COARSE_BITS)) - 1 for n in range(2**COARSE_BITS + 1)
    ]
    high, low = np.array([divmod(edge, 2**64) for edge in ordered], np.uint64).T.copy()
    return high, low, np.array(coarse, np.uint32)


@kernel
def _mix_ranges(
    high: np.ndarray,
    low: np.ndarray,
    edge_high: np.ndarray,
    edge_low: np.ndarray,
    coarse: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Mix into each key the number of the range that its address lies in."""
    for i in range(len(keys)):
        begin, size, top = np.uint64(0), np.uint64(len(edge_high)), low[i] >> np.uint64(32 - COARSE_BITS)
        if high[i] == IPV4 and top >> np.uint64(COARSE_BITS) == 0:
            begin = np.uint64(coarse[top])
            size = np.uint64(coarse[top + np.uint64(1)]) - begin + np.uint64(1)
        while size > np.uint64(1):
            half = size >> np.uint64(1)
            middle = begin + half
            is_above = (edge_high[middle] < high[i]) | (
                (edge_high[middle] == high[i]) & (edge_low[middle] <= low[i])
            )
            begin, size = begin + half * np.uint64(is_above), size - half
        keys[i] = keys[i] << np.uint64(32) | begin


@kernel
def _look_up(
    keys: np.ndarray, slots: np.ndarray, known: np.ndarray, begin: int, classes: np.ndarray
) -> tuple[int, int]:
    """Stops at the first key that is not known, and returns its place and the slot for it."""
    for i in range(np.uint64(begin), np.uint64(len(keys))):
        slot = slot_of(keys[i], SLOTS)
        while slots[slot] != keys[i] and known[slot] != UNKNOWN:
            slot = (slot + np.uint64(1)) % np.uint64(SLOTS)
        if known[slot] == UNKNOWN:
            return wide(i), wide(slot)
        classes[i] = known[slot]
    return len(keys), 0
