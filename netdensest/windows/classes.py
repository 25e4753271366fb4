"""Which watches each entry of a batch belongs to.

Entries that no watch can tell apart form a class. A kernel finds each entry's class, and the watches' criteria are
tried only on the first entry of a new one, so a thousand watches cost an entry little more than one.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from netdensest.capture.batch import IPV4, Batch, address
from netdensest.capture.labels import DESTINATION, EXPORTER, LABELS
from netdensest.capture.sampler import MOST_CLASSES
from netdensest.kernels.hashing import GOLDEN, scramble, slot_of
from netdensest.kernels.jit import kernel
from netdensest.settings import Settings
from netdensest.settings.watches import Watch

SLOTS = 2 * MOST_CLASSES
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
            columns: _bounds([network for each in self._networks for network in each[key]])
            for key, columns in (("source", ("high", "low")), ("destination", DESTINATION))
            if key in keys
        }
        self.names: dict[int, tuple[str, ...]] = {}  # of each class's watches
        self._first = self._count = 0
        self._start_over()

    def __call__(self, batch: Batch) -> None:
        """Replace the batch's labels by the column `class`."""
        columns = {"high": batch.high, "low": batch.low} | {
            name: batch.columns.pop(name) for name in LABELS & batch.columns.keys()
        }
        keys, classes = np.zeros(len(batch), np.uint64), np.empty(len(batch), np.int32)
        for (high, low), bounds in self._bounds.items():
            if high in columns:
                _mix_ranges(columns[high], columns[low], *bounds, keys)
        for name in sorted(self.labels - set(DESTINATION)):
            if name in columns:
                keys *= GOLDEN
                keys = (keys ^ keys >> np.uint64(29)) + columns[name].astype(np.uint64)
        if self._count > MOST_CLASSES // 2:
            self._start_over()
        before, firsts = self._count, np.empty(MOST_CLASSES, np.int64)
        self._count = _number(keys, self._keys, self._numbers, before, self._first, firsts, classes)
        for number in range(before, self._count):
            facts = {name: int(column[firsts[number]]) for name, column in columns.items()}
            self.names[self._first + number] = self._names_of(facts)
        batch.columns["class"] = classes

    def _start_over(self) -> None:
        """Batches on their way may still hold the last round's classes. The first class of each is in no watch."""
        self.names = {number: names for number, names in self.names.items() if number >= self._first}
        self._first = (self._first + MOST_CLASSES) % 2**30
        self._keys, self._numbers, self._count = np.zeros(SLOTS, np.uint64), np.zeros(SLOTS, np.int32), 1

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


def _bounds(networks: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The halves of each address at which a prefix begins or ends, ascending, as a batch spells them."""
    edges = {0, 1}  # 0 is no address
    for network in networks:
        base = int(IPV4) << 64 if network.version == 4 else 0
        edges |= {base + int(network[0]), min(base + int(network[-1]) + 1, 2**128 - 1)}
    edges |= {int(IPV4) << 64}
    high, low = np.array([divmod(edge, 2**64) for edge in sorted(edges)], np.uint64).T.copy()
    return high, low


@kernel
def _mix_ranges(
    high: np.ndarray, low: np.ndarray, edge_high: np.ndarray, edge_low: np.ndarray, keys: np.ndarray
) -> None:
    """Mix into each key the number of the range that its address lies in. No branch depends on the address."""
    for i in range(len(keys)):
        begin, size = np.uint64(0), np.uint64(len(edge_high))
        while size > 1:
            half = size >> np.uint64(1)
            middle = begin + half
            is_above = (edge_high[middle] < high[i]) | (
                (edge_high[middle] == high[i]) & (edge_low[middle] <= low[i])
            )
            begin, size = begin + half * np.uint64(is_above), size - half
        keys[i] = scramble(keys[i]) + begin


@kernel
def _number(
    keys: np.ndarray,
    slots: np.ndarray,
    numbers: np.ndarray,
    count: int,
    first: int,
    firsts: np.ndarray,
    classes: np.ndarray,
) -> int:
    """Number the distinct keys as they come, and note each new one's first entry. Returns how many there are now."""
    for i in range(len(keys)):
        slot = slot_of(keys[i], SLOTS)
        while numbers[slot] and slots[slot] != keys[i]:
            slot = (slot + np.uint64(1)) % np.uint64(SLOTS)
        if not numbers[slot] and count < MOST_CLASSES:
            slots[slot], numbers[slot], firsts[count] = keys[i], count, i
            count += 1
        classes[i] = first + numbers[slot]
    return count
