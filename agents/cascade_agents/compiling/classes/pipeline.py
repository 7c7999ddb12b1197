"""numba's compiler, with our passes for a user's functions and methods."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import compiler, ir, ir_utils, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, register_pass

from _cascade_core.jit import uniquely_named
from cascade_agents.compiling.classes.editing import Compilation, Reader
from cascade_agents.compiling.classes.guards import Guards
from cascade_agents.compiling.classes.refusals import RefusalsByName, RefusalsByType
from cascade_agents.compiling.classes.rewriting import Rewriter


def jit_for(
    compilation: Compilation, options: dict[str, Any], owner: type | None = None
) -> Callable[[Any], Any]:
    """Return a decorator that compiles a copy of a method of `owner`, or of a plain function."""

    class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            self.state.compilation, self.state.owner, self.state.guards = compilation, owner, None
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_DropErrstate, untyped_passes.IRProcessing)
            passes.add_pass_after(_Rewrite, untyped_passes.InlineClosureLikes)
            passes.add_pass_after(_UseTypes, typed_passes.NopythonTypeInference)
            passes.finalize()
            return [passes]

    def jit(copy: Any) -> Any:
        # To load a function from the cache, numba imports its module, and a user's may not be
        # there under that name.
        copy.__module__ = copy.__globals__["__name__"] = __name__
        return numba.njit(uniquely_named(copy), pipeline_class=Pipeline, **options)

    return jit


class _Pass(FunctionPass):  # type: ignore[misc]
    def __init__(self) -> None:
        FunctionPass.__init__(self)


@register_pass(mutates_CFG=False, analysis_only=False)
class _DropErrstate(_Pass):
    _name = "cascade_gym_drop_errstate"

    def run_pass(self, state: Any) -> bool:
        """Compiled code gives no floating-point warnings, so `np.errstate` has nothing to do."""
        reader, blocks = Reader(state.func_ir), state.func_ir.blocks.values()
        entries = [step for block in blocks for step in block.find_insts(ir.EnterWith)]
        calls = [reader.origin(entry.contextmanager) for entry in entries]
        if not calls or any(
            reader.value(getattr(c, "func", None)) is not np.errstate for c in calls
        ):
            return False
        unused = {id(part) for call in calls for part in (call, reader.origin(call.func))}
        for block in blocks:
            block.body = [s for s in block.body if not isinstance(s, ir.EnterWith | ir.PopBlock)]
            for step in block.find_insts(ir.Assign):
                step.value = ir.Const(None, step.loc) if id(step.value) in unused else step.value
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Rewrite(_Pass):
    _name = "cascade_gym_rewrite"

    def run_pass(self, state: Any) -> bool:
        RefusalsByName(state.func_ir, state.compilation).edit()
        state.guards = Guards(state.func_ir, state.compilation)
        state.guards.edit()
        Rewriter(state.func_ir, state.compilation, state.owner).edit()
        state.targetctx.refresh()  # The rewriting has made new functions.
        state.typingctx.refresh()
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _UseTypes(_Pass):
    _name = "cascade_gym_use_types"

    def run_pass(self, state: Any) -> bool:
        state.guards.remove_idle(state.func_ir, state.typemap)
        RefusalsByType(state.func_ir, state.compilation, state.typemap, state.calltypes).edit()
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True
