"""Encodes records as JSON Lines: one object per line."""

import msgspec

from netdensest.records import Record


def json_line(record: Record) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record), indent=0) + b"\n"
