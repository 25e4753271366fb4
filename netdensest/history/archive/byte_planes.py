"""Compresses lists of numbers as the block files hold them: the first byte of every entry, then the second, and so on.

Bytes of one rank are alike, so this compresses better than the entries as they are.
"""

import threading

import numpy as np

from netdensest.capture.streams import zstd

# In a list with at least this many entries, each plane gets a zstd block with its own Huffman code.
MIN_ENTRIES_FOR_OWN_CODE = 192

_local = threading.local()  # making a compressor takes as long as a small frame does


def compress_planes(*lists: np.ndarray) -> bytes:
    """Return one zstd frame with the planes of each list in turn."""
    if not hasattr(_local, "compressor"):
        _local.compressor = zstd.ZstdCompressor(1)
    compressor, frame = _local.compressor, []
    for entries in filter(len, lists):
        planes = np.ascontiguousarray(entries.view(np.uint8).reshape(len(entries), -1).T)
        if len(entries) < MIN_ENTRIES_FOR_OWN_CODE:
            frame.append(compressor.compress(planes.tobytes()))
        else:
            frame += [compressor.compress(plane, compressor.FLUSH_BLOCK) for plane in planes]
    return b"".join([*frame, compressor.flush()])
