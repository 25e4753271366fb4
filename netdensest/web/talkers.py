"""Builds /api/talkers: the top sources, targets and services in each step of a range. The page adds them up."""

from typing import Any

import numpy as np

from netdensest.history.archive.talkers import DIMENSIONS, key_name
from netdensest.history.archive.view import ArchiveView
from netdensest.query.period import Period
from netdensest.query.ranges import steps_of
from netdensest.query.search import look_back_from
from netdensest.query.top import hour_rows
from netdensest.render.episode_text import lookback_phrase
from netdensest.settings.units import SECOND, parse_time

MAX_STEPS = 360
MAX_KEYS = 96  # of each dimension in a step
MAX_ROWS = 12_000  # of each dimension in all steps together, which bounds the size of a report
MIN_KEYS = 16  # in a step, however many steps there are
BUSIEST_HOURS = 5


def talkers(view: ArchiveView, span: tuple[int, int] | None, max_steps: int = MAX_STEPS) -> dict[str, Any]:
    """Returns the document for a range in nanoseconds, with its lookback, or else for all that is stored."""
    if not len(view.heads) or not len((period := Period.of(view, *(span or (view.first, view.now)))).blocks):
        return {"steps": [], "busiest_hours": [], "lookback": None, "looking_back": ""}
    steps, lookback = list(steps_of(period, max_steps)), span and look_back_from(view, period.blocks)
    max_keys = int(np.clip(MAX_ROWS * max_steps // MAX_STEPS // len(steps), MIN_KEYS, MAX_KEYS))
    return {
        "steps": [_step(step, max_keys) for step in steps],
        "busiest_hours": [
            [parse_time(row.key) / SECOND, row.packets_per_second, row.bits_per_second]
            for row in hour_rows(period, "packets")[:BUSIEST_HOURS]
        ],
        "lookback": lookback,
        "looking_back": lookback_phrase(lookback) if lookback else "",
    }


def _step(period: Period, max_keys: int) -> dict[str, Any]:
    """Returns totals and keys for each dimension, since targets and services may be recorded for less of the time."""
    step: dict[str, Any] = {"since": period.since / SECOND, "until": period.until / SECOND}
    recorded = period.with_talkers()
    for dimension in DIMENSIONS:
        part = period if dimension == "source" else recorded
        seconds, packets, octets = part.totals
        rows, max_unlisted = part.table(dimension).heaviest(max(packets, 1), octets or 0, max_keys)
        step[dimension] = {
            "seconds": round(seconds, 3) if packets else 0,
            "packets": packets,
            "bytes": octets,
            "max_unlisted": round(max_unlisted),
            "keys": {
                key_name(dimension, high, low): [round(n), round(size)]
                for high, low, n, size in rows.tolist()
            },
        }
    return step
