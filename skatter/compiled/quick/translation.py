"""From a kernel's bytecode to statements whose variables have types."""

import copy
from functools import cache
from inspect import iscode
from typing import Any

from numba import types
from numba.core import (
    analysis,
    bytecode,
    inline_closurecall,
    interpreter,
    ir_utils,
    postproc,
    ssa,
    transforms,
    typing,
)
from numba.core.compiler import StateDict
from numba.core.datamodel import models, register_default
from numba.core.registry import cpu_target
from numba.core.rewrites import rewrite_registry
from numba.core.typed_passes import PreLowerStripPhis, type_inference_stage
from numba.core.untyped_passes import RewriteDynamicRaises

from skatter.compiled.quick.shortcuts import SHORTCUTS


class Operation(types.Function):  # type: ignore[misc]
    """The type of a function or an operator, which settles each kind of call once.

    Numba would try every candidate again at each use, on each round of inference, and in lowering.
    """

    def __init__(self, plain: Any, options: str) -> None:
        self._options = options  # Numba compiles its own functions with the caller's
        self._signatures: dict[Any, Any] = {}
        self.emitters: dict[Any, Any] = {}
        super().__init__(plain.templates)

    @property
    def key(self) -> Any:
        return super().key, self._options

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        call = tuple(args), tuple(kws.items())
        if call not in self._signatures:
            self._signatures[call] = self._shortcut(args, kws) or super().get_call_type(context, args, kws)
        return self._signatures[call]

    def _shortcut(self, args: Any, kws: Any) -> Any:
        if kws or self.typing_key not in SHORTCUTS:
            return None
        kinds = tuple(map(types.unliteral, args))
        if not (shortcut := SHORTCUTS[self.typing_key](*kinds)):
            return None
        result, self.emitters[kinds] = shortcut
        return typing.signature(result, *kinds)


register_default(Operation)(models.OpaqueModel)


class _TypingContext(typing.Context):  # type: ignore[misc]
    options: str
    operations: dict[
        int, tuple[Operation, Any]
    ]  # by the identity of a function, which is kept alive beside it

    def refresh(self) -> None:
        cpu_target.typing_context.refresh()  # whose tables this copy shares

    def resolve_value_type(self, value: Any) -> Any:
        if callable(value) and id(value) in self.operations:
            return self.operations[id(value)][0]
        kind = super().resolve_value_type(value)
        if type(kind) is types.Function:
            kind = Operation(kind, self.options)
            self.operations[id(value)] = kind, value
        return kind

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        if isinstance(function, Operation):
            return function.get_call_type(self, args, kws)
        return super().resolve_function_type(function, args, kws)


def typing_context(options: str) -> Any:
    """The context for kernels with these compiler options. It shares the tables of Numba's own."""
    return _typing_context(options, len(typing.templates.builtin_registry.globals))


@cache
def _typing_context(options: str, n_declared: int) -> Any:
    """Start afresh when more is declared, as `lanes` does when it gives the operators new types."""
    context = copy.copy(cpu_target.typing_context)
    context.__class__, context.options, context.operations = _TypingContext, options, {}
    return context


def statements_of(function: Any, args: Any, flags: Any) -> Any:
    """Read a function's bytecode into Numba's statements, in which each variable is assigned once."""
    identity = bytecode.FunctionIdentity.from_function(function)
    code = interpreter.Interpreter(identity).interpret(bytecode.ByteCode(identity))
    if any(map(iscode, function.__code__.co_consts)):  # a nested function or a comprehension
        postproc.PostProcessor(code).run()
        inline_closurecall.InlineClosureCallPass(code, flags.auto_parallel, {}, True).run()
        ir_utils.fixup_var_define_in_scope(code.blocks)
    code.blocks, code.generator_info = transforms.canonicalize_cfg(code.blocks), None
    analysis.rewrite_semantic_constants(code, args)
    analysis.dead_branch_prune(code, args)
    _mark_constants(code)
    RewriteDynamicRaises().run_pass(StateDict(func_ir=code))
    code = ssa.reconstruct_ssa(code)
    code._definitions = ir_utils.build_definitions(code.blocks)
    return code


def _mark_constants(code: Any) -> None:
    """Mark constant indices, exponents and exceptions, as Numba does but without its analysis afterwards."""
    for rewrite in (make(StateDict(func_ir=code)) for make in rewrite_registry.rewrites["before-inference"]):
        for label in code.blocks:
            while rewrite.match(code, code.blocks[label], None, None):
                code.blocks[label] = rewrite.apply()


def with_types(code: Any, args: Any, context: Any) -> tuple[Any, Any]:
    """Infer the types. It gives the statements, ready for lowering, and Numba's record of the types."""
    inferred = type_inference_stage(context.typing_context, context, code, args, None)
    code = PreLowerStripPhis()._strip_phi_nodes(code)
    code._definitions = ir_utils.build_definitions(code.blocks)
    return code, inferred
