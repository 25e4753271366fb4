"""What a flow record's TCP flags say about its packets."""

import numpy as np
import pytest

from netdensest.capture.batch import IPV4
from netdensest.capture.headers import TCP, UNKNOWN, Header
from netdensest.capture.protocols import ACK, PSH, RST, SYN
from netdensest.capture.tcp_flags import RecordFlags, with_syns_apart

CLIENT, SERVER = (50_000, 443), (443, 50_000)


def record(flags, packets, size, ports=CLIENT):
    row = np.zeros(1, Header)
    row["high"], row["protocol"], row["flags"], row["size"] = IPV4, TCP, flags, size
    row["packets"] = row["samples"] = row["record_packets"] = row["priority"] = packets
    row["source_port"], row["destination_port"] = ports
    return row


def packets_by_flags(rows, interpreter=None):
    (interpreter or RecordFlags()).interpret(rows)
    parts = with_syns_apart(rows)
    assert parts["packets"] @ parts["size"] == pytest.approx(rows["packets"] @ rows["size"])
    return {int(row["flags"]): round(row["packets"]) for row in parts}


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ((SYN, 1, 60), {SYN: 1}),
        ((SYN, 5000, 60), {SYN: 5000}),
        ((SYN, 25, 194), {SYN: 1, UNKNOWN: 24}),
        ((SYN | ACK | PSH, 25, 194), {SYN: 1, UNKNOWN: 24}),
        ((SYN | ACK, 25, 52), {SYN: 1, UNKNOWN: 24}),
        ((SYN | ACK, 25, 1200, SERVER), {SYN | ACK: 1, UNKNOWN: 24}),
        ((SYN | ACK, 5, 60, SERVER), {SYN | ACK: 5}),
        ((RST | ACK, 3, 40, SERVER), {RST | ACK: 3}),
        ((ACK | PSH | RST, 900, 1400), {UNKNOWN: 900}),
        ((ACK, 900, 52), {ACK: 900}),
    ],
)
def test_a_record_is_all_syns_only_if_its_count_and_size_allow(row, expected):
    assert packets_by_flags(record(*row)) == expected


def test_acknowledgements_are_no_syns_where_only_first_flags_are_exported():
    interpreter = RecordFlags()
    packets_by_flags(record(SYN, 25, 194), interpreter)
    assert packets_by_flags(record(SYN, 5000, 52), interpreter) == {SYN: 1, UNKNOWN: 4999}
    assert packets_by_flags(record(SYN, 3, 60), interpreter) == {SYN: 3}
