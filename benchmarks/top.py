"""The error of `top` for the keys with 1% of a range, against counts of every packet of the capture."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from benchmarks.measure import print_table
from netdensest.capture.files import Captures
from netdensest.capture.headers import take_rows
from netdensest.history.archive.conversations import Conversation, conversations_of, merged
from netdensest.history.archive.view import ArchiveView
from netdensest.kernels.hashing import combined
from netdensest.kernels.numbering import numbered
from netdensest.query.dimensions import dimensions_of, joined_label
from netdensest.query.memory import Memory
from netdensest.query.period import Period
from netdensest.query.top import top
from netdensest.settings import Settings
from netdensest.settings.units import HOUR, MINUTE, SECOND, format_duration
from netdensest.storage.block_index import BlockIndex
from netdensest.storage.blocks import BlockFiles
from netdensest.windows.intake import Intake

RANGES_PER_LENGTH = 6
QUESTIONS = (
    "source",
    "target",
    "service",
    "source-prefix",
    "target-prefix",
    "conversation",
    "source-prefix,target-prefix",
)
MIN_SHARE = 0.01
LISTED_ROWS = 200  # among which the stated errors are checked
ROUNDING = 0.001  # of a stored count, which no stated error includes
MAX_UNMERGED_PARTS = 64


class Errors(NamedTuple):
    """The relative errors of `top` in one period."""

    heavy: list[float]  # of each rate that has 1%; a key that is not listed counts as 1
    is_within_twice: list[bool]  # for each listed row that is an estimate, whether its stated error covers it


def exact_conversations(capture: str, periods: list[Period]) -> list[np.ndarray]:
    intake, parts = Intake(Settings(), headers=True), [[np.empty(0, Conversation)] for _ in periods]
    sampler = intake._frames.sampler
    assert sampler
    sampler.rows, sampler.keeps_frames = 1 << 40, False  # every packet
    for batch in intake.read(Captures([capture])):
        time = batch.headers["time"].copy()
        for period, own in zip(periods, parts, strict=True):
            own.append(
                merged(
                    [
                        conversations_of(
                            take_rows(batch.headers, (time >= period.since) & (time < period.until))
                        )
                    ]
                )
            )
            if len(own) > MAX_UNMERGED_PARTS:
                own[:] = [merged(own)]
    return list(map(merged, parts))


def coarsest_view(state: Path) -> ArchiveView:
    view = BlockIndex(state).view(Settings().remember)
    blocks = [block for block in BlockFiles(state).read() if block.head["tier"] == len(view.widths) - 1]
    return ArchiveView(
        np.array([block.head for block in blocks]), blocks.__getitem__, view.widths, view.remember
    )


def errors(capture: str, view: ArchiveView, periods: list[Period]) -> Iterator[Errors]:
    memory = Memory(view, Settings())
    for period, rows in zip(periods, exact_conversations(capture, periods), strict=True):
        found = Errors([], [])
        for by in QUESTIONS:
            keys = {each: each.keys(memory, rows) for each in dimensions_of(by)}  # type: ignore[arg-type]
            numbers, examples = numbered(
                combined(*(column for columns in keys.values() for column in columns))
            )
            for order, column, factor in ("packets", "packets", 1), ("bits", "bytes", 8):
                sums, exact = np.bincount(numbers, rows[column]), {}
                for number in np.argsort(-sums)[: 50 * LISTED_ROWS].tolist():
                    labels = {
                        each.name: each.label(memory, tuple(c.item(examples[number]) for c in columns))
                        or each.unknown
                        for each, columns in keys.items()
                    }
                    exact[joined_label(labels)] = factor * sums[number] / period.totals.seconds
                answer = top(memory, period.since, period.until, by, order, LISTED_ROWS)  # type: ignore[arg-type]
                listed = {row.key: getattr(row, f"{order}_per_second") for row in answer.rows}
                least = MIN_SHARE * factor * sums.sum() / period.totals.seconds
                found.heavy.extend(
                    abs(listed.get(key, 0) / rate - 1) for key, rate in exact.items() if rate >= least
                )
                found.is_within_twice.extend(
                    abs(exact.get(row.key, 0) / listed[row.key] - 1) <= 2 * row.error + ROUNDING
                    for row in answer.rows
                    if row.error and row.error > ROUNDING
                )
        yield found


@click.command(help=f"{__doc__} STATE is the state folder of its replay.")
@click.argument("capture")
@click.argument("state", type=Path)
@click.option("--coarsest", is_flag=True, help="Use only the blocks that are left after a day.")
@click.option("--seed", default=0, show_default=True)
def main(capture: str, state: Path, coarsest: bool, seed: int) -> None:
    view, rng = (
        coarsest_view(state) if coarsest else BlockIndex(state).view(Settings().remember),
        np.random.default_rng(seed),
    )
    lengths = [n for n in ((HOUR,) if coarsest else (MINUTE, 5 * MINUTE, HOUR)) if n < view.now - view.first]
    starts = [(n, int(t)) for n in lengths for t in rng.integers(view.first, view.now - n, RANGES_PER_LENGTH)]
    by_length = defaultdict[int, Errors](lambda: Errors([], []))
    periods = [Period.of(view, start, start + length) for length, start in starts]
    for (length, _), found in zip(starts, errors(capture, view, periods), strict=True):
        by_length[length].heavy.extend(found.heavy)
        by_length[length].is_within_twice.extend(found.is_within_twice)
    rows = (
        (
            format_duration(length / SECOND),
            str(len(heavy)),
            f"{np.median(heavy):.2%}",
            f"{max(heavy):.1%}",
            f"{np.mean(covered):.1%} of {len(covered):,}" if covered else "",
        )
        for length, (heavy, covered) in by_length.items()
    )
    print_table(["range", "rates with 1%", "median error", "worst", "rows within twice `error`"], rows)


if __name__ == "__main__":
    main()
