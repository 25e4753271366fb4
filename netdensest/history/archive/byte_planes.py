"""Compresses lists of numbers as the block files hold them: the first byte of every entry, then the second, and so on.

Bytes at one position are alike, so this compresses better than the entries as they are. The kernels that read the
planes back are in `conversation_format.py` and `storage/block_format.py`.
"""

import threading

import numpy as np

from netdensest.capture.streams import zstd

# In a list with at least this many entries, each plane gets a zstd block with its own Huffman code.
MIN_ENTRIES_FOR_OWN_CODE = 192

_local = threading.local()  # making a compressor takes as long as a small frame does


def compress_planes(*lists: np.ndarray) -> bytes:
    """Return one zstd frame with the planes of each list in turn."""
    # It is put back only at the end, so that a failure cannot leave a half-written frame in it.
    compressor, frame = vars(_local).pop("compressor", None) or zstd.ZstdCompressor(1), []
    for entries in filter(len, lists):
        planes = np.ascontiguousarray(entries.view(np.uint8).reshape(len(entries), -1).T)
        if len(entries) < MIN_ENTRIES_FOR_OWN_CODE:
            frame.append(compressor.compress(planes.tobytes()))
        else:
            frame += [compressor.compress(plane, compressor.FLUSH_BLOCK) for plane in planes]
    frame.append(compressor.flush())
    _local.compressor = compressor
    return b"".join(frame)
