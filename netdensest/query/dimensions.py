"""The dimensions by which conversations are grouped. The commands, the API and the export all read this table."""

import socket
from collections.abc import Callable
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import IPV4, address
from netdensest.capture.headers import NO_INTERFACE
from netdensest.errors import UsageError
from netdensest.history.archive.conversations import service_name, without_side
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.storage.address_databases import ASNS, COUNTRIES, DatabaseKind
from netdensest.windows.prefixes import NETWORKS

Key = tuple[int, ...]
IPV4_HIGH = int(IPV4)


class Dimension(NamedTuple):
    """A property of conversations."""

    name: str
    # This gives columns of integers, which together are its value.
    keys: Callable[[Memory, ConversationChunk], tuple[np.ndarray, ...]]
    label: Callable[[Memory, Key], str | None]  # names a value; None if it is unknown
    width: int = 1  # the number of those columns
    database: DatabaseKind | None = None  # that it needs
    unknown: str = "unknown"  # what people read for None


def _address_label(_: Memory, key: Key) -> str | None:
    high, low = key
    if high == IPV4_HIGH and low < 2**32:
        return socket.inet_ntoa(low.to_bytes(4))  # an export does this millions of times
    return str(address(high, low)) if high or low else None


def _prefix_label(memory: Memory, key: Key) -> str | None:
    first = _address_label(memory, key)
    return first and f"{first}/{NETWORKS.ipv6_length if ':' in first else NETWORKS.ipv4_length}"


def _asn_label(memory: Memory, key: Key) -> str | None:
    found = memory.database(ASNS).values[key[0]]
    return found and f"AS{found[0]} {found[1] or ''}".rstrip()


def _country_label(memory: Memory, key: Key) -> str | None:
    return memory.database(COUNTRIES).values[key[0]]


def _of_end(end: str, columns: str) -> list[Dimension]:
    """Return the dimensions of the source or of the target, whose columns begin with `columns`."""

    def halves(rows: ConversationChunk) -> tuple[np.ndarray, np.ndarray]:
        return rows[f"{columns}high"], rows[f"{columns}low"]

    def looked_up(kind: DatabaseKind) -> Callable[[Memory, ConversationChunk], tuple[np.ndarray]]:
        return lambda memory, rows: (memory.database(kind).numbers(*halves(rows)),)

    return [
        Dimension(end, lambda _, rows: halves(rows), _address_label, 2),
        Dimension(f"{end}-prefix", lambda _, rows: NETWORKS.cut(*halves(rows)), _prefix_label, 2),
        Dimension(f"{end}-asn", looked_up(ASNS), _asn_label, database=ASNS),
        Dimension(f"{end}-country", looked_up(COUNTRIES), _country_label, database=COUNTRIES),
    ]


def _exporter(_: Memory, rows: ConversationChunk) -> tuple[np.ndarray, np.ndarray]:
    return rows["exporter_high"], rows["exporter_low"]


def _interface_label(memory: Memory, key: Key) -> str | None:
    """Return the name of an interface, which is the one that `split` gives to its watch."""
    exporter = _address_label(memory, key[:2])
    return None if key[2] == NO_INTERFACE else f"{exporter}/if{key[2]}" if exporter else f"if{key[2]}"


def _watches(memory: Memory, rows: ConversationChunk) -> tuple[np.ndarray]:
    for notes in rows.stored.notes():
        memory.watch_names.update(notes.watches)
    return (rows["watches"],)


def _watch_label(memory: Memory, key: Key) -> str | None:
    return memory.watch.name if memory.watch else ", ".join(memory.watch_names.get(key[0], ())) or None


DIMENSIONS = {
    each.name: each
    for each in (
        *_of_end("source", ""),
        *_of_end("target", "to_"),
        Dimension(
            "service", lambda _, rows: (without_side(rows["service"]),), lambda _, key: service_name(key[0])
        ),
        Dimension("exporter", _exporter, _address_label, 2, unknown="local"),
        Dimension("interface", lambda m, rows: (*_exporter(m, rows), rows["ingress"]), _interface_label, 3),
        Dimension(
            "out-interface", lambda m, rows: (*_exporter(m, rows), rows["egress"]), _interface_label, 3
        ),
        Dimension("watch", _watches, _watch_label, unknown="unwatched"),
    )
}
SOURCE, TARGET, SERVICE, WATCH = (DIMENSIONS[name] for name in ("source", "target", "service", "watch"))
CONVERSATION = SOURCE, TARGET, SERVICE
GROUPS = {"conversation": CONVERSATION}  # names that stand for several dimensions
# Other words that users may try, and the dimension that is suggested for each.
OTHER_WORDS = {
    "port": "service", "protocol": "service", "destination": "target", "dst": "target", "src": "source",
    "asn": "source-asn", "as": "source-asn", "flow": "conversation", "router": "exporter",
    "ip": "source", "host": "source", "address": "source", "srcip": "source", "dstip": "target",
}  # fmt: skip


def dimensions_of(text: str, *others: str) -> tuple[Dimension, ...]:
    """Read a list such as "source,service". `others` are further words that the caller takes, each by itself."""
    found: list[Dimension] = []
    for name in plain_names(text).split(","):
        if name in others:
            raise UsageError(
                f"--by {name} cannot be combined; select instead, as in --by {name} --host 192.0.2.5"
            )
        if name not in GROUPS and name not in DIMENSIONS:
            known = [*GROUPS, *DIMENSIONS, *others]
            guess = OTHER_WORDS.get(name) or next(iter(get_close_matches(name, known, 1)), "source,service")
            raise UsageError(
                f"there is no dimension {name!r}; write --by {guess}, or choose among {', '.join(known)}"
            )
        found += GROUPS.get(name) or [DIMENSIONS[name]]
    return tuple(dict.fromkeys(found))


def plain_names(text: str) -> str:
    """Return typed names of dimensions in lower case, with hyphens and without spaces."""
    return "".join(text.lower().replace("_", "-").split())


def joined_label(labels: dict[str, str]) -> str:
    """Name a value of several dimensions, such as "192.0.2.5 to 198.51.100.9, tcp/873"."""
    if [*labels][:2] == [SOURCE.name, TARGET.name]:
        source, target, *rest = labels.values()
        return ", ".join([f"{source} to {target}", *rest])
    return ", ".join(labels.values())
