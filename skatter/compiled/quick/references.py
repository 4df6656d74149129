"""Which of a kernel's variables must count their references to arrays.

Numba counts them all, and frees an array after its last use. Here an array is freed when its variable is
assigned again or the kernel returns, so a view of it usually needs no count of its own.
"""

from typing import Any

from numba import types
from numba.core import ir

from skatter.compiled.quick.shortcuts import selected_by


def owners_and_borrowers(
    assigned: dict[str, list[Any]], kinds: Any, models: Any
) -> tuple[list[str], set[str]]:
    """Split the variables that refer to arrays into those that count and those that need not.

    `assigned` has the values that each variable is given. A variable need not count if it only ever views
    - arguments and constants, which outlive the call; or
    - variables that are assigned in one place, as it is itself. Each use then follows its own assignment,
      which follows theirs, so the array cannot have been replaced in between.
    """
    referring = [name for name in assigned if models[kinds[name]].contains_nrt_meminfo()]
    viewed = {}
    for name in referring:
        if all(_is_view(value, kinds) for value in assigned[name]):
            viewed[name] = {
                other for value in assigned[name] for other in _operands(value) if other in referring
            }
    lasting: set[str] = set()
    while more := {name for name in viewed.keys() - lasting if viewed[name] <= lasting}:
        lasting |= more
    steady = lasting | {name for name in referring if len(assigned[name]) == 1}
    borrowers = {name for name in viewed.keys() & steady if viewed[name] <= steady}
    return [name for name in referring if name not in borrowers], borrowers


def _operands(value: Any) -> list[str]:
    if isinstance(value, ir.Expr):
        return [variable.name for variable in value.list_vars()]
    return [value.name] if isinstance(value, ir.Var) else []


def _is_view(value: Any, kinds: Any) -> bool:
    """Whether a value surely refers to no array but those of its operands."""
    if not isinstance(value, ir.Expr):
        return isinstance(value, (ir.Arg, ir.Const, ir.Global, ir.Var))
    if value.op in ("build_tuple", "pair_first"):
        return True
    if value.op in ("getattr", "exhaust_iter"):
        return isinstance(kinds[value.value.name], types.BaseTuple)
    if value.op in ("getitem", "static_getitem"):
        whole, index = kinds[value.value.name], value.index if value.op == "getitem" else value.index_var
        return isinstance(whole, types.BaseTuple) or bool(index and selected_by(whole, kinds[index.name]))
    if value.op in ("getiter", "iternext"):
        return _walks_arrays(kinds[value.value.name])
    if value.op == "call" and getattr(kinds[value.func.name], "typing_key", None) in (enumerate, zip):
        return all(_walks_arrays(kinds[operand.name]) for operand in value.args)
    return False


def _walks_arrays(kind: Any) -> bool:
    if isinstance(kind, types.EnumerateType):
        return _walks_arrays(kind.source_type)
    if isinstance(kind, types.ZipType):
        return all(map(_walks_arrays, kind.source_types))
    return isinstance(kind, (types.Array, types.ArrayIterator, types.RangeType, types.RangeIteratorType))
