"""Reads unsigned integers from byte arrays in compiled parsers. An offset outside the array raises IndexError."""

import numpy as np

from netdensest.kernels.jit import as_int64, inline, inline_parser


@inline_parser
def u8(data: np.ndarray, at: int) -> int:
    _check(data, at, 1)
    return _byte(data, at)


@inline_parser
def u16(data: np.ndarray, at: int, big_endian: bool = True) -> int:
    _check(data, at, 2)
    first, second = _byte(data, at), _byte(data, at + 1)
    return first << 8 | second if big_endian else second << 8 | first


@inline_parser
def u32(data: np.ndarray, at: int, big_endian: bool = True) -> int:
    _check(data, at, 4)
    a, b, c, d = _byte(data, at), _byte(data, at + 1), _byte(data, at + 2), _byte(data, at + 3)
    return a << 24 | b << 16 | c << 8 | d if big_endian else d << 24 | c << 16 | b << 8 | a


@inline_parser
def u64(data: np.ndarray, at: int) -> np.uint64:
    return np.uint64(u32(data, at)) << np.uint64(32) | np.uint64(u32(data, at + 4))


@inline
def _check(data: np.ndarray, at: int, size: int) -> None:
    """Check the bounds of all an integer's bytes together, which lets the compiler load them at once."""
    if at < 0 or at + size > len(data):
        raise IndexError("read outside the buffer")


@inline
def _byte(data: np.ndarray, at: int) -> int:
    return as_int64(data[np.uint64(at)])
