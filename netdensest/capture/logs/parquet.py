"""Reads flow logs that are Parquet files, as AWS writes them. Any format's names will do for the columns."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet

from netdensest.capture.logs.dates import AmbiguousDates
from netdensest.capture.logs.declaration import plain_name
from netdensest.capture.logs.objects import flattened
from netdensest.capture.logs.recognition import format_of
from netdensest.capture.logs.records import LogPart
from netdensest.capture.logs.refusals import lacking_fields
from netdensest.capture.logs.rows import TableRows
from netdensest.errors import InputError

PART_ROWS = 1 << 15


def read_parquet(file: IO[bytes], name: str) -> Iterator[LogPart]:
    try:
        parquet, memory = pyarrow.parquet.ParquetFile(file), Counter[Any]()
        names = [column.path for column in parquet.schema]
        if not (log_format := format_of(map(plain_name, names))):
            raise InputError(lacking_fields(f"the Parquet file {name}", names))
        known = set(map(plain_name, log_format.names))
        wanted = [each for each in names if plain_name(each) in known]
        for batch in parquet.iter_batches(PART_ROWS, columns=wanted, use_threads=False):
            table = flattened(pa.Table.from_batches([batch]))
            yield TableRows(table, log_format, memory).to_part(partial(_text_of, table))
    except AmbiguousDates as error:
        raise InputError(f"{name} cannot be read: {error}") from None
    except (pa.ArrowException, OSError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"{name} is a damaged or unfinished Parquet file: {cause!r}; copy it again"
        ) from None


def _text_of(table: pa.Table, index: int) -> str:
    return " ".join(str(column[index]) for column in table.columns)
