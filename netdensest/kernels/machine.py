"""These intrinsics give kernels some processor instructions and ways to reach memory that numba does not offer."""

import sys
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numba
import numpy as np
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
def load_uint64(_: Any, octets: Any, index: Any) -> Any:
    """In a kernel, `load_uint64(octets, index)` is eight bytes as one little-endian integer. Nothing is checked."""

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> Any:
        data = context.make_array(octets)(context, builder, arguments[0]).data
        value = builder.load(
            builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer()), align=1
        )
        return value if sys.byteorder == "little" else builder.bswap(value)

    return numba.uint64(octets, numba.uint64), emit


@intrinsic
def shift_elements(_: Any, array: Any, begin: Any, end: Any, by: Any) -> Any:
    """In a kernel, `shift_elements(array, begin, end, by)` copies `array[begin:end]` to `begin + by`.

    The two may overlap. Nothing is checked.
    """

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> None:
        held = context.make_array(array)(context, builder, arguments[0])
        (first, last, distance) = arguments[1:]
        source = builder.gep(held.data, [first])
        cgutils.raw_memmove(
            builder, builder.gep(source, [distance]), source, builder.sub(last, first), held.itemsize
        )

    return numba.void(array, numba.intp, numba.intp, numba.intp), emit


@intrinsic
def trailing_zeros(_: Any, value: Any) -> Any:
    """In a kernel, `trailing_zeros(value)` is the index of the lowest bit that is set, or 64 if none is."""
    return numba.uint64(numba.uint64), lambda _, builder, __, values: builder.cttz(
        values[0], cgutils.false_bit
    )


@intrinsic
def bit_length(_: Any, value: Any) -> Any:
    """In a kernel, `bit_length(value)` is `int.bit_length` of a number that is not negative."""
    return numba.int64(numba.int64), lambda _, builder, __, values: builder.sub(
        ir.IntType(64)(64), builder.ctlz(values[0], cgutils.false_bit)
    )


@intrinsic
def is_among(_: Any, value: Any, choices: Any) -> Any:
    """In a kernel, `is_among(value, choices)` is `value in choices` for a tuple of integers, but compiles sooner."""

    def emit(_: Any, builder: ir.IRBuilder, __: Any, arguments: Any) -> Any:
        options = cgutils.unpack_tuple(builder, arguments[1])
        return reduce(builder.or_, [builder.icmp_signed("==", arguments[0], each) for each in options])

    return numba.boolean(numba.int64, numba.types.UniTuple(numba.int64, len(choices))), emit


@intrinsic
def arrays_at(_: Any, template: Any, places: Any) -> Any:
    """In a kernel, `arrays_at(template, places)` is a tuple of flat arrays with the same types as `template`.

    `places` holds the address and the length of each in turn, as `places_of` lists them. The caller must keep the
    arrays alive. This is how one kernel reads many sets of arrays, since it cannot take a list.
    """

    def emit(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> Any:
        numbers, arrays = context.make_array(places)(context, builder, arguments[1]).data, []
        for index, kind in enumerate(template):
            address, length = (
                builder.load(cgutils.gep(builder, numbers, 2 * index + part)) for part in (0, 1)
            )
            array = context.make_array(kind)(context, builder)
            size = context.get_constant(numba.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
            data = builder.inttoptr(address, array.data.type)
            context.populate_array(
                array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
            )
            arrays.append(array._getvalue())
        return context.make_tuple(builder, template, arrays)

    return template(template, places), emit


def places_of(arrays: Sequence[np.ndarray]) -> list[int]:
    """Return the address and the length of each of some flat, contiguous arrays, for `arrays_at`."""
    assert all(array.ndim == 1 and array.flags.c_contiguous for array in arrays)
    return [number for array in arrays for number in (array.ctypes.data, len(array))]
