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

UNKNOWN = object()  # `Reader.value` returns this for a value that isn't known at compile time.


class Compilation:
    """The settings and state that all passes share while one formula or class is compiled.

    `compiler.Members` extends it for classes.

    Attributes:
        functions: The user's functions, with their numbers and branch flags.
        refusal: The first reason found why the code can't be compiled.
    """

    # Whether every NumPy call goes through `numpy_calls.py`, which takes longer to compile.
    lenient = False
    # Whether this is built-in code, whose branches aren't counted.
    is_trusted = False
    # Whether log(0) and the like must raise. In a formula they give ∞ or NaN.
    raises_as_python = False
    # The arguments known to be Python numbers rather than NumPy's, as (function number, name).
    python_arguments: Collection[tuple[int, str]] = ()
    # The attributes and arguments that are floats when compiled, but may be ints in Python.
    widened: Collection[str] = ()

    def __init__(self, functions: UserFunctions) -> None:
        self.functions = functions
        self.refusal: NotCompilable | None = None

    def refuse(self, refusal: NotCompilable) -> Exception:
        """Record why the code can't be compiled, and return an error to raise through numba."""
        self.refusal = self.refusal or refusal
        return numba.TypingError(str(refusal))  # type: ignore[no-any-return]

    def is_parent(self, value: Any) -> bool:
        """Return whether `value` is the object's class, or one of its bases."""
        return False


def is_expression(value: Any, *operations: str) -> bool:
    """Return whether an IR value is an expression whose `op` is one of these."""
    return isinstance(value, ir.Expr) and value.op in operations


class Reader:
    """Traces IR variables to their definitions, as they were before this pass edited anything."""

    def __init__(self, function: Any) -> None:
        self.definitions = ir_utils.build_definitions(function.blocks)

    def origin(self, variable: Any) -> Any:
        """Follow copies of a variable back to its definition, or `None` if there are several."""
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

    def value(self, variable: Any) -> Any:
        """Return the Python object that a constant, global or dotted name holds, or `UNKNOWN`."""
        origin = self.origin(variable)
        if isinstance(origin, ir.Const | ir.Global | ir.FreeVar):
            return origin.value
        if is_expression(origin, "getattr"):
            holder = self.value(origin.value)
            if isinstance(holder, types.ModuleType | np.ufunc | enum.EnumMeta):
                return getattr(holder, origin.attr, UNKNOWN)
        return UNKNOWN


class Editor(Reader):
    """Base class of the passes. `edit` calls `visit` on each statement of a function.

    `visit` may change the statement, and may insert new statements before it with `emit`.
    """

    def __init__(self, function: Any, compilation: Compilation) -> None:
        super().__init__(function)
        self.function = function
        self.compilation = compilation

    def edit(self) -> None:
        for block in self.function.blocks.values():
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

    def constant(self, value: Any) -> Any:
        """Return an IR value for a Python object."""
        if isinstance(value, int | str | None):
            return ir.Const(value, self.statement.loc)
        return ir.Global(getattr(value, "__name__", "constant"), value, self.statement.loc)

    def call(self, function: Any, arguments: list[Any]) -> Any:
        """Return an IR expression that calls a Python function with these IR variables."""
        return ir.Expr.call(self.emit(self.constant(function)), arguments, (), self.statement.loc)

    def emit(self, value: Any) -> Any:
        """Assign an IR value to a new variable just before the current statement, and return it."""
        variable = self.block.scope.redefine("$edited", self.statement.loc)
        self.block.body.append(ir.Assign(value, variable, self.statement.loc))
        return variable
