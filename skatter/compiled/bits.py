"""Inside kernels: 64 bytes compared at once, and the words of bits that result."""

from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

WINDOW = 64
_BYTE = ir.IntType(8)
_BYTES = ir.VectorType(_BYTE, WINDOW)


@intrinsic  # type: ignore[untyped-decorator, unused-ignore]
def bytes_within(typing_context: Any, data: Any, at: Any, low: Any, high: Any) -> Any:
    """Bit k says whether data[at + k] is from `low` to `high`. All 64 must exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def spread(number: Any) -> Any:
            first = builder.insert_element(_BYTES(None), builder.trunc(number, _BYTE), ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WINDOW)(None))

        read = partial(context.data_model_manager[signature.args[0]].get, builder, arguments[0])
        at, low, high = arguments[1:]
        if context.enable_boundscheck:
            for index in (at, builder.add(at, at.type(WINDOW - 1))):
                cgutils.do_boundscheck(context, builder, index, read("nitems"))
        window = builder.load(builder.bitcast(builder.gep(read("data"), [at]), _BYTES.as_pointer()), align=1)
        inside = builder.icmp_unsigned("<=", builder.sub(window, spread(low)), spread(builder.sub(high, low)))
        return builder.bitcast(inside, ir.IntType(WINDOW))

    return numba.int64(data, numba.int64, numba.int64, numba.int64), generate


@intrinsic  # type: ignore[untyped-decorator, unused-ignore]
def count_ones(typing_context: Any, word: Any) -> Any:
    return numba.int64(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic  # type: ignore[untyped-decorator, unused-ignore]
def lowest_one(typing_context: Any, word: Any) -> Any:
    """Find the place of a word's lowest set bit, or 64 if there is none."""
    return numba.int64(numba.int64), lambda context, builder, signature, arguments: builder.cttz(
        arguments[0], cgutils.false_bit
    )
