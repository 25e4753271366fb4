"""Writes rows as CSV that a spreadsheet can open safely."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence

from netdensest.render.text import printable

FORMULA_STARTS = "=", "+", "-", "@", "＝", "＋", "－", "＠"


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> str:
    """Return a line of headings, and a line for each row. None is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return spreadsheet_text(value) if isinstance(value, str) else value


def spreadsheet_text(text: str) -> str:
    """Return text that a spreadsheet does not take as a formula.

    An apostrophe goes before what looks like one. Some locales split cells at a semicolon, so each part is guarded.
    """
    parts = printable(text).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(FORMULA_STARTS) else part for part in parts)
