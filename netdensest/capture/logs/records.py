"""The form that the records of every flow log take."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from netdensest.capture.batch import InputWarning

FlowRecord = np.dtype(
    [
        ("start", "i8"),  # nanoseconds since the epoch, as is the next
        ("end", "i8"),
        ("high", "u8"),  # the source, as in a batch
        ("low", "u8"),
        ("to_high", "u8"),
        ("to_low", "u8"),
        ("exporter_high", "u8"),
        ("exporter_low", "u8"),
        ("packets", "i8"),
        ("bytes", "i8"),
        ("rate", "u4"),  # the packets that each observed one stands for
        ("ingress", "u4"),
        ("egress", "u4"),
        ("source_port", "i4"),
        ("destination_port", "i4"),
        ("protocol", "i2"),
        ("flags", "i2"),
        ("vlan", "u2"),
        ("is_outgoing", "u2"),
    ]
)
"""One direction of a flow."""

NO_RECORDS = np.empty(0, FlowRecord)
_OPAQUE = np.dtype(
    (np.void, FlowRecord.itemsize)
)  # rows as plain bytes, which numpy copies faster than fields


def take_records(records: np.ndarray, which: np.ndarray) -> np.ndarray:
    return records.view(_OPAQUE)[which].view(FlowRecord)


def join_records(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.view(_OPAQUE) for part in (NO_RECORDS, *parts)]).view(FlowRecord)


@dataclass
class Parsed:
    """The records of a part of a file, and what became of its other rows."""

    records: np.ndarray = field(default_factory=lambda: NO_RECORDS)
    skipped: Counter[str] = field(default_factory=Counter)  # rows, by reason
    warnings: Counter[InputWarning] = field(default_factory=Counter)
