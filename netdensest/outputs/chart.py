"""The timeline, drawn with characters."""

import math
from collections.abc import Container, Sequence
from itertools import groupby

from rich.text import Text

from netdensest.outputs.text import date_and_time, time_of_day
from netdensest.outputs.timeline import Point

MARGIN = 7


def bars(values: Sequence[float | None], top: float, height: int, ascii_only: bool) -> list[str]:
    """Lines from the top down. A value of 0 still shows; a missing one is blank."""
    glyphs = " ..::++##" if ascii_only else " ▁▂▃▄▅▆▇█"
    eighths = [0 if value is None else max(1, round(value / top * height * 8)) for value in values]
    return [
        "".join(glyphs[min(max(e - 8 * line, 0), 8)] for e in eighths) for line in reversed(range(height))
    ]


def chart(columns: Sequence[Point], majors: Container[int], ascii_only: bool) -> Text:
    text = Text(no_wrap=True, overflow="crop")

    def major(point: Point) -> int | None:
        return next((number for number in point.episodes if number in majors), None)

    def panel(title: str, values: Sequence[float | None], top: float, label: str, height: int) -> None:
        text.append(title + "\n", "bold")
        for number, line in enumerate(bars(values, top, height, ascii_only)):
            scale = label if number == 0 else "0" if number == height - 1 else ""
            text.append(f"{scale:>{MARGIN - 1}} ", "dim")
            for glyph, point in zip(line, columns, strict=True):
                text.append(glyph, "red" if major(point) else "yellow" if point.episodes else "cyan")
            text.append("\n")

    top = max(math.ceil(max(point.distance or 0 for point in columns) * 10), 1) / 10
    panel("Distance to the nearest past window", [point.distance for point in columns], top, f"{top:.1f}", 6)
    peak = max(point.peak_rate for point in columns)
    panel("Packets a second", [point.peak_rate for point in columns], peak, _short(peak), 2)
    if any(map(major, columns)):
        runs = [(str(number or ""), len(list(run))) for number, run in groupby(map(major, columns))]
        marks = "".join(
            (label * (len(label) <= size)).center(size, "=" if label else " ") for label, size in runs
        )
        text.append(" " * MARGIN + marks.rstrip() + "\n", "red")
    spans_days = columns[0].first.time[:10] != columns[-1].last.time[:10]
    labelled = (point.first.time for point in columns[: max(1, len(columns) - 10) : 16])
    times = [date_and_time(time)[5:16] if spans_days else time_of_day(time) for time in labelled]
    text.append(" " * MARGIN + "".join(f"{time:<16}" for time in times).rstrip(), "dim")
    return text


def _short(number: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if number >= size * 0.9995:
            return f"{number / size:.3g}{suffix}"
    return f"{number:.3g}"
