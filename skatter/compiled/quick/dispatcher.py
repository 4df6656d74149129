"""A kernel as Python and other kernels see it."""

import gc
from typing import Any

from numba import types
from numba.core import registry, typing


class QuickKernel(registry.CPUDispatcher):  # type: ignore[misc]
    """A dispatcher that makes machine code only when Python calls it.

    It imports the compiler late, since a run that finds everything in the cache has no use for it.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._lowered: dict[Any, Any] = {}
        self._compiler._compile_core = self._compile_for_python

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Type a call from another kernel.

        A constant counts as any integer, or each counter that starts at 0 would cost a second signature.
        """
        parameters, args = self._compiler.fold_argument_types(args, kws)
        args = tuple(kind.literal_type if isinstance(kind, types.IntegerLiteral) else kind for kind in args)
        template = typing.make_concrete_template(self.__name__, self.__name__, [self._lower(args).signature])
        return template, parameters, args, {}

    def get_overload(self, args: Any) -> Any:
        """Give the key under which a caller's lowering finds this kernel."""
        return self._lowered[tuple(args)].instructions

    def _lower(self, args: Any) -> Any:
        from skatter.compiled.quick.compiling import lower

        if args not in self._lowered:
            self._lowered[args] = lower(self.py_func, args, self.targetoptions)
        return self._lowered[args]

    def _compile_for_python(self, args: Any, return_type: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()  # compiling makes millions of objects, which the collector would visit again and again
        try:
            from skatter.compiled.quick.compiling import for_python

            self.targetctx.refresh()
            return for_python(self._lower(tuple(args)))
        finally:
            if was_collecting:
                gc.enable()
