"""Works out which counters an exporter sent, from the two pairs in which nfcapd stores them all.

nfcapd puts deltas, running totals and a firewall's counts of the initiator in its "in" pair. In its "out" pair it
puts the counts of a biflow's other direction, but also the post counts, which are the same packets after the router.
It stores a counter that the exporter did not send as 0.
"""

from collections import Counter
from typing import Any

import numpy as np

from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.roles import Role

# The roles that hold the "in" pair and the "out" pair.
STORED = Role.PACKETS, Role.OCTETS, Role.REVERSE_PACKETS, Role.REVERSE_OCTETS
CONNECTION = Role.INITIATOR_PACKETS, Role.INITIATOR_OCTETS, Role.RESPONDER_PACKETS, Role.RESPONDER_OCTETS
# An exporter sends biflows if the "out" pair differs from the "in" pair in this share of the records that have one.
MIN_BIFLOW_SHARE = 0.1


def restore_counters(values: Values, exporter: np.ndarray, memory: Counter[Any]) -> None:
    """Move the counts from the `STORED` roles to those that a live export would have.

    `exporter` tells the records' exporters apart, and `memory` keeps what earlier records of the file have shown.
    """
    counts = np.array([values[role] for role in STORED])
    packets, octets, out_packets, out_octets = counts
    has_out = np.maximum(out_packets, out_octets) > 0
    is_event = values[Role.FIREWALL_EVENT] != ABSENT
    is_connection = is_event & (out_octets != ABSENT)
    has_no_counter = (
        (is_event | (values[Role.NAT_EVENT] != ABSENT)) & ~is_connection & (counts.max(axis=0) <= 0)
    )
    for packet_counts, octet_counts in ((packets, octets), (out_packets, out_octets)):
        packet_counts[(packet_counts == 0) & (octet_counts > 0)] = ABSENT
    counts[:, has_no_counter] = ABSENT

    if (is_undecided := has_out & ~is_event).any():
        has_in = np.maximum(packets, octets) > 0
        differs = has_in & ((packets != out_packets) | (octets != out_octets))
        is_post = is_undecided.copy()
        is_post[is_undecided] = ~_sends_biflows(exporter[is_undecided], differs[is_undecided], memory)
        counts[:2] = np.where(is_post & ~has_in, counts[2:], counts[:2])
        counts[2:, is_post] = ABSENT
    if is_event.any():
        for role, column in zip(CONNECTION, counts, strict=True):
            values[role] = np.where(is_connection, column, ABSENT)
        # An older ASA counts only a connection's bytes.
        is_total = is_event & ~is_connection & (packets == ABSENT)
        values[Role.TOTAL_OCTETS] = np.where(is_total, octets, ABSENT)
        counts[:, is_connection | is_total] = ABSENT
    values.columns.update(zip(STORED, counts, strict=True))


def _sends_biflows(exporter: np.ndarray, differs: np.ndarray, memory: Counter[Any]) -> np.ndarray:
    """Return for each record whether its exporter's two pairs differ too often to count the same packets."""
    distinct, which = np.unique(exporter, return_inverse=True)
    verdicts = []
    for key, seen, different in zip(
        distinct.tolist(), np.bincount(which), np.bincount(which, differs), strict=True
    ):
        memory["seen", key] += seen
        memory["different", key] += different
        verdicts.append(memory["different", key] >= MIN_BIFLOW_SHARE * memory["seen", key])
    return np.array(verdicts)[which]
