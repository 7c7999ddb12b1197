"""Read and edit numba's intermediate form of a user's function.

The source won't do for that, since a worker or a prompt may lack it.
"""

import enum
import types
from collections.abc import Collection
from typing import Any

import numba
import numpy as np
from numba.core import ir, ir_utils

from cascade_agents.compiling.branches import Functions
from cascade_agents.compiling.snapshot import NotCompilable

UNKNOWN = object()


class Compilation:
    """What the passes over one formula or class share. `Members` adds what only a class has.

    Attributes:
        refusal: The first reason found why it can't be compiled.
    """

    # Whether to try every NumPy call in several forms, which takes longer to compile.
    lenient = False
    # Whether it is our own code, whose branches need no counting.
    is_trusted = False
    # Whether log(0) and the like must raise. In a formula they give ∞ or NaN.
    raises_as_python = False
    # The arguments that are sure to be Python numbers, each with its function's number.
    python_arguments: Collection[tuple[int, str]] = ()
    # The attributes and arguments that hold floats, but in Python may hold whole numbers.
    widened: Collection[str] = ()

    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self.refusal: NotCompilable | None = None

    def refuse(self, refusal: NotCompilable) -> Exception:
        """Keep the reason, and return the error that stops numba."""
        self.refusal = self.refusal or refusal
        return numba.TypingError(str(refusal))  # type: ignore[no-any-return]

    def is_parent(self, value: Any) -> bool:
        """Say whether this is the object's class, or one of its bases."""
        return False


def is_expression(value: Any, *operations: str) -> bool:
    return isinstance(value, ir.Expr) and value.op in operations


class Reader:
    """Says where a variable's value comes from, in the function as it stood at the start."""

    def __init__(self, function: Any) -> None:
        self.definitions = ir_utils.build_definitions(function.blocks)

    def origin(self, variable: Any) -> Any:
        """Follow copies back to one expression. Return `None` if there are several."""
        found, pending, seen = [], [variable], set()
        while pending:
            if not isinstance(value := pending.pop(), ir.Var):
                found.append(value)
            elif value.name not in seen:
                seen.add(value.name)
                pending += self.definitions[value.name]
        return found[0] if len(found) == 1 else None

    def value(self, variable: Any) -> Any:
        """Return a constant, a global, or what a dotted name gives."""
        origin = self.origin(variable)
        if isinstance(origin, ir.Const | ir.Global | ir.FreeVar):
            return origin.value
        if is_expression(origin, "getattr"):
            holder = self.value(origin.value)
            if isinstance(holder, types.ModuleType | np.ufunc | enum.EnumMeta):
                return getattr(holder, origin.attr, UNKNOWN)
        return UNKNOWN


class Editor(Reader):
    """Visits each statement in turn, and can put new ones before it."""

    def __init__(self, function: Any, compilation: Compilation) -> None:
        super().__init__(function)
        self.function, self.compilation = function, compilation

    def edit(self) -> None:
        for block in self.function.blocks.values():
            self.block, steps, block.body = block, block.body, []
            for step in steps:
                self.step = step
                self.visit(step)
                block.body.append(step)

    def visit(self, step: Any) -> None:
        raise NotImplementedError

    def place(self) -> tuple[str, int]:
        return self.step.loc.filename, self.step.loc.line

    def refusal(self, reason: str) -> Exception:
        return self.compilation.refuse(NotCompilable(reason, *self.place()))

    def constant(self, value: Any) -> Any:
        if isinstance(value, int | str | None):
            return ir.Const(value, self.step.loc)
        return ir.Global(getattr(value, "__name__", "constant"), value, self.step.loc)

    def call(self, function: Any, arguments: list[Any]) -> Any:
        return ir.Expr.call(self.emit(self.constant(function)), arguments, (), self.step.loc)

    def emit(self, value: Any) -> Any:
        """Give a value a new variable, just before the present statement."""
        variable = self.block.scope.redefine("$edited", self.step.loc)
        self.block.body.append(ir.Assign(value, variable, self.step.loc))
        return variable
