"""Numba's context for lowering, with the shortcuts, and leaner loops and reference counts."""

from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, cpu, pythonapi
from numba.core.registry import cpu_target
from numba.core.runtime.context import NRTContext

from skatter.compiled.quick.shortcuts import fields_of
from skatter.compiled.quick.translation import Operation


class Builder(llvm.IRBuilder):  # type: ignore[misc]
    def extract_value(self, whole: Any, index: Any, name: str = "") -> Any:
        """Take a field of a structure. If it was put there in plain sight, that needs no instruction."""
        source, indices = whole, list(index) if isinstance(index, (list, tuple)) else [index]
        while isinstance(source, llvm.InsertValue) and len(source.indices) == len(indices) == 1:
            if source.indices[0] == indices[0]:
                return source.value
            source = source.aggregate
        return super().extract_value(whole, index)


class _References(NRTContext):  # type: ignore[misc]
    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> Any:
        """List the counters that a value refers to, without taking apart what can hold none."""
        models = self._context.data_model_manager
        model = models[kind]
        counters = [(kind, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
        for member, read in model.traverse(builder):
            if models[member].contains_nrt_meminfo():
                counters += self.get_meminfos(builder, member, read(value))
        return counters


class _Arguments(pythonapi.PythonAPI):  # type: ignore[misc]
    def to_native_value(self, kind: Any, given: Any) -> Any:
        """Unpack an argument from Python, without checking again the types that chose this signature."""
        context, builder = self.context, self.builder
        if isinstance(kind, types.BaseTuple) and holds_only(kind, types.Array):
            parts = [self.to_native_value(part, self.tuple_getitem(given, k)) for k, part in enumerate(kind)]
            whole = context.make_tuple(builder, kind, [part.value for part in parts])
            return pythonapi.NativeValue(
                whole, builder.icmp_signed("!=", self.err_occurred(), self.pyobj(None))
            )
        if type(kind) is not types.Array:
            return super().to_native_value(kind, given)
        with builder.goto_entry_block():
            array = builder.alloca(context.get_value_type(kind))
        adapt = self.nrt_adapt_ndarray_from_python if context.enable_nrt else self.numba_array_adaptor
        adapt(given, builder.bitcast(array, self.voidptr))
        return pythonapi.NativeValue(builder.load(array))


def holds_only(kind: Any, *allowed: type) -> bool:
    """Whether a type is made of nothing but numbers and what is `allowed`."""
    if isinstance(kind, (types.BaseTuple, tuple)):
        return all(holds_only(part, *allowed) for part in kind)
    return isinstance(kind, (types.Number, types.Boolean, types.NoneType, *allowed))


class Context(cpu.CPUContext):  # type: ignore[misc]
    """A copy of Numba's context, which shares its tables."""

    @property
    def nrt(self) -> Any:
        return _References(self, self.enable_nrt)

    def refresh(self) -> None:
        cpu_target.target_context.refresh()

    def get_python_api(self, builder: Any) -> Any:
        builder.__class__ = Builder
        return _Arguments(self, builder)

    def get_function(self, function: Any, signature: Any, _firstcall: bool = True) -> Any:
        if isinstance(function, Operation) and (emit := function.emitters.get(signature.args)):
            return lambda builder, values, loc=None: emit(self, builder, values)
        if function == "iternext" and signature.args == (types.range_iter64_type,):
            return _next_in_range
        # Numba often asks for a named operation that need not exist, and would reload its tables each time.
        usual = super().get_function(function, signature, _firstcall and not isinstance(function, str))
        if function == "getiter" and signature.args == (types.range_state64_type,):
            return lambda builder, values: _start_range(builder, *values) or usual(builder, values)
        return usual

    def get_getattr(self, kind: Any, name: str) -> Any:
        if type(kind) is types.Array and name == "shape":
            return lambda context, builder, kind, array, name: fields_of(builder, array).shape
        return super().get_getattr(kind, name)

    def pair_first(self, builder: Any, pair: Any, kind: Any) -> Any:
        return builder.extract_value(pair, 0)

    def pair_second(self, builder: Any, pair: Any, kind: Any) -> Any:
        return builder.extract_value(pair, 1)


def _start_range(builder: Any, state: Any) -> Any:
    """Make the iterator of a range whose step is plainly 1. For any other, give None."""
    start, stop, step = cgutils.unpack_tuple(builder, state, 3)
    if not (isinstance(step, llvm.Constant) and step.constant == 1):
        return None
    position = cgutils.alloca_once_value(builder, start)
    remaining = cgutils.alloca_once_value(builder, builder.sub(stop, start))
    return cgutils.make_anonymous_struct(builder, [position, stop, step, remaining])


def _next_in_range(builder: Any, values: Any) -> Any:
    position, step, remaining = (builder.extract_value(values[0], field) for field in (0, 2, 3))
    value, count = builder.load(position), builder.load(remaining)
    is_valid = builder.icmp_signed(">", count, count.type(0))
    with builder.if_then(is_valid):
        builder.store(builder.add(value, step), position)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), remaining)
    return cgutils.make_anonymous_struct(builder, [value, is_valid])
