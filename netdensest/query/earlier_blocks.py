"""Reads the blocks of formats 1 and 2, which have no conversations.

A block of format 2 has its heaviest sources, targets and services apart: a `TABLE_HEAD` for each of the three, and
then the three tables. A table is a zstd frame that holds the first byte of every `Talker`, then the second of every
one, and so on. A block of format 1 has only the packets of its sources, in its summary.
"""

import struct
from collections.abc import Iterator

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.capture.streams import zstd
from netdensest.history.archive.conversations import PROTOCOL_SHIFT
from netdensest.history.archive.summary import HASHED_IPV6_PREFIX, RESOLUTION
from netdensest.history.archive.tier import StoredBlock
from netdensest.history.archive.view import BLOCKS_AT_ONCE, ArchiveView
from netdensest.query.dimensions import SERVICE, SOURCE, TARGET, Dimension
from netdensest.query.sums import Sums

TABLES = SOURCE, TARGET, SERVICE
# The frame's length, and the most packets that a key without a row can have had.
TABLE_HEAD = struct.Struct("<If")
MAX_KEYS = 320  # in a table
MIN_KEPT_SHARE = 0.0005  # of a block's packets

Talker = np.dtype([("high", "<u8"), ("low", "<u8"), ("packets", "<f4"), ("bytes", "<f4")])
"""An address as a batch holds it, or a service as its protocol less UNKNOWN and its port, with its traffic."""


def earlier_tables(
    view: ArchiveView, blocks: np.ndarray, dimension: Dimension
) -> Iterator[tuple[int, np.ndarray, float]]:
    """Yield for each such block that knows the dimension its index, its talkers, and the bound on the others."""
    for index, block in view.blocks(blocks[view.heads["has_conversations"][blocks] == 0]):
        if block.details:
            yield index, *_table(block.details, TABLES.index(dimension))
        elif dimension == SOURCE:
            yield index, *_sources_of_summary(block)


def earlier_sums(view: ArchiveView, blocks: np.ndarray, dimension: Dimension) -> Iterator[Sums]:
    """Yield the sums of such blocks, for several at a time. Their errors are unknown, as is any bound on bytes."""
    for start in range(0, len(blocks), BLOCKS_AT_ONCE):
        if tables := list(earlier_tables(view, blocks[start : start + BLOCKS_AT_ONCE], dimension)):
            rows = np.frombuffer(b"".join(table.tobytes() for _, table, _ in tables), Talker)
            service = rows["high"] << np.uint64(PROTOCOL_SHIFT) | rows["low"]
            keys = [service] if dimension == SERVICE else [rows["high"], rows["low"]]
            counts = np.column_stack([rows["packets"], rows["bytes"], np.full((len(rows), 2), np.nan)])
            dropped = np.array([sum(bound for *_, bound in tables), np.inf])
            part = Sums((dimension,), np.array([*keys, np.zeros_like(service)]), counts, dropped, np.zeros(2))
            yield Sums.added((dimension,), [part])


def _table(talkers: bytes, index: int) -> tuple[np.ndarray, float]:
    start = len(TABLES) * TABLE_HEAD.size
    heads = list(TABLE_HEAD.iter_unpack(talkers[:start]))
    start += sum(length for length, _ in heads[:index])
    length, max_unlisted = heads[index]
    planes = np.frombuffer(zstd.decompress(talkers[start : start + length]), np.uint8)
    return planes.reshape(Talker.itemsize, -1).T.ravel().view(Talker), max_unlisted


def _sources_of_summary(block: StoredBlock) -> tuple[np.ndarray, float]:
    packets, summary = int(block.head["packets"]), block.summary
    rows = np.zeros(len(summary.keys), Talker)
    rows["high"], rows["low"] = summary.addresses()
    rows["packets"] = summary.shares * packets
    is_hashed = (rows["high"] == IPV4) & (rows["low"] >= HASHED_IPV6_PREFIX)
    unnamed = max(packets / RESOLUTION * (packets > RESOLUTION), rows["packets"][is_hashed].max(initial=0))
    rows = rows[~is_hashed]
    is_kept = rows["packets"] / packets >= MIN_KEPT_SHARE
    if np.count_nonzero(is_kept) > MAX_KEYS:
        is_kept[np.argpartition(-rows["packets"], MAX_KEYS)[MAX_KEYS:]] = False
    return rows[is_kept], float(unnamed + rows["packets"][~is_kept].max(initial=0))
