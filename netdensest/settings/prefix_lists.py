"""Reads a list of prefixes, in which any item may be the path of a file with more."""

import os
import re

from netdensest.settings.addresses import Prefix
from netdensest.settings.textfile import read_text

MAX_FILE_BYTES = 4 << 20
SEPARATORS = r"[,;\s]+"


def read_prefixes(text: str) -> list[Prefix]:
    """Return the prefixes that a user wrote, or raise a ValueError that says what is wrong."""
    whole = text.strip()
    items = [whole] if os.path.isfile(whole) else filter(None, re.split(SEPARATORS, whole))
    return [
        prefix for item in items for prefix in (_read_file(item) if _is_path(item) else [Prefix.parse(item)])
    ]


def _is_path(item: str) -> bool:
    if re.fullmatch(r"[0-9a-fA-F]*[.:][0-9a-fA-F.:]*(/[0-9.]*)?", item):
        return False
    return item.startswith(("/", "./", "../")) or os.path.exists(item)


def _read_file(path: str) -> list[Prefix]:
    """Read prefixes that are separated by lines, commas or spaces. They may be quoted, and # starts a comment."""
    prefixes = []
    for number, line in enumerate(read_text(path, "the list of prefixes", MAX_FILE_BYTES).splitlines(), 1):
        for item in re.split(SEPARATORS, line.partition("#")[0]):
            try:
                prefixes += [Prefix.parse(item.strip("\"'"))] if item.strip("\"'") else []
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
    if not prefixes:
        raise ValueError(f"{path} holds no prefix; write one a line, such as 192.0.2.0/24")
    return prefixes
