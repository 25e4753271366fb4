"""Checks that a change leaves the records of seeded replays exactly as they were.

`record FOLDER` saves the JSON lines of each replay, and `check FOLDER` compares the present ones with them.
The replays are the demo, the demo with watches, and each capture that is named. Fields that the saved records lack
are new, and are not compared.
"""

import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import click

from benchmarks.measure import DEMO, NETDENSEST, run
from benchmarks.releases import ROOT

WATCHES = """
watches:
  low: {source: [0.0.0.0/1]}
  high: {source: [128.0.0.0/1]}
  victim: {destination: [192.0.2.0/24]}
"""


def replays(
    captures: Sequence[Path], flows: Sequence[Path], scratch: Path
) -> Iterator[tuple[str, list[object]]]:
    """The name and the arguments of each replay."""
    config = scratch / "watches.yaml"
    config.write_text(WATCHES)
    yield "demo", [DEMO]
    yield "watches", [DEMO, "--config", config]
    for path in captures:
        yield path.name, [path.resolve()]
    for path in flows:
        yield path.name, [path.resolve(), "--flows"]


def differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    """Describe each value within `old` that is different in `new`."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key, "absent"), f"{path}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(pair[0], pair[1], f"{path}[{index}]")
    elif old != new:
        yield f"{path or 'the record'} was {old}, and is now {new}"


def first_difference(expected: Path, actual: Path) -> str | None:
    with expected.open() as old, actual.open() as new:
        for number, (before, after) in enumerate(zip_longest(old, new, fillvalue="null"), 1):
            if before != after and (found := list(differences(json.loads(before), json.loads(after)))):
                return f"in line {number}, {'; '.join(found)}"
    return None


@click.command(help=__doc__)
@click.argument("action", type=click.Choice(["record", "check"]))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("captures", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--flows", multiple=True, type=click.Path(exists=True, path_type=Path), help="A capture of flows."
)
@click.option("--home", default=ROOT, type=click.Path(exists=True, path_type=Path), help="The clone to run.")
def main(action: str, folder: Path, captures: Sequence[Path], flows: Sequence[Path], home: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    has_changed = False
    with tempfile.TemporaryDirectory() as scratch:
        for name, arguments in replays(captures, flows, Path(scratch)):
            recorded = folder / f"{name}.jsonl"
            output = recorded if action == "record" else Path(scratch, "records.jsonl")
            cost = run(*NETDENSEST, "replay", *arguments, "--format", "jsonl", output=output, home=home)
            difference = first_difference(recorded, output)
            print(f"{name}, {cost.processor_seconds:.1f} s: {difference or 'the same'}", flush=True)
            has_changed |= difference is not None
    sys.exit(has_changed)


if __name__ == "__main__":
    main()
