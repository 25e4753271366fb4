"""Reads a small text file in whichever encoding an editor has saved it."""

import codecs
import re

from netdensest.errors import UsageError


def read_text(path: str, what: str, max_bytes: int) -> str:
    """Returns the text of a file of at most `max_bytes` bytes. `what` names its purpose in errors.

    Trailing blanks and a DOS end-of-file mark are removed, and no-break spaces become spaces.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UsageError(f"cannot read {what} {path}: {error.strerror}; check the path") from None
    if len(data) > max_bytes:
        raise UsageError(
            f"{path} is larger than {max_bytes >> 10:,} KiB, too large for {what}; check the path"
        )
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    text = data.decode(encoding, errors="replace")  # a legacy code page does no harm in a comment
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in line.partition("#")[0]:
            raise UsageError(f"{path}, line {number}: the text is not UTF-8 or UTF-16; save it as UTF-8")
    return re.sub(r"[ \t]+(?=\r|\n|$)", "", text.replace("\u00a0", " ").removesuffix("\x1a"))
