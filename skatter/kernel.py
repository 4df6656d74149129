"""How compiled kernels are declared."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def _start_from(compiled: str) -> None:
    """Numba ignores a cache that it cannot write to, such as a container's, so work on a private copy."""
    copy = tempfile.mkdtemp(prefix="skatter-kernels-")
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    shutil.copytree(compiled, copy, copy_function=shutil.copyfile, dirs_exist_ok=True)
    os.environ["NUMBA_CACHE_DIR"] = copy  # worker processes inherit it
    numba.config.reload_config()


if os.path.isdir(os.environ.get("SKATTER_KERNELS", "")) and "NUMBA_CACHE_DIR" not in os.environ:
    _start_from(os.environ["SKATTER_KERNELS"])


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic, so that results do not depend on vector width."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile in each process instead
        return cast(Function, numba.njit(**options)(function))


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """In a kernel, `prefetch(array, index)` asks for a cache line that will soon be read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep close, data

    return numba.void(array, index), generate
