"""Picks each flow record's packets and bytes, in both directions, from whichever counters it has."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.batch import InputWarning
from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.roles import Role

# The counter types, which say what a record's counts cover.
DELTAS = 0  # the traffic since the flow's last record
TOTALS = 1  # the traffic since the flow began
FIREWALL = 2  # a connection's total so far, in a firewall's event that has only running totals
TEARDOWN = 3  # a connection's final total, when a firewall deletes it
UPDATE = 4  # the traffic since a firewall's last update, which its teardown will count again

FLOW_DELETED, FLOW_UPDATED = 2, 5  # values of firewallEvent
ASSUMED_PACKET_BYTES = 800  # for estimating packets where a record counts only bytes
ESTIMATED = InputWarning(
    "estimated_packets",
    f"some flow records count bytes but no packets, so these are estimated at {ASSUMED_PACKET_BYTES} bytes each; "
    "have the exporter send packet counts",
)

PACKETS, OCTETS, REVERSE_PACKETS, REVERSE_OCTETS = range(4)  # the columns of `Counters.counts`
# For each column: the delta, the delta after a middlebox, a connection's count, and the running total.
COUNTER_ROLES = (
    (Role.PACKETS, Role.POST_PACKETS, Role.INITIATOR_PACKETS, Role.TOTAL_PACKETS),
    (Role.OCTETS, Role.POST_OCTETS, Role.INITIATOR_OCTETS, Role.TOTAL_OCTETS),
    (Role.REVERSE_PACKETS, Role.REVERSE_POST_PACKETS, Role.RESPONDER_PACKETS, Role.REVERSE_TOTAL_PACKETS),
    (Role.REVERSE_OCTETS, Role.REVERSE_POST_OCTETS, Role.RESPONDER_OCTETS, Role.REVERSE_TOTAL_OCTETS),
)


class Counters(NamedTuple):
    """The packets and bytes of some flow records, before they are scaled by a sampling rate."""

    counts: np.ndarray  # float64: four columns, ABSENT where a record has none
    counter_type: np.ndarray  # one of the counter types for each record

    @classmethod
    def of(cls, values: Values) -> "Counters":
        """Choose each record's counters. A delta is preferred to a total, even if the delta is 0."""
        counts, counter_type = np.full((len(values), 4), float(ABSENT)), np.zeros(len(values), np.int8)
        # PACKETS comes last, so that it decides the counter type of a record that has it.
        for column, (delta, post, connection, total) in reversed(list(enumerate(COUNTER_ROLES))):
            if not values.has(delta, post, connection, total):
                continue
            count = (
                np.where(values[delta] > 0, values[delta], np.maximum(values[delta], values[post]))
                if values.has(post)
                else values[delta]
            )
            if values.has(connection, total):
                is_running = (count == ABSENT) & (np.maximum(values[connection], values[total]) != ABSENT)
                count = np.where(is_running, np.maximum(values[connection], values[total]), count)
                event = values[Role.FIREWALL_EVENT]
                running = np.where(
                    event == ABSENT,
                    np.where(values[total] != ABSENT, TOTALS, DELTAS),
                    np.where(
                        event == FLOW_DELETED,
                        TEARDOWN,
                        np.where(values[connection] != ABSENT, UPDATE, FIREWALL),
                    ),
                )
                found_type = np.where(is_running, running, DELTAS)
                counter_type = np.where(count == ABSENT, counter_type, found_type).astype(np.int8)
            counts[:, column] = count
        return cls(counts, counter_type)

    def estimate_packets(self) -> int:
        """Fill in missing packet counts from the byte counts, and return how many records needed that."""
        estimated = np.zeros(len(self.counts), bool)
        for packets, octets in ((PACKETS, OCTETS), (REVERSE_PACKETS, REVERSE_OCTETS)):
            lacking = (self.counts[:, packets] == ABSENT) & (self.counts[:, octets] != ABSENT)
            self.counts[lacking, packets] = np.ceil(self.counts[lacking, octets] / ASSUMED_PACKET_BYTES)
            estimated |= lacking
        return int(estimated.sum())
