"""Reads when each record's flow began by its exporter's clock, and how long it lasted.

That clock need not be correct, because only differences of these times are used.
"""

import numpy as np

from netdensest.capture.flows.fields import ABSENT, Values
from netdensest.capture.flows.roles import Role

# Rows of start, end, seconds per unit, and the modulus at which the values wrap. Later rows override earlier ones.
CLOCKS = [
    (Role.START_UPTIME, Role.END_UPTIME, 1e-3, 2**32),
    (Role.START_MILLISECONDS, Role.EVENT_MILLISECONDS, 1e-3, 2**63),  # a firewall's
    (Role.START_SECONDS, Role.END_SECONDS, 1.0, 2**32),
    (Role.START_NTP, Role.END_NTP, 2.0**-32, 2**63),
    (Role.START_MILLISECONDS, Role.END_MILLISECONDS, 1e-3, 2**63),
]
DURATIONS = (Role.DURATION_MILLISECONDS, 1e-3), (Role.DURATION_MICROSECONDS, 1e-6)


def starts_and_durations(values: Values, arrival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's start and duration, in seconds.

    An unknown start is NaN, an unknown duration is 0, and a flow that ends before it starts has a negative
    duration.
    """
    starts, seconds = np.full(len(values), np.nan), np.zeros(len(values))
    for role, unit in DURATIONS:
        if values.has(role):
            seconds = np.where(values[role] > 0, values[role] * unit, seconds)
    if values.has(Role.START_AGO):  # microseconds before the export
        ago, is_given = values[Role.START_AGO] * 1e-6, values[Role.START_AGO] != ABSENT
        starts = np.where(is_given, arrival - ago, starts)
        is_given &= (values[Role.END_AGO] != ABSENT) | (seconds == 0)
        seconds = np.where(is_given, ago - values[Role.END_AGO].clip(0) * 1e-6, seconds)
    for start, end, unit, modulus in CLOCKS:
        if values.has(start):
            has_start = values[start] > (ABSENT if start == Role.START_UPTIME else 0)
            starts = np.where(has_start, values[start] * unit, starts)
        if values.has(start) and values.has(end):
            elapsed = (values[end] - values[start]) & (modulus - 1)
            is_given = has_start & (values[end] > 0)
            seconds = np.where(is_given, np.where(elapsed < modulus // 2, elapsed * unit, -1), seconds)
    return starts, seconds
