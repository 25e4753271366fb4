"""Parses IPv4 and IPv6 addresses (RFC 4291, section 2.2) that lie end to end in a buffer of text."""

import numpy as np

from netdensest.capture.batch import IPV4
from netdensest.kernels.jit import as_int64, inline_parser, parser

DOT, COLON, ZERO, LETTER_A, LOWER_CASE_BIT = ord("."), ord(":"), ord("0"), ord("a"), 0x20
GROUPS = 8  # of 16 bits, in an IPv6 address
GROUP_DIGITS = 4
INVALID = -1


def parse_addresses(text: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the halves of each address between two offsets. Both are 0 for 0.0.0.0 and for anything invalid."""
    high, low = np.zeros((2, len(offsets) - 1), np.uint64)
    _parse_all(text, offsets, np.empty(GROUPS + 2, np.int64), high, low)
    return high, low


@parser
def _parse_all(
    text: np.ndarray, offsets: np.ndarray, groups: np.ndarray, high: np.ndarray, low: np.ndarray
) -> None:
    for i in range(len(high)):
        start, end = as_int64(offsets[i]), as_int64(offsets[i + 1])
        ipv4 = _ipv4(text, start, end)
        if ipv4 > 0:
            high[i], low[i] = IPV4, ipv4
        elif ipv4 == INVALID and _ipv6(text, start, end, groups):
            for group in range(GROUPS // 2):
                high[i] = high[i] << np.uint64(16) | np.uint64(groups[group])
                low[i] = low[i] << np.uint64(16) | np.uint64(groups[group + GROUPS // 2])


@inline_parser
def _ipv4(text: np.ndarray, start: int, end: int) -> int:
    value = octet = digits = dots = 0
    for at in range(start, end):
        if text[at] == DOT and digits:
            value, octet, digits, dots = value << 8 | octet, 0, 0, dots + 1
        elif ZERO <= text[at] <= ZERO + 9 and 10 * octet + text[at] - ZERO <= 255:
            octet, digits = 10 * octet + as_int64(text[at]) - ZERO, digits + 1
        else:
            return INVALID
    return value << 8 | octet if dots == 3 and digits else INVALID


@inline_parser
def _ipv6(text: np.ndarray, start: int, end: int, groups: np.ndarray) -> bool:
    """Write the address's groups, and return whether it is valid."""
    for at in range(start, end - 1):
        if text[at] == COLON and text[at + 1] == COLON:
            before = _read_groups(text, start, at, groups, as_int64(0))
            if before == INVALID or _has_dot(text, start, at):
                return False
            count = _read_groups(text, at + 2, end, groups, before)
            if count == INVALID or count >= GROUPS:
                return False
            for index in range(GROUPS - 1, before - 1, -1):
                moved_from = index - (GROUPS - count)
                groups[index] = groups[moved_from] if moved_from >= before else 0
            return True
    return _read_groups(text, start, end, groups, as_int64(0)) == GROUPS


@inline_parser
def _read_groups(text: np.ndarray, start: int, end: int, groups: np.ndarray, count: int) -> int:
    """Append the groups of a text without "::" to `count` others. Return the new count, or INVALID."""
    if start == end:
        return count
    first, value = start, 0
    for at in range(start, end + 1):
        if count >= GROUPS:
            return INVALID
        if at == end or text[at] == COLON:
            if not 0 < at - first <= GROUP_DIGITS:
                return INVALID
            groups[count] = value
            count, first, value = count + 1, at + 1, 0
        elif _hex_digit(text[at]) != INVALID:
            value = 16 * value + _hex_digit(text[at])
        else:  # the last two groups may be written as an IPv4 address
            ipv4 = _ipv4(text, first, end)
            groups[count], groups[count + 1] = ipv4 >> 16, ipv4 & 0xFFFF
            return INVALID if ipv4 == INVALID else count + 2
    return count


@inline_parser
def _has_dot(text: np.ndarray, start: int, end: int) -> bool:
    dots = 0
    for at in range(start, end):
        dots += text[at] == DOT
    return dots > 0


@inline_parser
def _hex_digit(byte: int) -> int:
    if ZERO <= byte <= ZERO + 9:
        return as_int64(byte) - ZERO
    letter = as_int64(byte | LOWER_CASE_BIT) - LETTER_A
    return 10 + letter if 0 <= letter < 6 else INVALID
