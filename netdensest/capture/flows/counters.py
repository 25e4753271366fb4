"""A record's packets and bytes in each direction, from whichever of the many counters it has."""

from typing import NamedTuple

import numpy as np

from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.roles import Role

DELTAS, TOTALS, FIREWALL, TEARDOWN = range(
    4
)  # how a record counts; the last two are totals of one connection
DELETED = 2  # a firewall's event
USUAL_PACKET = 800  # bytes
PACKETS, OCTETS, REVERSE_PACKETS, REVERSE_OCTETS = range(4)
CHOICES = (  # a delta, the same after a middlebox, a connection's count, and a running total
    (Role.PACKETS, Role.POST_PACKETS, Role.INITIATOR_PACKETS, Role.TOTAL_PACKETS),
    (Role.OCTETS, Role.POST_OCTETS, Role.INITIATOR_OCTETS, Role.TOTAL_OCTETS),
    (Role.REVERSE_PACKETS, Role.REVERSE_POST_PACKETS, Role.RESPONDER_PACKETS, Role.REVERSE_TOTAL_PACKETS),
    (Role.REVERSE_OCTETS, Role.REVERSE_POST_OCTETS, Role.RESPONDER_OCTETS, Role.REVERSE_TOTAL_OCTETS),
)


class Counters(NamedTuple):
    counts: np.ndarray  # float64: four columns, ABSENT where a record has none
    manner: np.ndarray

    @classmethod
    def of(cls, values: Values) -> "Counters":
        """A delta of 0 is 0, though a total stands beside it."""
        counts, manner = np.full((len(values), 4), float(ABSENT)), np.zeros(len(values), np.int8)
        for column, (delta, post, connection, total) in reversed(list(enumerate(CHOICES))):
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
                    event == ABSENT, TOTALS * (values[total] != ABSENT), FIREWALL + (event == DELETED)
                )
                manner = np.where(count == ABSENT, manner, running * is_running).astype(np.int8)
            counts[:, column] = count
        return cls(counts, manner)

    def estimate_packets(self) -> int:
        """From bytes, where there is nothing better. Returns for how many records."""
        estimated = np.zeros(len(self.counts), bool)
        for packets, octets in ((PACKETS, OCTETS), (REVERSE_PACKETS, REVERSE_OCTETS)):
            lacking = (self.counts[:, packets] == ABSENT) & (self.counts[:, octets] != ABSENT)
            self.counts[lacking, packets] = np.ceil(self.counts[lacking, octets] / USUAL_PACKET)
            estimated |= lacking
        return int(estimated.sum())
