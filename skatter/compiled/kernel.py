"""How compiled kernels are declared."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from skatter.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., object])
# The versions of Numba that `quick` has been checked with. Any other compiles in its own, slower way.
QUICK_VERSIONS = ((0, 68),)
IS_QUICK = numba.version_info.short in QUICK_VERSIONS and not os.environ.get("SKATTER_PLAIN_NUMBA")


def kernel(function: Function, **options: bool) -> Function:
    """Compile a function with Numba, and cache it.

    Arithmetic is strict IEEE, so that results do not depend on vector width, unless `fastmath` is asked for.
    """
    # An option that is not stated would be taken from whichever kernel first calls this one.
    usual = {"nogil": True, "error_model": "numpy", "fastmath": False, "forceinline": False, "_nrt": True}
    if IS_QUICK:
        from skatter.compiled.quick.dispatcher import QuickKernel

        dispatcher = QuickKernel(function, targetoptions=usual | options | {"nopython": True})
    else:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **usual | options)(function)
    dispatcher._cache = KernelCache(function, "skatter.compiled.quick.compiling" if IS_QUICK else "")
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
        data = context.data_model_manager[signature.args[0]].get(builder, arguments[0], "data")
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep close, data

    return numba.void(array, index), generate
