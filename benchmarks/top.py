"""The error of `top` for the keys with 1% of a range, against counts of every packet of the capture."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from benchmarks.measure import print_table
from netdensest.capture.decode import FrameDecoder
from netdensest.capture.files import Captures
from netdensest.capture.headers import take_rows
from netdensest.capture.layers.walk import NO_TUNNEL_PORTS
from netdensest.capture.sampler import Sampler
from netdensest.history.archive.talkers import DIMENSIONS, NO_TABLE, add_tables, count_sample, key_name
from netdensest.history.archive.view import ArchiveView
from netdensest.query.period import Period
from netdensest.query.top import top
from netdensest.settings import Settings
from netdensest.settings.units import HOUR, MINUTE, SECOND, format_duration
from netdensest.storage.block_index import BlockIndex

RANGES_PER_LENGTH = 8


def errors(capture: str, view: ArchiveView, periods: list[Period]) -> Iterator[list[float]]:
    """Yield for each period the relative error of each rate that has 1%. A key that is not listed counts as 1."""
    sampler = Sampler(Settings().window)
    sampler.rows, sampler.keeps_frames = 1 << 40, False  # every packet
    exact = [[NO_TABLE] * len(DIMENSIONS) for _ in periods]
    for batch in Captures([capture]).batches(FrameDecoder(NO_TUNNEL_PORTS, sampler)):
        time = batch.headers["time"].copy()
        for period, tables in zip(periods, exact, strict=True):
            if len(rows := take_rows(batch.headers, (time >= period.since) & (time < period.until))):
                counted = count_sample(rows, len(rows), int(rows["size"].sum(dtype=float)))
                tables[:] = map(add_tables, zip(tables, counted, strict=True))
    for period, tables in zip(periods, exact, strict=True):
        found, seconds = [], (period.until - period.since) / SECOND
        for by, (rows, _) in zip(DIMENSIONS, tables, strict=True):
            for order, column, factor in ("packets", "packets", 1), ("bits", "bytes", 8):
                answer = top(view, period.since, period.until, by, order, None)  # type: ignore[arg-type]
                listed = {row.key: getattr(row, f"{order}_per_second") for row in answer.rows}
                for row in rows[rows[column] >= 0.01 * tables[0].rows[column].sum()]:
                    rate = listed.get(key_name(by, int(row["high"]), int(row["low"])), 0)
                    found.append(abs(rate / (factor * float(row[column]) / seconds) - 1))
        yield found


@click.command(help=f"{__doc__} STATE is the state folder of its replay.")
@click.argument("capture")
@click.argument("state", type=Path)
@click.option("--seed", default=0, show_default=True)
def main(capture: str, state: Path, seed: int) -> None:
    view, rng = BlockIndex(state).view(Settings().remember), np.random.default_rng(seed)
    lengths = [length for length in (MINUTE, 5 * MINUTE, HOUR) if length < view.now - view.first]
    starts = [(n, int(t)) for n in lengths for t in rng.integers(view.first, view.now - n, RANGES_PER_LENGTH)]
    starts.append((view.now - view.first, view.first))
    by_length: dict[int, list[float]] = {}
    periods = [Period.of(view, start, start + length) for length, start in starts]
    for (length, _), found in zip(starts, errors(capture, view, periods), strict=True):
        by_length.setdefault(length, []).extend(found)
    rows = (
        (format_duration(length / SECOND), str(len(found)), f"{np.median(found):.2%}", f"{max(found):.1%}")
        for length, found in by_length.items()
    )
    print_table(["range", "rates", "median error", "worst"], rows)


if __name__ == "__main__":
    main()
