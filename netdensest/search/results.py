"""Presents the outcome of a search of capture files, as a table or as JSON."""

import os
import shlex
from itertools import takewhile
from operator import eq
from typing import Any

from rich.console import Console

from netdensest.capture.logs.log_file import LogFile
from netdensest.render.episode_tables import plain_table
from netdensest.render.text import printable
from netdensest.search.capture_search import Outcome, Shard
from netdensest.search.moments import Moment
from netdensest.settings.time_words import date_and_time, zone_name
from netdensest.settings.units import SECOND, format_count, format_duration, rfc3339

MAX_CUT_SPAN = 60 * SECOND  # on either side of the nearest window
DECOMPRESSORS = {b"\xfd7z": "xz", b"BZh": "bzip2"}  # Wireshark's tools read the other compressions themselves


def as_json(outcome: Outcome) -> dict[str, Any]:
    names = {shard.path: printable(shard.name) for shard in outcome.shards}
    return {
        "matches": [
            {
                "file": names[moment.file],
                "window": moment.tick,
                "time": rfc3339(moment.start),
                "distance": moment.distance,
                "since": rfc3339(moment.since),
                "until": rfc3339(moment.until),
                "cut": _cut_command(moment, number, outcome),
            }
            for number, moment in enumerate(outcome.moments, 1)
        ],
        "files": len(outcome.shards),
        "indexed_files": outcome.indexed_files,
        "windows": outcome.windows,
        "operations": outcome.operations,
        "partial": bool(outcome.skipped),
        "skipped": {printable(name): printable(why) for name, why in outcome.skipped.items()},
    }


def print_answer(console: Console, outcome: Outcome) -> None:
    matches = [match for match in as_json(outcome)["matches"] if match["distance"] < 1]
    indexed = f" ({outcome.indexed_files:,} from the index)" if outcome.indexed_files else ""
    console.print(
        f"Searched {format_count(outcome.windows, 'window')} in {format_count(len(outcome.shards), 'file')}{indexed}."
    )
    if outcome.skipped:
        console.print(
            f"The search was partial: {format_count(len(outcome.skipped), 'file')} could not be read in full.",
            style="yellow",
        )
    if not matches:
        console.print("No window has a source in common with the query.")
        return
    table = plain_table(">#", f"Time ({zone_name()})", ">Distance", ">Lasted", "File")
    for number, (match, moment) in enumerate(zip(matches, outcome.moments, strict=False), 1):
        time = date_and_time(match["time"]) + match["time"][len("2026-03-01T02:00:00") : -1]
        lasted = format_duration((moment.until - moment.since) / SECOND)
        table.add_row(str(number), time, f"{moment.distance:.4f}", lasted, match["file"])
    console.print("", table, "\nDistance 0 is the same mix of sources; 1 is no source in common.")
    if commands := [match["cut"] for match in matches if match["cut"]]:
        console.print("To cut the packets out:\n", *commands, sep="\n", soft_wrap=True)


def _cut_command(moment: Moment, number: int, outcome: Outcome) -> str:
    """Returns a shell command that extracts a moment's packets with Wireshark's editcap and mergecap."""
    if os.path.isfile(moment.file) and LogFile.examine(moment.file):  # it has no packets
        return ""
    since = max(moment.since, moment.start - MAX_CUT_SPAN)
    until = min(moment.until, moment.start + MAX_CUT_SPAN)
    files = [
        shard.name
        for shard in _same_link(moment.file, outcome)
        if shard.path == moment.file or (shard.start < until and outcome.ends[shard.path] > since)
    ]
    inputs, cut = list(map(_readable, files)), f"editcap -A {rfc3339(since)} -B {rfc3339(until)}"
    if len(inputs) == 1:
        return f"{cut} {inputs[0]} moment-{number}.pcapng"
    return f"mergecap -w - {' '.join(inputs)} | {cut} - moment-{number}.pcapng"


def _same_link(path: str, outcome: Outcome) -> list[Shard]:
    """Returns the files that seem to come from the same link as `path`.

    Files that cover the same time are of different links. Any other file belongs to the link whose file name is
    most like its own.
    """
    last_starts, own = outcome.last_starts, next(shard for shard in outcome.shards if shard.path == path)

    def overlaps(other: Shard) -> bool:
        return min(last_starts[other.path], last_starts[path]) > max(other.start, own.start)

    def similarity(a: str, b: str) -> int:
        """Returns the length of the common prefix plus that of the common suffix."""
        return sum(len(list(takewhile(bool, map(eq, x, y)))) for x, y in ((a, b), (a[::-1], b[::-1])))

    shards = [shard for shard in outcome.shards if shard.path in last_starts]
    other_links = [shard.path for shard in shards if shard is not own and overlaps(shard)]
    return [
        shard
        for shard in shards
        if shard is own
        or all(
            similarity(shard.path, path) > similarity(shard.path, other_link) for other_link in other_links
        )
    ]


def _readable(name: str) -> str:
    """Returns a bash word through which Wireshark's tools can read the file, decompressing it if they cannot."""
    quoted = _quoted(f"./{name}" if name.startswith("-") else name)
    try:
        with open(name, "rb") as file:
            decompressor = DECOMPRESSORS.get(file.read(3))
    except OSError:
        return quoted
    return f"<({decompressor} -dc {quoted})" if decompressor else quoted


def _quoted(name: str) -> str:
    """Quotes a file name for bash, escaping whatever could drive a terminal."""
    if name.isprintable():
        return shlex.quote(name)
    return (
        "$'"
        + "".join(chr(byte) if bytes([byte]).isalnum() else f"\\x{byte:02x}" for byte in os.fsencode(name))
        + "'"
    )
