"""Builds /api/talkers: the top sources, targets and services in each step of a range, and what stands out in it."""

from dataclasses import replace

import numpy as np
from msgspec import Struct

from netdensest.history.archive.conversation_filter import EVERYTHING
from netdensest.query.breakdown import breakdown
from netdensest.query.dimensions import SOURCE
from netdensest.query.earlier_blocks import TABLES, earlier_sums
from netdensest.query.explain import Explanation, explain_range
from netdensest.query.memory import Memory
from netdensest.query.period import Period
from netdensest.query.ranges import steps_of
from netdensest.query.sums import BYTES, PACKETS, Sums
from netdensest.query.top import hour_rows
from netdensest.records import Lookback
from netdensest.render.explanation import ExplanationWords, explanation_words, likeness_phrase
from netdensest.settings.units import SECOND, parse_time
from netdensest.web.parameters import SpanParameters
from netdensest.web.scope import Scope

MAX_STEPS = 360
MAX_KEYS = 96  # of each dimension in a step
MAX_ROWS = 12_000  # of each dimension in all steps together, which bounds the size of a report
MIN_KEYS = 16  # in a step, however many steps there are
KEPT_KEYS_PER_KEY = 8  # in each chunk of a step, for each that the step lists
BUSIEST_HOURS = 5


class KeyTable(Struct):
    """The heaviest keys of one dimension in a step. Targets and services may be recorded for less of its time."""

    seconds: float
    packets: float
    bytes: float | None
    max_unlisted: int  # packets
    keys: dict[str, list[int]]  # the packets and the bytes of each


class TalkerStep(Struct):
    """One step of time, whose ends are in seconds since the epoch."""

    since: float
    until: float
    source: KeyTable
    target: KeyTable
    service: KeyTable


class WordedExplanation(Struct):
    """The answer of `explain`, and the words in which the command prints it."""

    answer: Explanation
    words: ExplanationWords

    @classmethod
    def of(cls, answer: Explanation) -> "WordedExplanation":
        return cls(answer, explanation_words(answer))


Hour = tuple[float, float | None, float | None]  # its start, and its packets and bits a second


class Talkers(Struct):
    """The document /api/talkers."""

    steps: list[TalkerStep] = []
    busiest_hours: list[Hour] = []
    explanations: list[WordedExplanation] = []
    lookback: Lookback | None = None  # of the first explanation
    looking_back: str = ""

    def add_explanations(self, memory: Memory, spans: list[tuple[int, int]]) -> None:
        answers = [explain_range(memory, *span) for span in spans if len(memory.view.heads)]
        self.explanations = list(map(WordedExplanation.of, answers))
        if answers:
            self.lookback, self.looking_back = _lookback(answers[0]), likeness_phrase(answers[0].most_like)


def get_talkers(scope: Scope, asked: SpanParameters) -> Talkers:
    span, memory = asked.span, scope.memory(scope.judged_watch(asked.watch))
    found = talkers(memory, span)
    found.add_explanations(memory, [span] if span else [])
    return found


def talkers(memory: Memory, span: tuple[int, int] | None, max_steps: int = MAX_STEPS) -> Talkers:
    """Returns the document for a range in nanoseconds, or else for all that is stored."""
    view, unnamed = memory.view, replace(memory, selections=(), patterns=())
    if not len(view.heads) or not len((period := Period.of(view, *(span or (view.first, view.now)))).blocks):
        return Talkers()
    steps = list(steps_of(period, max_steps))
    max_keys = int(np.clip(MAX_ROWS * max_steps // MAX_STEPS // len(steps), MIN_KEYS, MAX_KEYS))
    return Talkers([_step(unnamed, step, max_keys) for step in steps], hours(memory, period)[:BUSIEST_HOURS])


def hours(memory: Memory, period: Period) -> list[Hour]:
    """Returns each hour of a period that has traffic, the one with the most packets first."""
    rows = hour_rows(breakdown(memory, period, (), "packets", EVERYTHING), "packets")
    return [(parse_time(row.key) / SECOND, row.packets_per_second, row.bits_per_second) for row in rows]


def _lookback(answer: Explanation) -> Lookback | None:
    """Returns the nearest of the similar stretches that came before the range."""
    for each in answer.most_like:
        if (age := parse_time(answer.since) - (start := parse_time(each.since))) > 0:
            return Lookback(
                "1m", each.since, (parse_time(each.until) - start) / SECOND, age / SECOND, each.distance, True
            )
    return None


def _step(memory: Memory, period: Period, max_keys: int) -> TalkerStep:
    tables = []
    recorded, kept = period.only_with("counted_packets"), KEPT_KEYS_PER_KEY * max_keys
    chunks = list(
        memory.scan(period.blocks, lambda rows: [Sums.of(memory, rows, (each,), kept) for each in TABLES])
    )
    for index, dimension in enumerate(TABLES):
        seconds, packets, octets = (period if dimension == SOURCE else recorded).totals
        parts = [*(each[index] for each in chunks), *earlier_sums(memory.view, period.blocks, dimension)]
        sums = Sums.added((dimension,), parts)
        ranked = np.argsort(
            -np.maximum(sums.counts[:, PACKETS] / max(packets, 1), sums.counts[:, BYTES] / (octets or np.inf))
        )
        unlisted = max(sums.counts[ranked[max_keys:], PACKETS].max(initial=0), sums.unsampled[PACKETS])
        keys = {
            sums.labels(memory, row)[dimension.name]: [
                round(sums.counts[row, each]) for each in (PACKETS, BYTES)
            ]
            for row in ranked[:max_keys].tolist()
        }
        max_unlisted = round(unlisted + sums.dropped[PACKETS])
        tables.append(KeyTable(round(seconds, 3) if packets else 0, packets, octets, max_unlisted, keys))
    return TalkerStep(period.since / SECOND, period.until / SECOND, *tables)
