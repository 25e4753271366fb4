"""Builds a packet socket's classic BPF program, which applies the direction, sampling, filter and snap length."""

import ctypes
import socket
import struct
from typing import NamedTuple

from netdensest.capture.labels import PACKET_OUTGOING
from netdensest.errors import InputError, UsageError

LOAD, MODULO, JUMP_IF_EQUAL, RETURN = 0x20, 0x94, 0x15, 0x06  # linux/bpf_common.h
PACKET_TYPE, HARDWARE_TYPE, RANDOM = (2**32 - 0x1000 + offset for offset in (4, 28, 56))  # SKF_AD_*
ARPHRD_LOOPBACK = 772
SO_ATTACH_FILTER = 26
DLT_EN10MB, DLT_RAW = 1, 12


class Instruction(NamedTuple):
    """One classic BPF instruction (`struct sock_filter`); `k` is its operand."""

    code: int
    skip_if_true: int = 0
    skip_if_false: int = 0
    k: int = 0


REJECT = Instruction(RETURN)


def program(expression: str, link: int, direction: str, sample: int, snaplen: int) -> list[Instruction]:
    """Build the program for the DLT_ number `link`.

    It passes one matching packet in `sample`, cut to `snaplen` bytes.
    """
    body = compile_expression(expression, link) if expression else [Instruction(RETURN, k=1)]
    # A filter accepts a packet by returning the number of bytes to keep.
    body = [i._replace(k=snaplen) if i.code == RETURN and i.k else i for i in body]
    sampling = [Instruction(LOAD, k=RANDOM), Instruction(MODULO, k=sample), _skip_if(0, 1), REJECT]
    return _direction(direction) + (sampling if sample > 1 else []) + body


def attach(sock: socket.socket, instructions: list[Instruction]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *i) for i in instructions))
    sock.setsockopt(
        socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", len(instructions), ctypes.addressof(code))
    )


def compile_expression(expression: str, link: int) -> list[Instruction]:
    """Compile a tcpdump filter expression with libpcap."""
    from scapy.arch.common import compile_filter
    from scapy.error import Scapy_Exception

    try:
        compiled = compile_filter(expression, linktype=link)
    except ImportError:
        raise InputError("a filter needs libpcap; install it (Debian: libpcap0.8)") from None
    except Scapy_Exception:
        raise UsageError(f"the filter {expression!r} does not compile; try it with `tcpdump -d`") from None
    return [Instruction(i.code, i.jt, i.jf, i.k % 2**32) for i in compiled.bf_insns[: compiled.bf_len]]


def _direction(direction: str) -> list[Instruction]:
    """Return instructions that reject the packets going the unwanted way."""
    load = Instruction(LOAD, k=PACKET_TYPE)
    if direction == "out":
        return [load, _skip_if(PACKET_OUTGOING, 1), REJECT]
    if direction == "in":
        return [load, _skip_unless(PACKET_OUTGOING, 1), REJECT]
    # On loopback every packet passes twice, once each way.
    return [
        load,
        _skip_unless(PACKET_OUTGOING, 3),
        Instruction(LOAD, k=HARDWARE_TYPE),
        _skip_unless(ARPHRD_LOOPBACK, 1),
        REJECT,
    ]


def _skip_if(value: int, count: int) -> Instruction:
    """Return a jump over the next `count` instructions, taken if the loaded word equals `value`."""
    return Instruction(JUMP_IF_EQUAL, skip_if_true=count, k=value)


def _skip_unless(value: int, count: int) -> Instruction:
    return Instruction(JUMP_IF_EQUAL, skip_if_false=count, k=value)
