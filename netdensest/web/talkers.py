"""Builds /api/talkers: the top sources, targets and services in each step of a range, and what stands out in it."""

from dataclasses import replace
from typing import Any

import numpy as np

from netdensest.history.archive.conversation_filter import EVERYTHING
from netdensest.query.breakdown import breakdown
from netdensest.query.earlier_blocks import TABLES, earlier_sums
from netdensest.query.explain import Explanation, explain_range
from netdensest.query.memory import Memory
from netdensest.query.period import Period
from netdensest.query.ranges import steps_of
from netdensest.query.sums import BYTES, PACKETS, Sums
from netdensest.query.top import hour_rows
from netdensest.records import Lookback
from netdensest.render.explanation import explanation_words, likeness_phrase
from netdensest.settings.units import SECOND, parse_time

MAX_STEPS = 360
MAX_KEYS = 96  # of each dimension in a step
MAX_ROWS = 12_000  # of each dimension in all steps together, which bounds the size of a report
MIN_KEYS = 16  # in a step, however many steps there are
KEPT_KEYS_PER_KEY = 8  # in each chunk of a step, for each that the step lists
BUSIEST_HOURS = 5


def talkers(memory: Memory, span: tuple[int, int] | None, max_steps: int = MAX_STEPS) -> dict[str, Any]:
    """Returns the document for a range in nanoseconds, or else for all that is stored."""
    view, unnamed = memory.view, replace(memory, selections=(), patterns=())
    if not len(view.heads) or not len((period := Period.of(view, *(span or (view.first, view.now)))).blocks):
        return {"steps": [], "busiest_hours": []}
    steps = list(steps_of(period, max_steps))
    max_keys = int(np.clip(MAX_ROWS * max_steps // MAX_STEPS // len(steps), MIN_KEYS, MAX_KEYS))
    return {
        "steps": [_step(unnamed, step, max_keys) for step in steps],
        "busiest_hours": [
            [parse_time(row.key) / SECOND, row.packets_per_second, row.bits_per_second]
            for row in hour_rows(breakdown(memory, period, (), "packets", EVERYTHING), "packets")[
                :BUSIEST_HOURS
            ]
        ],
    }


def explanations(memory: Memory, spans: list[tuple[int, int]]) -> dict[str, Any]:
    """Returns the fields that say what stands out in these ranges. `lookback` is that of the first."""
    answers = [explain_range(memory, *span) for span in spans if len(memory.view.heads)]
    return {
        "explanations": [{"answer": answer, "words": explanation_words(answer)} for answer in answers],
        "lookback": _lookback(answers[0]) if answers else None,
        "looking_back": likeness_phrase(answers[0].most_like) if answers else "",
    }


def _lookback(answer: Explanation) -> Lookback | None:
    """Returns the nearest of the similar stretches that came before the range."""
    for each in answer.most_like:
        if (age := parse_time(answer.since) - (start := parse_time(each.since))) > 0:
            return Lookback(
                "1m", each.since, (parse_time(each.until) - start) / SECOND, age / SECOND, each.distance, True
            )
    return None


def _step(memory: Memory, period: Period, max_keys: int) -> dict[str, Any]:
    """Returns totals and keys for each dimension, since targets and services may be recorded for less of the time."""
    step: dict[str, Any] = {"since": period.since / SECOND, "until": period.until / SECOND}
    recorded, kept = period.only_with("counted_packets"), KEPT_KEYS_PER_KEY * max_keys
    chunks = list(
        memory.scan(period.blocks, lambda rows: [Sums.of(memory, rows, (each,), kept) for each in TABLES])
    )
    for index, dimension in enumerate(TABLES):
        seconds, packets, octets = (recorded if index else period).totals
        parts = [*(each[index] for each in chunks), *earlier_sums(memory.view, period.blocks, dimension)]
        sums = Sums.added((dimension,), parts)
        ranked = np.argsort(
            -np.maximum(sums.counts[:, PACKETS] / max(packets, 1), sums.counts[:, BYTES] / (octets or np.inf))
        )
        unlisted = max(sums.counts[ranked[max_keys:], PACKETS].max(initial=0), sums.unsampled[PACKETS])
        step[dimension.name] = {
            "seconds": round(seconds, 3) if packets else 0,
            "packets": packets,
            "bytes": octets,
            "max_unlisted": round(unlisted + sums.dropped[PACKETS]),
            "keys": {
                sums.labels(memory, row)[dimension.name]: [
                    round(sums.counts[row, each]) for each in (PACKETS, BYTES)
                ]
                for row in ranked[:max_keys].tolist()
            },
        }
    return step
