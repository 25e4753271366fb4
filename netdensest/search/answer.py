"""The outcome of a search, for people and for programs."""

import os
import shlex
from itertools import takewhile
from operator import eq
from typing import Any

from rich.console import Console

from netdensest.outputs.episode_tables import plain_table
from netdensest.outputs.text import printable
from netdensest.search.archive import Outcome, Shard
from netdensest.search.moments import Moment
from netdensest.settings.units import SECOND, counted, rfc3339, spoken

LONGEST_CUT = 60 * SECOND  # on either side of the nearest window
UNPACKERS = {b"\xfd7z": "xz", b"BZh": "bzip2"}  # Wireshark's tools read the other compressions themselves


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
        f"Searched {counted(outcome.windows, 'window')} in {counted(len(outcome.shards), 'file')}{indexed}."
    )
    if outcome.skipped:
        console.print(
            f"The search was partial: {counted(len(outcome.skipped), 'file')} could not be read in full.",
            style="yellow",
        )
    if not matches:
        console.print("No window has a source in common with the query.")
        return
    table = plain_table(">#", "Time (UTC)", ">Distance", ">Lasted", "File")
    for number, (match, moment) in enumerate(zip(matches, outcome.moments, strict=False), 1):
        time, lasted = match["time"][:-1].replace("T", " "), spoken((moment.until - moment.since) / SECOND)
        table.add_row(str(number), time, f"{moment.distance:.4f}", lasted, match["file"])
    console.print(
        "",
        table,
        "\nDistance 0 is the same mix of sources; 1 is no source in common. To cut the packets out:\n",
    )
    for match in matches:
        console.print(match["cut"], soft_wrap=True)


def _cut_command(moment: Moment, number: int, outcome: Outcome) -> str:
    since = max(moment.since, moment.start - LONGEST_CUT)
    until = min(moment.until, moment.start + LONGEST_CUT)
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
    """Files that cover the same time are of different links. Any other goes with the one whose name is most like it."""
    ends, own = outcome.last_starts, next(shard for shard in outcome.shards if shard.path == path)

    def overlaps(other: Shard) -> bool:
        return min(ends[other.path], ends[path]) > max(other.start, own.start)

    def likeness(a: str, b: str) -> int:
        return sum(len(list(takewhile(bool, map(eq, x, y)))) for x, y in ((a, b), (a[::-1], b[::-1])))

    shards = [shard for shard in outcome.shards if shard.path in ends]
    rivals = [shard.path for shard in shards if shard is not own and overlaps(shard)]
    return [
        shard
        for shard in shards
        if shard is own or all(likeness(shard.path, path) > likeness(shard.path, rival) for rival in rivals)
    ]


def _readable(name: str) -> str:
    quoted = _quoted(f"./{name}" if name.startswith("-") else name)
    try:
        with open(name, "rb") as file:
            unpacker = UNPACKERS.get(file.read(3))
    except OSError:
        return quoted
    return f"<({unpacker} -dc {quoted})" if unpacker else quoted


def _quoted(name: str) -> str:
    """For bash, and with nothing in it that could drive a terminal."""
    if name.isprintable():
        return shlex.quote(name)
    return (
        "$'"
        + "".join(chr(byte) if bytes([byte]).isalnum() else f"\\x{byte:02x}" for byte in os.fsencode(name))
        + "'"
    )
