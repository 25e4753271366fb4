"""Instructions of the processor that numba does not offer."""

import sys
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """In a kernel, `prefetch(array, index)` starts to load an element into the cache. No index can fault."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        for_reading, keep_close, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind),
            [address, for_reading, keep_close, as_data],
        )

    return numba.void(array, numba.intp), emit


@intrinsic
def word(_: Any, octets: Any, index: Any) -> Any:
    """In a kernel, `word(octets, index)` is eight bytes as one little-endian integer. Nothing is checked."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> Any:
        data = context.make_array(octets)(context, builder, arguments[0]).data
        value = builder.load(
            builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer()), align=1
        )
        return value if sys.byteorder == "little" else builder.bswap(value)

    return numba.uint64(octets, numba.uint64), emit


@intrinsic
def move(_: Any, array: Any, begin: Any, end: Any, by: Any) -> Any:
    """In a kernel, `move(array, begin, end, by)` shifts those elements, as memmove does. Nothing is checked."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> None:
        held = context.make_array(array)(context, builder, arguments[0])
        (first, last, distance) = arguments[1:]
        source = builder.gep(held.data, [first])
        cgutils.raw_memmove(
            builder, builder.gep(source, [distance]), source, builder.sub(last, first), held.itemsize
        )

    return numba.void(array, numba.intp, numba.intp, numba.intp), emit


@intrinsic
def lowest_bit(_: Any, value: Any) -> Any:
    """In a kernel, the place of the lowest bit that is set; 64 if none is."""
    return numba.uint64(numba.uint64), lambda _, builder, __, values: builder.cttz(
        values[0], cgutils.false_bit
    )


@intrinsic
def bit_length(_: Any, value: Any) -> Any:
    """In a kernel, `int.bit_length` of a number that is not negative."""
    return numba.int64(numba.int64), lambda _, builder, __, values: builder.sub(
        ir.IntType(64)(64), builder.ctlz(values[0], cgutils.false_bit)
    )
