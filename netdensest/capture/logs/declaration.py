"""The form in which a format of flow logs is declared."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from netdensest.capture.batch import InputWarning
from netdensest.capture.flows.fields import Values
from netdensest.capture.flows.records import Halves
from netdensest.capture.flows.roles import Role

LogField = Role | str
NESTING = "/"  # between the names of a JSON object and of its member
MESSAGE = "message"  # the column or member in which CloudWatch and Firehose put a whole row
# Every log needs one field of each of these kinds.
NEEDED: dict[str, tuple[LogField, ...]] = {
    "source address": ("source",),
    "time": ("start", "end", "received"),
    "count of packets or bytes": (Role.PACKETS, Role.OCTETS, "total_packets", "payload_bytes"),
}


def plain_name(name: str) -> str:
    """Return a field's name without case and punctuation, so that ${pkt-srcaddr} and PktSrcAddr are the same."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


class Rows(Protocol):
    """Some rows of a flow log, as the rules of their format see them. Every array has one entry per row."""

    values: Values  # the rules may change these, and the next two
    start: np.ndarray  # nanoseconds since the epoch, or 0
    end: np.ndarray
    source: Halves
    exporter: Halves
    warnings: Counter[InputWarning]
    memory: Counter[Any]  # for what the rules keep as long as the file lasts

    def count(self, field: LogField) -> np.ndarray:
        """Return a field's whole numbers, with ABSENT where a row has none."""

    def mapped(self, field: LogField, function: Callable[[str], int]) -> np.ndarray:
        """Apply a function to a field with few distinct values. Where the field is unset, it is given ""."""

    def where(self, field: LogField, holds: Callable[[str], bool]) -> np.ndarray:
        """Return a mask of the rows for whose text, in lower case, something holds."""

    def matches(self, field: LogField, pattern: str) -> np.ndarray: ...

    def is_unset(self, field: LogField) -> np.ndarray: ...

    def leave_out(self, outcome: str, which: np.ndarray) -> None:
        """Count these rows under one of `records.OUTCOMES`, unless they are left out already."""

    def set_not_ip(self, which: np.ndarray) -> None:
        """Note that these rows count packets that are not IP."""

    def keep_empty(self, which: np.ndarray) -> None:
        """Pass these rows to the interpreter even if they have no packets."""


@dataclass(frozen=True, eq=False)
class LogFormat:
    """What one tool calls the fields of its flow records, and what else there is to know about them.

    A field is a `Role` of NetFlow and IPFIX, or one of these:

    - "source", "target" and "exporter" are addresses.
    - "start", "end" and "received" are dates, or numbers of seconds or of finer units. "duration" is in seconds.
    - "observer" tells apart the places in a cloud that may each log the same flow.
    - Any other name is for the format's `rules` alone.
    """

    name: str
    # Each field's names, separated by spaces. If a row has several, the first that is set counts. JSON must spell a
    # name exactly so, and a table's header may differ in case and punctuation.
    fields: Mapping[LogField, str]
    rules: Callable[[Rows], None] | None = None  # corrects what the names alone would get wrong
    # For a log without a header: the header that fits the rows which match each pattern.
    headerless: Mapping[str, str] = field(default_factory=dict)
    embedded: str = ""  # a pattern whose group is such a row inside nested JSON
    mark: str = ""  # a pattern that shows the format in JSON whose first objects are not flows
    writes_dates: bool = False  # its times are not numbers, unless a spreadsheet has made them so
    is_scaled: bool = False  # its counts may have been multiplied by a sampling rate that it does not state
    cure: str = ""  # for a log that lacks a needed field

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(" ".join(self.fields.values()).split())

    @cached_property
    def plain_names(self) -> dict[LogField, list[str]]:
        return {key: [*dict.fromkeys(map(plain_name, names.split()))] for key, names in self.fields.items()}

    def fields_among(self, names: set[str], *, is_json: bool = False) -> set[LogField]:
        """Return the fields that have any of these plain names. In JSON, only a name's last part is compared."""
        if is_json:
            return {
                key
                for key, own in self.fields.items()
                if any(plain_name(name.rpartition(NESTING)[2]) in names for name in own.split())
            }
        return {key for key, own in self.plain_names.items() if not names.isdisjoint(own)}
