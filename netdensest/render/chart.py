"""Draws a timeline as a bar chart of characters, for the terminal."""

import math
from collections.abc import Container, Sequence
from itertools import groupby

from rich.text import Text

from netdensest.render.text import compact
from netdensest.render.timeline import Point
from netdensest.settings.time_words import date_and_time, date_of, time_of_day

MARGIN = 7  # characters to the left of the bars, for the scale
TIME_LABEL_SPACING = 16  # characters from one label of the time axis to the next
MIN_LABEL_COLUMNS = 10  # no label starts this near the right edge, where it would be cropped


def bars(values: Sequence[float | None], top: float, height: int, ascii_only: bool) -> list[str]:
    """Returns the `height` lines of a bar chart, the top one first; a value of `top` fills its column.

    A value of 0 still shows a sliver, and a missing value is blank.
    """
    glyphs = " ..::++##" if ascii_only else " ▁▂▃▄▅▆▇█"
    eighths = [0 if value is None else max(1, round(value / top * height * 8)) for value in values]
    return [
        "".join(glyphs[min(max(e - 8 * line, 0), 8)] for e in eighths) for line in reversed(range(height))
    ]


def chart(columns: Sequence[Point], majors: Container[int], ascii_only: bool) -> Text:
    """Draws the nearest distance and the packet rate, one column per point, above a time axis.

    `majors` are the numbers of the major episodes, which are red and labelled. Minor episodes are yellow.
    """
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
    panel("Packets a second", [point.peak_rate for point in columns], peak, compact(peak), 2)
    if any(map(major, columns)):
        runs = [(str(number or ""), len(list(run))) for number, run in groupby(map(major, columns))]
        marks = "".join(
            (label if len(label) <= size else "").center(size, "=" if label else " ") for label, size in runs
        )
        text.append(" " * MARGIN + marks.rstrip() + "\n", "red")
    spans_days = date_of(columns[0].first.time) != date_of(columns[-1].last.time)
    labelled = (
        point.first.time for point in columns[: max(1, len(columns) - MIN_LABEL_COLUMNS) : TIME_LABEL_SPACING]
    )
    times = [date_and_time(time)[5:16] if spans_days else time_of_day(time) for time in labelled]
    text.append(" " * MARGIN + "".join(f"{time:<{TIME_LABEL_SPACING}}" for time in times).rstrip(), "dim")
    return text
