"""Add our passes to numba's compiler, for compiling a user's functions and methods.

numba compiles a function in a series of *passes* over its intermediate representation (IR, see
`editing.py`). We add three:

1. `_DropErrstate` removes `with np.errstate(...)`, which numba can't compile.
2. `_Rewrite` runs before numba infers types. It rejects unsupported code, rewrites what numba would
   refuse, and inserts *guards*: tests that stop the code where it would differ from Python.
3. `_UseTypes` runs after type inference. It removes the guards that these types don't need, and
   rejects code whose types would behave differently in Python.
"""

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
    """Return an `njit` decorator with our passes. For a method, `owner` is its class."""

    class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            # numba hands this state to every pass.
            self.state.compilation = compilation
            self.state.owner = owner
            self.state.guards = None
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_DropErrstate, untyped_passes.IRProcessing)
            passes.add_pass_after(_Rewrite, untyped_passes.InlineClosureLikes)
            passes.add_pass_after(_UseTypes, typed_passes.NopythonTypeInference)
            passes.finalize()
            return [passes]

    def jit(function_copy: Any) -> Any:
        # numba imports a function's module when it loads the function from the cache. The user's
        # module may not be importable, so give the copy this module's name.
        function_copy.__module__ = function_copy.__globals__["__name__"] = __name__
        return numba.njit(uniquely_named(function_copy), pipeline_class=Pipeline, **options)

    return jit


class _Pass(FunctionPass):  # type: ignore[misc]
    """Base class of our passes. `run_pass` returns whether it changed the IR."""

    def __init__(self) -> None:  # numba declares it abstract.
        FunctionPass.__init__(self)


@register_pass(mutates_CFG=False, analysis_only=False)
class _DropErrstate(_Pass):
    _name = "cascade_gym_drop_errstate"

    def run_pass(self, state: Any) -> bool:
        """Compiled code gives no floating-point warnings, so `np.errstate` has nothing to do."""
        reader = Reader(state.func_ir)
        blocks = state.func_ir.blocks.values()
        withs = [statement for block in blocks for statement in block.find_insts(ir.EnterWith)]
        calls = [reader.origin(statement.contextmanager) for statement in withs]
        managers = [reader.known_value(getattr(call, "func", None)) for call in calls]
        if not managers or any(manager is not np.errstate for manager in managers):
            return False
        # Each call `np.errstate(...)`, and the lookup of `np.errstate`, is replaced by `None`.
        unused = {id(part) for call in calls for part in (call, reader.origin(call.func))}
        for block in blocks:
            block.body = [
                statement
                for statement in block.body
                if not isinstance(statement, ir.EnterWith | ir.PopBlock)
            ]
            for statement in block.find_insts(ir.Assign):
                if id(statement.value) in unused:
                    statement.value = ir.Const(None, statement.loc)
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
        state.targetctx.refresh()  # Make numba load the overloads that the rewriting defined.
        state.typingctx.refresh()
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _UseTypes(_Pass):
    _name = "cascade_gym_use_types"

    def run_pass(self, state: Any) -> bool:
        state.guards.remove_unneeded(state.func_ir, state.typemap)
        RefusalsByType(state.func_ir, state.compilation, state.typemap, state.calltypes).edit()
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True
