"""Eight numbers that a kernel handles as one, in the processor's vector registers.

`Lanes` take the usual arithmetic and comparisons, with each other or with a plain number. A comparison gives
`Flags`, and `where` then stands in for `if`. No lane affects another, and no sum is reordered, so a result
never depends on its neighbours. A product may be fused with a sum. They exist only inside kernels.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from skatter.arrays import Array
from skatter.compiled.kernel import kernel

LANES = 8
Lanes: TypeAlias = Any
Flags: TypeAlias = Any

_VECTOR, _MASK = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_INTEGERS, _INDEX = ir.VectorType(ir.IntType(64), LANES), ir.IntType(32)
# Adding this to x leaves, in a double's low half, what the high half of 2^x holds.
_IN_LOW_BITS = 2.0**32 + 1023


class _LanesType(types.Type):  # type: ignore[misc]
    pass


class _FlagsType(types.Type):  # type: ignore[misc]
    pass


_lanes, _flags = _LanesType("Lanes"), _FlagsType("Flags")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_FlagsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _MASK))
# What an operation takes. A plain number may stand for lanes, and is copied to all eight.
_NUMBERS = (_LanesType, types.Float, types.Integer)
_ONE, _FLAGS, _INTEGER, _ARRAY = (_LanesType,), (_FlagsType,), (types.Integer,), (types.Array,)


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _lanes:
        return value
    first = builder.insert_element(
        _VECTOR(None), context.cast(builder, value, kind, types.float64), _INDEX(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _define(name: Any, takes: list[tuple[type, ...]], gives: Any, emit: Callable[..., Any]) -> None:
    """Teach Numba a function or operator. `emit` is given LLVM's builder, and then the arguments."""
    is_operator = name.__module__ in ("_operator", "builtins")
    forms = [kinds for kinds in product(*takes) if not is_operator or {_LanesType, _FlagsType} & set(kinds)]

    def result(*kinds: Any) -> Any:
        fits = any(all(map(isinstance, kinds, form)) for form in forms)
        return gives if fits and all(getattr(kind, "is_c_contig", True) for kind in kinds) else None

    def argument(context: Any, builder: Any, allowed: tuple[type, ...], kind: Any, value: Any) -> Any:
        if allowed is _ARRAY:
            return context.data_model_manager[kind].get(builder, value, "data")
        return _as_vector(context, builder, kind, value) if allowed is _NUMBERS else value

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder, *(argument(context, builder, *given) for given in zip(takes, signature.args, values))
        )

    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(name)(lambda _: typers[len(takes) - 1])
    for form in forms:
        lower_builtin(name, *form)(lowered)


def _llvm(name: str) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, value: Any) -> Any:
        declared = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, [value])

    return emit


def _address(builder: Any, data: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


def _power_of_two(builder: Any, exponents: Any) -> Any:
    bits = builder.bitcast(builder.fadd(exponents, _VECTOR([_IN_LOW_BITS] * LANES)), _INTEGERS)
    return builder.bitcast(builder.shl(bits, _INTEGERS([32] * LANES)), _VECTOR)


def _exponent_of_two(builder: Any, values: Any) -> Any:
    bits = builder.lshr(builder.bitcast(values, _INTEGERS), _INTEGERS([32] * LANES))
    bits = builder.or_(bits, builder.bitcast(_VECTOR([2.0**32] * LANES), _INTEGERS))
    return builder.fsub(builder.bitcast(bits, _VECTOR), _VECTOR([_IN_LOW_BITS] * LANES))


def spread(number: float) -> Lanes:
    """The same number in every lane."""


def load(array: Any, at: int) -> Lanes:
    """Eight neighbours in a contiguous array of doubles. `at` counts as in `array.flat`, and is unchecked."""


def store(array: Any, at: int, values: Lanes) -> None:
    """The reverse of `load`."""


def lane(values: Lanes, number: int) -> Any:
    """One lane's number."""


def where(flags: Flags, if_set: Lanes, otherwise: Lanes) -> Lanes:
    """Choose between two values in each lane, as NumPy's `where` does."""


def flags_of(bits: int) -> Flags:
    """An integer's lowest eight bits."""


def any_of(flags: Flags) -> Any:
    """Whether any is set."""


def sqrt(values: Lanes) -> Lanes:
    """Each lane's square root."""


def rounded(values: Lanes) -> Lanes:
    """Round each lane to the nearest whole number."""


def power_of_two(exponents: Lanes) -> Lanes:
    """Raise 2 to exponents from -1022 to 1023: exactly for whole ones, and by straight lines between."""


def exponent_of_two(values: Lanes) -> Lanes:
    """The reverse of `power_of_two`."""


for _plain, _in_place, _instruction in (
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
    (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
):
    _define(_plain, [_NUMBERS, _NUMBERS], _lanes, partial(_instruction, flags=["contract"]))
    _define(_in_place, [_ONE, _NUMBERS], _lanes, partial(_instruction, flags=["contract"]))
for _plain, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _define(_plain, [_NUMBERS, _NUMBERS], _flags, lambda b, x, y, sign=_sign: b.fcmp_ordered(sign, x, y))
_define(operator.and_, [_FLAGS, _FLAGS], _flags, ir.IRBuilder.and_)
_define(operator.or_, [_FLAGS, _FLAGS], _flags, ir.IRBuilder.or_)
_define(operator.xor, [_FLAGS, _FLAGS], _flags, ir.IRBuilder.xor)
_define(operator.invert, [_FLAGS], _flags, lambda b, x: b.xor(x, _MASK([1] * LANES)))
_define(operator.neg, [_ONE], _lanes, ir.IRBuilder.fneg)
_define(abs, [_ONE], _lanes, _llvm("fabs"))
_define(sqrt, [_ONE], _lanes, _llvm("sqrt"))
_define(rounded, [_ONE], _lanes, _llvm("rint"))
_define(power_of_two, [_ONE], _lanes, _power_of_two)
_define(exponent_of_two, [_ONE], _lanes, _exponent_of_two)
_define(spread, [_NUMBERS], _lanes, lambda b, x: x)
_define(where, [_FLAGS, _NUMBERS, _NUMBERS], _lanes, ir.IRBuilder.select)
_define(lane, [_ONE, _INTEGER], types.float64, ir.IRBuilder.extract_element)
_define(load, [_ARRAY, _INTEGER], _lanes, lambda b, data, at: b.load(_address(b, data, at), align=8))
_define(
    store,
    [_ARRAY, _INTEGER, _NUMBERS],
    types.none,
    lambda b, data, at, x: b.store(x, _address(b, data, at), align=8) and cgutils.voidptr_t(None),
)
_define(flags_of, [_INTEGER], _flags, lambda b, bits: b.bitcast(b.trunc(bits, ir.IntType(LANES)), _MASK))
_define(
    any_of,
    [_FLAGS],
    types.boolean,
    lambda b, x: b.icmp_unsigned("!=", b.bitcast(x, ir.IntType(LANES)), ir.IntType(LANES)(0)),
)


@kernel
def aligned(rows: int, width: int) -> Array:
    """An empty matrix that starts on a cache line. Lanes that straddle two take twice as long to move."""
    memory = np.empty(rows * width + LANES)
    start = LANES - np.int64(memory.ctypes.data) // 8 % LANES
    return memory[start : start + rows * width].reshape(rows, width)


@kernel
def aligned_zeros(rows: int, width: int) -> Array:
    matrix = aligned(rows, width)
    for at in range(0, matrix.size, LANES):
        store(matrix, at, 0.0)
    return matrix
