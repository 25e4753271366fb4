"""Writes the sampled conversations of a range as Parquet or CSV, with a row for each conversation and block."""

from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from netdensest.history.archive.conversation_filter import ConversationFilter
from netdensest.kernels.hashing import combined
from netdensest.kernels.numbering import numbered
from netdensest.query.dimensions import DIMENSIONS
from netdensest.query.memory import ConversationChunk, Memory
from netdensest.query.period import Period

TIME = pa.timestamp("us", "UTC")
SCHEMA = pa.schema(
    [
        ("since", TIME),
        ("until", TIME),
        *((name.replace("-", "_"), pa.string()) for name in DIMENSIONS),
        ("name", pa.string()),
        ("packets", pa.int64()),
        ("bytes", pa.int64()),
    ]
)


def write_parquet(memory: Memory, period: Period, selection: ConversationFilter, file: BinaryIO) -> int:
    """Write the file, and return its number of rows."""
    from pyarrow.parquet import ParquetWriter

    with ParquetWriter(file, SCHEMA, compression="zstd") as writer:
        return _write(_tables(memory, period, selection, str), writer.write_table)


def write_csv(
    memory: Memory,
    period: Period,
    selection: ConversationFilter,
    file: BinaryIO,
    as_text: Callable[[str], str],
) -> int:
    """Write the file, and return its number of rows. `as_text` makes a label safe for a spreadsheet."""
    from pyarrow.csv import CSVWriter

    with CSVWriter(file, SCHEMA) as writer:
        return _write(_tables(memory, period, selection, as_text), writer.write_table)


def _rounded(counts: np.ndarray) -> np.ndarray:
    """Round estimates so that their sum stays as it is. Whole numbers do not change."""
    whole = np.floor(counts)
    return (whole + np.diff(np.floor((counts - whole).cumsum() + 0.5), prepend=0)).astype(np.int64)


def _write(tables: Iterator[pa.Table], write: Callable[[pa.Table], None]) -> int:
    count = 0
    for table in filter(len, tables):
        write(table)
        count += len(table)
    return count


def _tables(
    memory: Memory, period: Period, selection: ConversationFilter, as_text: Callable[[str], str]
) -> Iterator[pa.Table]:
    sinces, ends, _ = memory.view.observed

    def texts(labels: list[str | None], numbers: np.ndarray, *, are_names: bool) -> pa.Array:
        return pa.array(
            [each and as_text(each) for each in labels] if are_names else labels, pa.string()
        ).take(numbers)

    def table(rows: ConversationChunk) -> pa.Table:
        columns = [
            pa.array(times[rows["block"]] // 1000, TIME) for times in (sinces.clip(period.since), ends)
        ]
        for dimension in DIMENSIONS.values():
            if dimension.database and not memory.has_database(dimension.database):
                columns.append(pa.nulls(len(rows), pa.string()))
                continue
            keys = dimension.keys(memory, rows)
            numbers, examples = numbered(combined(*keys))
            distinct = zip(*(column[examples].tolist() for column in keys), strict=True)
            labels = [dimension.label(memory, key) for key in distinct]
            # A dimension of several columns is an address, which is safe as it is.
            columns.append(texts(labels, numbers, are_names=dimension.width == 1))
        columns.append(texts(memory.names, memory.name_numbers(rows), are_names=True))
        columns += [pa.array(_rounded(rows[measure])) for measure in ("packets", "bytes")]
        return pa.Table.from_arrays(columns, schema=SCHEMA)

    return memory.scan(period.blocks, table, selection)
