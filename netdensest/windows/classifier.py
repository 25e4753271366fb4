"""Finds the watches that each entry of a batch belongs to.

Entries that are in the same watches form a class. Kernels reduce each entry to a key, which covers everything that
watches can tell apart, and the criteria are tried only on the first entry with a new key. So a thousand watches
cost little more than one.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, collapse_addresses
from typing import Any

import numpy as np

from netdensest.capture.batch import IPV4, Batch, address
from netdensest.capture.labels import DESTINATION, EXPORTER, EXPORTER_ALIAS, LABELS
from netdensest.kernels.hashing import GOLDEN, slot_of
from netdensest.kernels.jit import as_int64, kernel
from netdensest.settings import Settings
from netdensest.settings.watches import Watch

MAX_CLASSES = 1 << 16  # a class number is a uint16
SLOTS = 1 << 17  # of the hash table that caches each key's class
MAX_CACHED_KEYS = SLOTS // 2  # the cache is cleared when it is half full, which keeps probes short
EMPTY = -1  # the class in a slot without a key
COARSE_BITS = 12  # the top bits of an IPv4 address, which a table resolves before the binary search
CRITERION_COLUMNS = {  # the columns of a batch that each criterion of a watch reads
    "destination": DESTINATION,
    "networks": DESTINATION,
    "exporter": (*EXPORTER, *EXPORTER_ALIAS),
    "vlan": ("vlan",),
    "interface": ("ingress", "egress"),
    "direction": ("is_outgoing",),
}
CRITERION_ADDRESSES = {  # the addresses of an entry, of which one must be in the prefixes of a criterion
    "source": ("source",),
    "destination": ("destination",),
    "networks": ("source", "destination"),
    "exporter": ("exporter", "alias"),
}
# The columns that each value of the setting `split` reads.
SPLIT_COLUMNS = {"none": (), "exporter": EXPORTER, "interface": (*EXPORTER, "ingress"), "vlan": ("vlan",)}
# The form of the names that `split` gives to watches.
SPLIT_NAME = re.compile(r"vlan\d+|untagged|([\d.]+|[\da-f]*:[\da-f:]+)(/if\d+)?|if\d+")

EntryLabels = dict[str, int]  # an entry's labels, and its source as "high" and "low"


class PrefixIndex:
    """Finds the lists of prefixes that hold an address, in a time that does not grow with the lists.

    It has a hash table for each prefix length. An empty list holds every address, and also the lack of one.
    """

    def __init__(self, lists: Sequence[Sequence[IPv4Network | IPv6Network]]) -> None:
        self._unrestricted = {index for index, networks in enumerate(lists) if not networks}
        # By IP version and number of host bits, and then by the network's bits, the indices of the lists.
        self._tables: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(dict)
        for index, networks in enumerate(lists):
            for network in networks:
                host_bits = network.max_prefixlen - network.prefixlen
                table = self._tables[network.version, host_bits]
                table.setdefault(int(network.network_address) >> host_bits, []).append(index)

    def holding(self, address: IPv4Address | IPv6Address | None) -> set[int]:
        """Return the indices of the lists that hold the address."""
        return self._unrestricted.union(
            *(
                table.get(int(address) >> host_bits, ())
                for (version, host_bits), table in self._tables.items()
                if address is not None and version == address.version
            )
        )


class WatchClassifier:
    """Gives each entry a class number, which `names` maps to its watches. Class 0 is in no watch."""

    def __init__(self, settings: Settings, admit: Callable[[str], bool]) -> None:
        """`admit` is called with the name of a watch that `split` asks for, and returns whether it may exist."""
        self._watches, self._split, self._admit = settings.watches, settings.split, admit
        keys = {key for watch in self._watches for key in watch.criteria}
        self.labels = frozenset(label for key in keys for label in CRITERION_COLUMNS.get(key, ())) | set(
            SPLIT_COLUMNS[self._split]
        )
        networks = {
            key: [[prefix.network for prefix in getattr(watch, key)] for watch in self._watches]
            for key in CRITERION_ADDRESSES
        }
        self._indices = {key: PrefixIndex(lists) for key, lists in networks.items()}
        self._names_with_criteria = {watch.name for watch in self._watches if watch.criteria}
        self._bounds = {
            columns: _bounds(networks[key] + networks["networks"])
            for key, columns in (("source", ("high", "low")), ("destination", DESTINATION))
            if keys & {key, "networks"}
        }
        self.names: list[tuple[str, ...]] = [()]  # of each class's watches
        self._numbers = {self.names[0]: 0}
        self._cached_keys = 0
        self._clear_cache()

    def __call__(self, batch: Batch) -> None:
        """Give the batch the column `class`, which follows from its labels."""
        columns = {"high": batch.high, "low": batch.low} | {
            name: batch.columns[name] for name in LABELS & batch.columns.keys()
        }
        keys = np.zeros(len(batch), np.uint64)
        classes = np.empty(len(batch), np.uint16)
        for (high, low), bounds in self._bounds.items():
            if high in columns:
                _mix_ranges(columns[high], columns[low], *bounds, keys)
        for name in sorted(self.labels - set(DESTINATION)):
            if name in columns:
                keys *= GOLDEN
                keys = (keys ^ keys >> np.uint64(29)) + columns[name].astype(np.uint64)
        at = 0
        while True:  # each round classifies entries up to the first key that is not cached
            at, slot = _look_up(keys, self._keys, self._classes, at, classes)
            if at == len(batch):
                break
            entry = {name: column.item(at) for name, column in columns.items()}
            self._keys[slot] = keys[at]
            self._classes[slot] = self._class_of(entry)
            self._cached_keys += 1
            if self._cached_keys == MAX_CACHED_KEYS:
                self._clear_cache()
        batch.columns["class"] = classes

    def _clear_cache(self) -> None:
        self._keys = np.zeros(SLOTS, np.uint64)
        self._classes = np.full(SLOTS, EMPTY, np.int32)
        self._cached_keys = 0

    def _class_of(self, entry: EntryLabels) -> int:
        """Return an entry's class, and number it if it is new. Beyond `MAX_CLASSES`, the entry is in no watch."""
        if (names := self._names_of(entry)) not in self._numbers and len(self.names) < MAX_CLASSES:
            self._numbers[names] = len(self.names)
            self.names.append(names)
        return self._numbers.get(names, 0)

    def _is_settings_only(self, watch: Watch) -> bool:
        """Return whether the watch only holds settings for a watch that `split` makes under the same name."""
        return self._split != "none" and not watch.criteria and bool(SPLIT_NAME.fullmatch(watch.name))

    def _names_of(self, entry: EntryLabels) -> tuple[str, ...]:
        """Return the names of the watches that an entry is in."""
        addresses = {
            key: address(entry[high], entry[low]) if entry.get(high) or entry.get(low) else None
            for key, (high, low) in (
                ("source", ("high", "low")),
                ("destination", DESTINATION),
                ("exporter", EXPORTER),
                ("alias", EXPORTER_ALIAS),
            )
        }
        holding = set.intersection(
            *(
                set().union(*(index.holding(addresses[name]) for name in CRITERION_ADDRESSES[key]))
                for key, index in self._indices.items()
            )
        )
        names = [
            watch.name
            for watch in (self._watches[index] for index in sorted(holding))
            if not self._is_settings_only(watch) and _matches_link(watch, entry)
        ]
        if self._split != "none":
            name = _split_name(self._split, addresses["exporter"], entry)
            if name not in self._names_with_criteria and self._admit(name):
                names.append(name)
        return tuple(dict.fromkeys(names))


def _matches_link(watch: Watch, entry: EntryLabels) -> bool:
    """Return whether an entry meets the watch's VLAN, interface and direction.

    If the watch names interfaces, the direction is that through those interfaces.
    """
    if watch.vlan and entry.get("vlan") not in watch.vlan:
        return False
    if not watch.interface:
        return watch.direction == "both" or bool(entry.get("is_outgoing")) == (watch.direction == "out")
    sides = {"in": ["ingress"], "out": ["egress"]}.get(watch.direction, ["ingress", "egress"])
    return any(entry.get(side) in watch.interface for side in sides)


def _split_name(split: str, exporter: Any, entry: EntryLabels) -> str:
    if split == "vlan":
        return f"vlan{entry['vlan']}" if entry.get("vlan") else "untagged"
    if split == "exporter":
        return str(exporter or "local")
    number = entry.get("ingress", -1)
    interface = f"if{number}" if number >= 0 else "other"
    return f"{exporter}/{interface}" if exporter else interface


def _bounds(lists: Sequence[Sequence[Any]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the address space into ranges, within each of which all addresses are in the same lists of prefixes.

    Returns the high and low halves of each range's first address, ascending and in the form that a batch uses, and
    the index of the range in which each IPv4 prefix of `COARSE_BITS` begins.
    """
    first_ipv4 = int(IPV4) << 64
    edges = {0, 1, first_ipv4}  # 0 is no address
    for networks in lists:
        disjoint = [
            n for version in (4, 6) for n in collapse_addresses(n for n in networks if n.version == version)
        ]
        offsets = {4: first_ipv4, 6: 0}
        begins = {offsets[n.version] + int(n[0]) for n in disjoint}
        ends = {offsets[n.version] + int(n[-1]) + 1 for n in disjoint}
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
    """Shift into each key the index of the range that its address lies in, found by a branchless binary search."""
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
    keys: np.ndarray, slot_keys: np.ndarray, slot_classes: np.ndarray, begin: int, classes: np.ndarray
) -> tuple[int, int]:
    """Fill `classes` from the cache, from `begin` up to the first key that is not cached.

    Returns that key's index and the slot for it, or the number of keys if all were found.
    """
    for i in range(np.uint64(begin), np.uint64(len(keys))):
        slot = slot_of(keys[i], SLOTS)
        while slot_keys[slot] != keys[i] and slot_classes[slot] != EMPTY:
            slot = (slot + np.uint64(1)) % np.uint64(SLOTS)
        if slot_classes[slot] == EMPTY:
            return as_int64(i), as_int64(slot)
        classes[i] = slot_classes[slot]
    return len(keys), 0
