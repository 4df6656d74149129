"""The commonest operations of kernels, each as a few of LLVM's instructions.

A shortcut is given the types of the arguments. It returns the type of the result and a function that emits
the instructions, or None for types that it leaves to Numba. What it emits means just what Numba's would.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from types import SimpleNamespace
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.arraydecl import get_array_index_type
from numba.cpython.builtins import do_minmax
from numba.np import arrayobj

# An emitter is given Numba's context, LLVM's builder and the arguments' values.
Shortcut = tuple[Any, Callable[[Any, Any, Any], Any]] | None
SCALARS = (types.Integer, types.Float, types.Boolean)
FIELDS = ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides")


def fields_of(builder: Any, array: Any) -> Any:
    """Read an array's fields, which Numba's `make_array` would first copy to the stack."""
    return SimpleNamespace(**{name: builder.extract_value(array, k) for k, name in enumerate(FIELDS)})


def _array_of(builder: Any, fields: Any, shape: Any, strides: Any) -> Any:
    fields.shape, fields.strides = cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides)
    fields.nitems = reduce(partial(builder.mul, flags=["nsw"]), shape)
    return cgutils.make_anonymous_struct(builder, [getattr(fields, name) for name in FIELDS])


def _parts(kind: Any) -> tuple[Any, ...]:
    return tuple(kind) if isinstance(kind, types.BaseTuple) else (kind,)


def _unpacked(builder: Any, kind: Any, value: Any) -> Any:
    return cgutils.unpack_tuple(builder, value, len(kind)) if isinstance(kind, types.BaseTuple) else [value]


def selected_by(array: Any, index: Any) -> Any:
    """The type of `array[index]`, if that is a number or a view. Otherwise None."""
    is_plain = type(array) is types.Array and isinstance(array.dtype, SCALARS) and _parts(index)
    if not is_plain or not all(isinstance(part, (types.Integer, types.SliceType)) for part in _parts(index)):
        return None
    return get_array_index_type(array, index).result


def _locate(context: Any, builder: Any, array: Any, index: Any, values: Any) -> Any:
    """Give the array's fields, and the address, shape and strides of what the index selects."""
    fields, indices = fields_of(builder, values[0]), _unpacked(builder, index, values[1])
    checked = context.enable_boundscheck
    return fields, *arrayobj.basic_indexing(context, builder, array, fields, _parts(index), indices, checked)


def _get_item(array: Any, index: Any) -> Shortcut:
    if (result := selected_by(array, index)) is None:
        return None

    def emit(context: Any, builder: Any, values: Any) -> Any:
        fields, fields.data, shape, strides = _locate(context, builder, array, index, values)
        if not shape:
            return arrayobj.load_item(context, builder, array, fields.data)
        view = _array_of(builder, fields, shape, strides)
        if context.enable_nrt:
            context.nrt.incref(builder, result, view)
        return view

    return result, emit


def _set_item(array: Any, index: Any, item: Any) -> Shortcut:
    if not (isinstance(selected_by(array, index), SCALARS) and isinstance(item, SCALARS) and array.mutable):
        return None

    def emit(context: Any, builder: Any, values: Any) -> Any:
        address = _locate(context, builder, array, index, values)[1]
        value = context.cast(builder, values[2], item, array.dtype)
        arrayobj.store_item(context, builder, array, value, address)

    return types.none, emit


def _length(array: Any) -> Shortcut:
    if type(array) is not types.Array or not array.ndim:
        return None
    return types.intp, lambda _, builder, values: builder.extract_value(fields_of(builder, *values).shape, 0)


def _extreme(beats: Any, *kinds: Any) -> Shortcut:
    """The least or the greatest of some numbers of one type."""
    if len(kinds) < 2 or len(set(kinds)) > 1 or not isinstance(kinds[0], (types.Integer, types.Float)):
        return None
    return kinds[0], lambda context, builder, values: do_minmax(context, builder, kinds, values, beats)


def _whole(*kinds: Any) -> Shortcut:
    if kinds not in ((types.float64,), (types.boolean,)):
        return None
    return types.intp, lambda context, builder, values: context.cast(builder, *values, *kinds, types.intp)


def _counted_up(*kinds: Any) -> Shortcut:
    """A new array of `np.arange`, from 0."""
    if kinds != (types.int64,):
        return None
    array = types.Array(types.int64, 1, "C")

    def emit(context: Any, builder: Any, values: Any) -> Any:
        length = do_minmax(context, builder, kinds * 2, [*values, cgutils.intp_t(0)], operator.gt)
        made = _allocate(context, builder, array, [length])
        with cgutils.for_range(builder, length) as loop:
            builder.store(loop.index, builder.gep(fields_of(builder, made).data, [loop.index]))
        return made

    return array, emit


def _range(*kinds: Any) -> Shortcut:
    if kinds not in ((types.int64,), (types.int64, types.int64)):
        return None

    def emit(context: Any, builder: Any, values: Any) -> Any:
        start, stop = [cgutils.intp_t(0), *values][-2:]
        return cgutils.make_anonymous_struct(builder, [start, stop, cgutils.intp_t(1)])

    return types.range_state64_type, emit


def _allocate(context: Any, builder: Any, array: Any, shape: list[Any]) -> Any:
    itemsize = cgutils.intp_t(array.dtype.bitwidth // 8 if array.dtype != types.boolean else 1)
    size, is_wrong = itemsize, builder.icmp_signed("<", reduce(builder.or_, shape), cgutils.intp_t(0))
    for length in shape:
        size, overflows = cgutils.unpack_tuple(builder, builder.smul_with_overflow(size, length))
        is_wrong = builder.or_(is_wrong, overflows)
    with cgutils.if_unlikely(builder, is_wrong):
        context.call_conv.return_user_exc(builder, ValueError, ("an array's size is negative or too large",))
    memory = context.nrt.meminfo_alloc_aligned(
        builder, size, context.get_preferred_array_alignment(array.dtype)
    )
    pointer = context.get_data_type(array.dtype).as_pointer()
    data = builder.bitcast(context.nrt.meminfo_data(builder, memory), pointer)
    fields = SimpleNamespace(meminfo=memory, parent=cgutils.voidptr_t(None), itemsize=itemsize, data=data)
    strides = list(accumulate(reversed(shape[1:]), builder.mul, initial=itemsize))[::-1]
    return _array_of(builder, fields, shape, strides)


def _new_array(fill: int | None, shape: Any, dtype: Any = None) -> Shortcut:
    """A new array of `np.empty`, `np.zeros` or `np.ones`."""
    item = getattr(dtype, "instance_type", None) if dtype else types.float64
    if not isinstance(item, SCALARS) or {type(part) for part in _parts(shape)} != {types.Integer}:
        return None
    array = types.Array(item, len(_parts(shape)), "C")

    def emit(context: Any, builder: Any, values: Any) -> Any:
        given = zip(_unpacked(builder, shape, values[0]), _parts(shape))
        made = _allocate(
            context, builder, array, [context.cast(builder, *pair, types.intp) for pair in given]
        )
        fields = fields_of(builder, made)
        if fill == 0:
            cgutils.memset(builder, fields.data, builder.mul(fields.itemsize, fields.nitems), 0)
        elif fill is not None:
            _fill(context, builder, array, made, context.get_constant(item, fill))
        return made

    return array, emit


def _full(shape: Any, item: Any, dtype: Any = None) -> Shortcut:
    if not isinstance(item, SCALARS) or not (
        empty := _new_array(None, shape, dtype or types.NumberClass(item))
    ):
        return None
    array, allocate = empty

    def emit(context: Any, builder: Any, values: Any) -> Any:
        made = allocate(context, builder, values)
        _fill(context, builder, array, made, context.cast(builder, values[1], item, array.dtype))
        return made

    return array, emit


def _fill(context: Any, builder: Any, array: Any, made: Any, value: Any) -> None:
    fields = fields_of(builder, made)
    with cgutils.for_range(builder, fields.nitems) as loop:
        arrayobj.store_item(context, builder, array, value, builder.gep(fields.data, [loop.index]))


SHORTCUTS: dict[Any, Callable[..., Shortcut]] = {
    operator.getitem: _get_item,
    operator.setitem: _set_item,
    len: _length,
    min: partial(_extreme, operator.lt),
    max: partial(_extreme, operator.gt),
    int: _whole,
    range: _range,
    np.empty: partial(_new_array, None),
    np.zeros: partial(_new_array, 0),
    np.ones: partial(_new_array, 1),
    np.full: _full,
    np.arange: _counted_up,
}
