"""The steps from a Python function to machine code."""

import copy
from typing import Any, NamedTuple

from numba import types
from numba.core import compiler, environment, errors, funcdesc, targetconfig, typing
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from skatter.compiled.quick.context import Context, holds_only
from skatter.compiled.quick.lowering import Lowering
from skatter.compiled.quick.machine_code import Instructions, Program
from skatter.compiled.quick.translation import statements_of, typing_context, with_types


class Lowered(NamedTuple):
    """A kernel for one signature, as far as LLVM's instructions."""

    signature: Any
    descriptor: Any
    instructions: Instructions
    context: Any
    environment: Any


def lower(function: Any, args: Any, options: dict[str, Any]) -> Lowered:
    """Make a kernel's instructions, and let other kernels call them."""
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), options)
    context = compiler._make_subtarget(cpu_target.target_context, flags)
    context.__class__, context.typing_context = Context, typing_context(flags.get_mangle_string())
    with targetconfig.ConfigStack().enter(flags):
        code, (kinds, result, calls, _) = with_types(statements_of(function, args, flags), args, context)
        if not flags.nrt and context.data_model_manager[result].contains_nrt_meminfo():
            raise errors.TypingError(
                f"{function.__name__} counts no references, so it cannot return an array"
            )
        descriptor = funcdesc.PythonFunctionDescriptor.from_specialized_function(
            code, kinds, result, calls, context.mangler, flags.forceinline, noalias=False, abi_tags=()
        )
        instructions = Instructions(descriptor.mangled_name, context)
        with context.push_code_library(instructions):
            lowering = Lowering(context, instructions, descriptor, code, metadata={})
            lowering.lower()
    cpu_target.target_context.insert_user_function(instructions, descriptor, [instructions])
    descriptor.typemap = descriptor.calltypes = None
    return Lowered(typing.signature(result, *args), descriptor, instructions, context, lowering.env)


def for_python(kernel: Lowered) -> Any:
    """Make machine code that Python can call, in the record that Numba's dispatcher and cache expect."""
    # The wrapper's constants get a home of their own, which no caller's cached code can replace.
    descriptor = copy.copy(kernel.descriptor)
    descriptor.abi_tags = ("python",)
    constants = environment.Environment.from_fndesc(descriptor)
    # Counting references to the arguments matters only if the result might view them.
    is_plain = holds_only(kernel.signature.args, types.Array) and holds_only(kernel.signature.return_type)
    context = kernel.context.subtarget(enable_nrt=not is_plain, fndesc=descriptor, environment=constants)

    program = Program(context.codegen(), descriptor.qualname)
    program.enable_object_caching()
    with context.push_code_library(program):
        context.create_cpython_wrapper(program, descriptor, constants, None, release_gil=True)
    program.add_linking_library(rtsys.library)
    program.add_kernel(kernel.instructions)
    compiled = compiler.compile_result(
        typing_context=cpu_target.typing_context,
        target_context=cpu_target.target_context,
        entry_point=context.get_executable(program, descriptor, constants),
        library=program,
        signature=kernel.signature,
        objectmode=False,
        lifted=(),
        fndesc=descriptor,
        environment=constants,
        metadata={},
        reload_init=[],
    )
    for others in compiled._find_referenced_environments():
        context.codegen().set_env(others.env_name, others)
    return compiled
