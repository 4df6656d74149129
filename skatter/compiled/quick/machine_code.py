"""From kernels' instructions to machine code.

Numba optimises each function three times and makes machine code of it, and does so again inside each caller.
Here that is done once, for a kernel that Python calls together with all that it reaches.
"""

from typing import Any

from llvmlite import binding
from numba.core import cgutils, codegen, config

# LLVM would copy even a large callee into its only caller, and then optimise it again.
MOST_INLINED_LINES = 500


class Instructions:
    """One kernel's instructions, as text, and the code that they call. It stands in for Numba's library."""

    _reload_init = ()

    def __init__(self, symbol: str, context: Any) -> None:
        self.symbol, self.create_ir_module = symbol, context.create_module
        self._text, self._is_kept_apart = "", False
        self._callees: dict[Any, None] = {}

    def add_ir_module(self, module: Any) -> None:
        self._text = cgutils.normalize_ir_text(str(module))
        is_tiny = "alwaysinline" in module.get_global(self.symbol).attributes
        self._is_kept_apart = not is_tiny and self._text.count("\n") > MOST_INLINED_LINES

    def add_linking_library(self, library: Any) -> None:
        self._callees[library] = None

    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        """Make a module of this kernel and all that it reaches.

        It has its own copy of each callee, so its results cannot depend on what was loaded before it.
        """
        reached: list[Any] = [self]
        for code in reached:
            reached += [callee for callee in getattr(code, "_callees", ()) if callee not in reached]
        kernels = [code for code in reached if isinstance(code, Instructions)]
        module = binding.parse_assembly(self._text)
        for callee in kernels[1:]:
            module.link_in(binding.parse_assembly(callee._text))
        for library in reached:
            if library not in kernels:
                module.link_in(library._get_module_for_linking(), preserve=True)
        for kernel in kernels:
            function = module.get_function(kernel.symbol)
            function.linkage = "linkonce_odr" if kernel is self else "internal"
            if kernel._is_kept_apart:
                function.add_function_attribute("noinline")
        return module


class Program(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel, its callees and its wrapper for Python, in one module."""

    def add_kernel(self, kernel: Instructions) -> None:
        """Add the kernel that the wrapper calls."""
        self.add_llvm_module(kernel._get_module_for_linking())
        self._final_module.get_function(kernel.symbol).linkage = "internal"

    def _get_module_for_linking(self) -> Any:
        """Give the cache the module as it is. No other code links to it, so it needs no copy."""
        return self._final_module

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._final_module.verify()
        passes, builder = self._codegen._module_pass_manager(opt=min(config.OPT, 2))
        passes.run(self._final_module, builder)
