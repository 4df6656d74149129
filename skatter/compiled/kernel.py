"""How compiled kernels are declared."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from skatter.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function, **options: bool) -> Function:
    """Compile a function with Numba, and cache it.

    Arithmetic is strict IEEE, so that results do not depend on vector width, unless `fastmath` is asked for.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def inner_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references.

    In a short loop, that is most of the time.
    """
    return kernel(function, _nrt=False)


def tiny_kernel(function: Function) -> Function:
    """An inner kernel that is copied into its callers, since a call would cost as much as its work."""
    return kernel(function, _nrt=False, forceinline=True)


@intrinsic  # type: ignore[untyped-decorator, unused-ignore]
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask, in a kernel, for a cache line that will soon be read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep close, data

    return numba.void(array, index), generate
