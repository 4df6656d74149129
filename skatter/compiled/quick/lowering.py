"""From typed statements to LLVM's instructions.

Numba keeps each variable on the stack and counts each reference, and leaves LLVM to undo most of that. Here
a variable that is assigned once is just its value, and few references are counted.
"""

from collections import defaultdict
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import analysis, cgutils, ir, lowering

from skatter.compiled.quick.context import Builder
from skatter.compiled.quick.references import owners_and_borrowers

COUNTER = types.MemInfoPointer(types.voidptr)


class Lowering(lowering.Lower):  # type: ignore[misc]
    """Lowers one kernel for one signature."""

    context: Any

    def init(self) -> None:
        self._assigned = defaultdict(list)
        for block in self.blocks.values():
            for statement in block.find_insts(ir.Assign):
                self._assigned[statement.target.name].append(statement.value)
        kinds, models = self.fndesc.typemap, self.context.data_model_manager
        owners, self._borrowers = owners_and_borrowers(self._assigned, kinds, models)
        self._uncounted = self.context.subtarget(enable_nrt=False)
        self._values: dict[str, Any] = {}  # of the variables that are assigned once
        self._slots: dict[str, Any] = {}  # of the others
        self._counters: dict[str, list[Any]] = {name: [] for name in owners if self.context.enable_nrt}

    def emit_environment_object(self) -> None:
        """Do nothing. The rare kernel that needs Python's objects declares their home when it does."""

    def setup_function(self, descriptor: Any) -> None:
        super().setup_function(descriptor)
        self.builder.__class__ = Builder

    def lower_function_body(self) -> Any:
        """Lower the blocks in an order that puts each assignment before its uses, and the returns last."""
        graph = analysis.compute_cfg_from_blocks(self.blocks)
        order = sorted(graph.topo_order(), key=lambda label: label in graph.exit_points())
        self.blkmap = {label: self.function.append_basic_block(f"B{label}") for label in order}
        self.pre_lower()
        entry = self.builder.basic_block
        # A loop over bytes does so little that it gains from being unrolled.
        walks_bytes = any(getattr(kind, "dtype", None) == types.uint8 for kind in self.fndesc.argtypes)
        for label in order:
            self.builder.position_at_end(self.blkmap[label])
            for statement in self.blocks[label].body:
                self._lower_statement(statement)
            is_loop = any((label, target) in graph._back_edges for target in statement.get_targets())
            if is_loop and not walks_bytes:
                _keep_rolled(self.builder.block.terminator)
        return entry

    def _lower_statement(self, statement: Any) -> None:
        self.loc = statement.loc
        if isinstance(statement, ir.Assign):
            name, counted = statement.target.name, self.context
            self.context = self._uncounted if name in self._borrowers else counted
            self.storevar(self.lower_assign(self.typeof(name), statement), name)
            self.context = counted
            return
        if isinstance(statement, ir.Return):
            for name in self._counters:
                if name != statement.value.name:
                    self._release(name)
        self.lower_inst(statement)

    def loadvar(self, name: str) -> Any:
        return self._values[name] if len(self._assigned[name]) == 1 else self.builder.load(self.getvar(name))

    def getvar(self, name: str) -> Any:
        if name not in self._slots:
            self._slots[name] = cgutils.alloca_once(
                self.builder, self.context.get_value_type(self.typeof(name))
            )
        return self._slots[name]

    def storevar(self, value: Any, name: str) -> None:
        if name in self._counters:
            counters = self.context.nrt.get_meminfos(self.builder, self.typeof(name), value)
            slots = self._counters[name]
            slots += [cgutils.alloca_once(self.builder, cgutils.voidptr_t) for _ in counters[len(slots) :]]
            self._release(name)
            for (_, counter), slot in zip(counters, slots):
                self.builder.store(counter, slot)
        if len(self._assigned[name]) == 1:
            self._values[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def _release(self, name: str) -> None:
        """Give up a variable's references. Before its first assignment they are null, and nothing happens."""
        for slot in self._counters[name]:
            self.context.nrt.decref(self.builder, COUNTER, self.builder.load(slot))


def _keep_rolled(jump: Any) -> None:
    """Tell LLVM not to unroll a loop of unknown length, which takes long and gains little."""
    module = jump.module
    hint = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    loop = llvm.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, hint)
    jump.set_metadata("llvm.loop", loop)
