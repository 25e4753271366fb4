"""The distance between two subjects, and who gained and lost from the first to the second."""

from typing import Any

import numpy as np
from rich.console import Console

from netdensest.history.memory.summary import Summary, name_of
from netdensest.outputs.episode_tables import plain_table
from netdensest.search.subject import Subject
from netdensest.windows.counts import SourceCounts, largest
from netdensest.windows.prefixes import Grouping

TOP = 10
SHARES = 2**40  # whole numbers for a summary's shares


def compare(a: Subject, b: Subject, grouping: Grouping) -> dict[str, Any]:
    """Exact, unless one of them is remembered."""
    first, second = a.sources, b.sources
    if is_estimate := bool(a.remembered or b.remembered):
        names = np.concatenate([a.summary.names, b.summary.names])
        first, second = (Summary(s.keys, s.counts, names).sources(SHARES) for s in (a.summary, b.summary))
    everyone = SourceCounts.sum([first, second])
    before, after = first.shares_of(everyone.keys), second.shares_of(everyone.keys)

    def name(i: int) -> str:
        return name_of(everyone, i, grouping) if is_estimate else grouping.name(everyone.address(i))

    def changes(gains: np.ndarray) -> list[dict[str, Any]]:
        return [
            {"source": name(i), "a": round(before.item(i), 6), "b": round(after.item(i), 6)}
            for i in largest(gains, TOP)
            if gains[i] > 1e-6
        ]

    distance = round(float(np.abs(after - before).sum() / 2), 4 if is_estimate else 6)
    return {
        "a": a.label,
        "b": b.label,
        "distance": distance,
        "exact": not is_estimate,
        "gained": changes(after - before),
        "lost": changes(before - after),
    }


def print_comparison(console: Console, answer: dict[str, Any]) -> None:
    console.print(f"A is {answer['a']}.\nB is {answer['b']}.\n")
    console.print(
        f"The distance is {answer['distance']:.2f}: 0 is the same mix of sources, 1 is no source in common."
    )
    for title, changes in ("Gained in B", answer["gained"]), ("Lost in B", answer["lost"]):
        table = plain_table(title, ">Share of A", ">Share of B")
        for change in changes:
            table.add_row(change["source"], f"{change['a']:.2%}", f"{change['b']:.2%}")
        if changes:
            console.print("", table)
