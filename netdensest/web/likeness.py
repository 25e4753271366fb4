"""Time against time: the distance between every two stretches of the memory."""

import base64
from typing import Any

import numpy as np

from netdensest.history.memory.memory import Memory
from netdensest.history.memory.summary import RESOLUTION, Summary, name_of
from netdensest.history.memory.survey import Survey
from netdensest.history.memory.tier import Entry, Head, Tier
from netdensest.settings.units import SECOND
from netdensest.windows.counts import largest
from netdensest.windows.prefixes import Grouping

MOST_CELLS = 192  # a side
HOURS = 1, 2, 3, 4, 6, 8, 12, 24, 48, 168
MINUTES = 1, 2, 5, 10, 20, 30, *(60 * hours for hours in HOURS)  # so that days make stripes
MOSTLY_GAPS = 0.1  # if no more of the cells would be filled, the empty ones are left out
MOST_ENTRIES = 8 * RESOLUTION  # behind a cell; of a busy link's blocks, only some are read
TOP = 32
EMPTY, FARTHEST = 255, 250  # as bytes


def likeness(memory: Memory) -> dict[str, Any]:
    with memory.lock:
        survey = Survey(memory)
        heads = survey.heads[: survey.present]
        heads_since = survey.now - memory.settings.remember if len(heads) else 0
        blocks = np.flatnonzero(heads["end"] > heads_since)
        if len(blocks) < 2:
            return {"starts": [], "seconds": 0, "cells": [], "distances": ""}
        middles = (heads["start"] // 2 + heads["end"] // 2)[blocks]
        width, numbers = _cells(middles, memory.tiers[heads["tier"].max()].width)
        cells = [_read(survey, blocks[middles // width == number]) for number in numbers]
    sums = [Summary.mixed(parts, packets) if parts else None for parts, packets in cells]
    grouping = Grouping(memory.settings.prefix_v4, memory.settings.prefix_v6)
    return {
        "starts": (numbers * (width / SECOND)).tolist(),
        "seconds": width / SECOND,
        "cells": [summary and _top(summary, grouping) for summary in sums],
        "distances": base64.b64encode(_distances(sums).tobytes()).decode(),
    }


def _cells(middles: np.ndarray, least: int) -> tuple[int, np.ndarray]:
    """Their width, and their numbers from the epoch."""
    widths = [least, *(minutes * 60 * SECOND for minutes in MINUTES if minutes * 60 * SECOND > least)]
    width = next((w for w in widths if middles[-1] // w - middles[0] // w < MOST_CELLS), widths[-1])
    last = middles[-1] // width
    numbers = np.arange(max(middles[0] // width, last - MOST_CELLS + 1), last + 1)
    if len(np.unique(middles // width)) > MOSTLY_GAPS * len(numbers):
        return width, numbers
    width = next((w for w in widths if len(np.unique(middles // w)) <= MOST_CELLS), widths[-1])
    return width, np.unique(middles // width)[-MOST_CELLS:]


def _read(survey: Survey, blocks: np.ndarray) -> tuple[list[Summary], list[int]]:
    if len(blocks):
        step = len(survey.summaries(blocks[:1])[0].keys) * len(blocks) // MOST_ENTRIES + 1
        blocks = blocks[step // 2 % len(blocks) :: step]
    return survey.summaries(blocks), survey.heads["packets"][blocks].tolist()


def _top(summary: Summary, grouping: Grouping) -> dict[str, float]:
    busiest = np.sort(largest(summary.counts, TOP))
    top = Summary(summary.keys[busiest], summary.counts[busiest], summary.names)
    scale = RESOLUTION**2
    sources, part = top.sources(scale), float(summary.shares[busiest].sum())
    return {
        name_of(sources, i, grouping): round(count / scale * part, 4)
        for i, count in enumerate(sources.counts.tolist())
    }


def _distances(sums: list[Summary | None]) -> np.ndarray:
    table, tier = np.full((len(sums), len(sums)), EMPTY, np.uint8), Tier(1)
    filled = [cell for cell, summary in enumerate(sums) if summary]
    for row, summary in enumerate(filter(None, sums)):
        head, small = np.zeros((), Head), summary.reduced()
        head["end"] = head["serial"] = row + 2
        tier.add(Entry.of(head, small))
        distances = (tier.distances(np.arange(row + 1), small) * FARTHEST).round()
        table[filled[row], filled[: row + 1]] = table[filled[: row + 1], filled[row]] = distances
    return table
