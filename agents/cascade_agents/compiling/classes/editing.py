"""Base classes for reading and editing numba's IR of a user's function.

numba translates bytecode to an *IR* (intermediate representation): blocks of statements that each
do one thing. `y = f(x) + 1` becomes roughly

    $1 = global(f)
    $2 = call $1(x)
    $3 = const(1)
    y = $2 + $3

Each line is an `ir.Assign` to an `ir.Var`. Its value is a global, a constant, another variable, or
an `ir.Expr` whose `op` is "call", "binop", "getattr" and so on.

We edit the IR rather than the source, which may not be available in a worker process or at an
interactive prompt.
"""

import enum
import types
from collections.abc import Collection
from typing import Any

import numba
import numpy as np
from numba.core import ir, ir_utils

from cascade_agents.compiling.branches import UserFunctions
from cascade_agents.compiling.snapshot import NotCompilable

UNKNOWN = object()  # stands for a value that isn't known at compile time


class Compilation:
    """The settings and state that all passes share while a user's code is compiled.

    The defaults are for a `@score_agent` function. `compiler.Members` extends it for a class.

    Attributes:
        functions: Numbers the user's functions, and records which branches they take.
        refusal: The first reason found why the code can't be compiled.
    """

    # Whether every NumPy call goes through `numpy_calls.py`. More code compiles, but more slowly.
    replaces_all_numpy = False
    # Whether this is built-in code, whose branches aren't counted.
    is_built_in = False
    # Whether `math.log(0)` and the like must raise, as in Python, rather than give ∞ or NaN.
    math_errors_raise = False
    # The arguments known to be Python numbers rather than NumPy's, as (function number, name).
    python_number_arguments: Collection[tuple[int, str]] = ()
    # The attributes and arguments that are floats when compiled, but may be ints in Python.
    ints_held_as_floats: Collection[str] = ()

    def __init__(self, functions: UserFunctions) -> None:
        self.functions = functions
        self.refusal: NotCompilable | None = None

    def refuse(self, refusal: NotCompilable) -> Exception:
        """Record why the code can't be compiled, and return an error to raise through numba."""
        self.refusal = self.refusal or refusal
        return numba.TypingError(str(refusal))  # type: ignore[no-any-return]

    def is_class_or_base(self, value: Any) -> bool:
        """Return whether `value` is the class being compiled, or one of its bases."""
        return False


def is_expression(value: Any, *operations: str) -> bool:
    """Return whether an IR value is an expression whose `op` is one of these."""
    return isinstance(value, ir.Expr) and value.op in operations


class Reader:
    """Traces IR variables to their definitions, as they were before this pass edited anything."""

    def __init__(self, function_ir: Any) -> None:
        self.definitions = ir_utils.build_definitions(function_ir.blocks)

    def origin(self, variable: Any) -> Any:
        """Return the IR value that a variable was copied from, or `None` if there are several."""
        origins = []
        pending = [variable]
        seen = set()
        while pending:
            value = pending.pop()
            if not isinstance(value, ir.Var):
                origins.append(value)
            elif value.name not in seen:
                seen.add(value.name)
                pending += self.definitions[value.name]
        return origins[0] if len(origins) == 1 else None

    def known_value(self, variable: Any) -> Any:
        """Return the Python object that a constant, global or dotted name holds, or `UNKNOWN`."""
        origin = self.origin(variable)
        if isinstance(origin, ir.Const | ir.Global | ir.FreeVar):
            return origin.value
        if is_expression(origin, "getattr"):
            holder = self.known_value(origin.value)
            if isinstance(holder, types.ModuleType | np.ufunc | enum.EnumMeta):
                return getattr(holder, origin.attr, UNKNOWN)
        return UNKNOWN


class Editor(Reader):
    """Base class of the passes. `edit` calls `visit` on each statement of a function.

    `visit` may change the statement, and may insert new statements before it with `emit`.
    """

    def __init__(self, function_ir: Any, compilation: Compilation) -> None:
        super().__init__(function_ir)
        self.function_ir = function_ir
        self.compilation = compilation

    def edit(self) -> None:
        for block in self.function_ir.blocks.values():
            self.block = block
            statements = block.body
            block.body = []
            for statement in statements:
                self.statement = statement
                self.visit(statement)
                block.body.append(statement)

    def visit(self, statement: Any) -> None:
        raise NotImplementedError

    def location(self) -> tuple[str, int]:
        """Return the file and line of the current statement."""
        return self.statement.loc.filename, self.statement.loc.line

    def refusal(self, reason: str) -> Exception:
        """Return the error to raise if the current statement can't be compiled."""
        return self.compilation.refuse(NotCompilable(reason, *self.location()))

    def ir_constant(self, value: Any) -> Any:
        if isinstance(value, int | str | None):
            return ir.Const(value, self.statement.loc)
        return ir.Global(getattr(value, "__name__", "constant"), value, self.statement.loc)

    def ir_call(self, function: Any, arguments: list[Any]) -> Any:
        """Return an IR expression that calls a Python function with these IR variables."""
        callee = self.emit(self.ir_constant(function))
        return ir.Expr.call(callee, arguments, (), self.statement.loc)

    def emit(self, value: Any) -> Any:
        """Insert `variable = value` before the current statement, and return the new variable."""
        variable = self.block.scope.redefine("$edited", self.statement.loc)
        self.block.body.append(ir.Assign(value, variable, self.statement.loc))
        return variable
