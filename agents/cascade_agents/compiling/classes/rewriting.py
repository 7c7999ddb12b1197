"""Rewrite numba's reading of a method, so that what is ordinary in Python compiles.

It works on numba's intermediate form and not on the source, which a worker or a prompt may lack.
"""

import enum
import math
import operator
import types
from typing import Any, Protocol

import numpy as np
from numba.core import ir, ir_utils

from cascade_agents.compiling.classes import indexing, numpy_calls
from cascade_agents.compiling.classes.methods import SUPER
from cascade_agents.compiling.classes.numpy_calls import VARIABLE, Call
from cascade_agents.compiling.snapshot import NotCompilable

_DTYPES = {int: np.int64, float: np.float64, bool: np.bool_}
_UNKNOWN = object()


class Members(Protocol):
    """What the rewriting asks about the class. Each may raise `NotCompilable`."""

    # Whether to try every NumPy call in several forms, which takes longer to compile.
    lenient: bool

    def method(self, name: str, start: type | None, inclusive: bool) -> tuple[Any, str] | None:
        """Return its compiled copy, and whether it is "plain", "static" or a "property"."""

    def constant(self, name: str, place: tuple[str, int]) -> tuple[Any] | None:
        """Return an attribute that is no field of the struct, because it can't change."""

    def fit(self, name: str, depth: int, place: tuple[str, int]) -> Any:
        """Return the function for a value that goes into a field, or `depth` lists inside it."""

    def is_parent(self, value: Any) -> bool: ...

    def refuse(self, refusal: NotCompilable) -> Exception:
        """Keep the reason, and return the error that stops numba."""


class Reader:
    """Says where a variable's value comes from, in the function as it was written."""

    def __init__(self, function: Any) -> None:
        self._definitions = ir_utils.build_definitions(function.blocks)

    def origin(self, variable: Any) -> Any:
        """Follow copies back to one expression. Return `None` if there are several."""
        found, pending, seen = [], [variable], set()
        while pending:
            if not isinstance(value := pending.pop(), ir.Var):
                found.append(value)
            elif value.name not in seen:
                seen.add(value.name)
                pending += self._definitions[value.name]
        return found[0] if len(found) == 1 else None

    def value(self, variable: Any) -> Any:
        """Return a constant, a global, or what a dotted name gives."""
        origin = self.origin(variable)
        if isinstance(origin, ir.Const | ir.Global | ir.FreeVar):
            return origin.value
        if _is(origin, "getattr"):
            holder = self.value(origin.value)
            if isinstance(holder, types.ModuleType | np.ufunc | enum.EnumMeta):
                return getattr(holder, origin.attr, _UNKNOWN)
        return _UNKNOWN


def _is(expression: Any, *operations: str) -> bool:
    return isinstance(expression, ir.Expr) and expression.op in operations


class Rewriter(Reader):
    def __init__(self, function: Any, members: Members, owner: type | None) -> None:
        super().__init__(function)
        self._function, self._members, self._owner = function, members, owner
        self._replacements: dict[int, Any] = {}  # by the id of the expression that each replaces
        self._self = (
            next((value for value in self._definitions[function.arg_names[0]] if owner), None)
            if function.arg_names
            else None
        )

    def rewrite(self) -> None:
        blocks = self._function.blocks.values()
        for block in blocks:
            self._block, steps, block.body = block, block.body, []
            for self._step in steps:
                self._visit(self._step)
                block.body.append(self._step)
        for step in (step for block in blocks for step in block.find_insts(ir.Assign)):
            step.value = self._replacements.get(id(step.value), step.value)

    def _visit(self, step: Any) -> None:
        if isinstance(step, ir.Assign) and isinstance(step.value, ir.Global | ir.FreeVar):
            self._refuse_scipy(step.value.value)
        elif isinstance(step, ir.SetAttr) and self._is_self(step.target):
            field = ir.Expr.getattr(step.target, step.attr, step.loc)
            step.value = self._stored(step.value, step.attr, 0, field)
        elif isinstance(step, ir.SetItem) and (field := self._field_of(step.target)):
            if not self._is_slice(step.index):
                entry = ir.Expr.getitem(step.target, step.index, step.loc)
                step.value = self._stored(step.value, field[0], field[1] + 1, entry)
        elif (
            isinstance(step, ir.Assign)
            and self._members.lenient
            and _is(step.value, "binop", "cast")
        ):
            self._visit_leniently(step)
        elif isinstance(step, ir.Assign) and _is(step.value, "getattr"):
            self._visit_attribute(step.value, step.target)
        elif isinstance(step, ir.Assign) and _is(step.value, "call") and not step.value.vararg:
            self._visit_call(step.value)

    def _refuse_scipy(self, value: Any) -> None:
        home = (
            value.__name__
            if isinstance(value, types.ModuleType)
            else getattr(value, "__module__", "")
        )
        is_special = isinstance(value, np.ufunc) and not hasattr(np, value.__name__)
        if is_special or str(home).partition(".")[0] == "scipy":
            reason = "SciPy runs only in Python: write the formula with NumPy or math"
            raise self._members.refuse(NotCompilable(reason, *self._place()))

    def _visit_leniently(self, step: Any) -> None:
        value = step.value
        if value.op == "binop" and value.fn is operator.matmul:  # numba's takes only floats.
            step.value = ir.Expr.call(value.lhs, [value.lhs, value.rhs], (), step.loc)
            self._stand_in(step.value, operator.matmul, [])
        elif value.op == "cast" and self._function.func_id.func.__name__ == "act":
            # Each `return` is a cast. One may give a list, and another an array.
            value.value = self._emit(self._call(np.asarray, [value.value]))

    def _visit_attribute(self, expression: Any, target: Any) -> None:
        if isinstance(member := self.value(target), enum.IntEnum):
            self._replace(expression, ir.Const(int(member), expression.loc))
        elif not self._is_self(expression.value):
            return
        elif (method := self._members.method(expression.attr, None, True)) is not None:
            if method[1] == "property":
                self._replace(expression, self._call(method[0], [expression.value]))
        elif (constant := self._members.constant(expression.attr, self._place())) is not None:
            self._replace(expression, self._constant(*constant))

    def _visit_call(self, call: Any) -> None:
        callee, function = self.origin(call.func), self.value(call.func)
        if function is not isinstance:
            call.args = [self._dtype(argument) for argument in call.args]
            call.kws = [(key, self._dtype(argument)) for key, argument in call.kws]
        if self._visit_own_method(call, callee):
            return
        if callable(function):
            if function is zip:
                call.kws = []  # numba lacks `strict`.
            if function in (math.log, math.sqrt) and len(call.args) == 1:
                self._replace(callee, self._constant(numpy_calls.RAISING_MATH[function]))
            if function is np.where and len(call.args) == 3 and not self._members.lenient:
                self._replace(callee, self._constant(indexing.where))
            if numpy_calls.differs_in_numba(function) or self._may_be_lacking(function, call):
                self._replace(callee, ir.Const(None, call.loc))
                self._stand_in(call, function, [])
        elif _is(callee, "getattr") and not self._is_self(callee.value):
            if callee.attr in ("append", "insert") and (field := self._field_of(callee.value)):
                call.args[-1] = self._stored(call.args[-1], field[0], field[1] + 1, None)
            elif numpy_calls.differs_in_numba(callee.attr) or (
                self._members.lenient and not hasattr(list, callee.attr)
            ):
                self._replace(callee, callee.value)
                self._stand_in(call, callee.attr, [call.func])

    def _visit_own_method(self, call: Any, callee: Any) -> bool:
        """Make `self.f(x)`, `super().f(x)` and `Parent.f(self, x)` plain calls."""
        holder: Any = self.origin(callee.value) if _is(callee, "getattr") else None
        start, inclusive, first = (
            self._owner,
            False,
            [self._block.scope.get(self._self.name)] if self._self else [],
        )
        if isinstance(callee, ir.Global) and callee.name.startswith(SUPER):
            name, unused = callee.name.removeprefix(SUPER), []
        elif _is(holder, "call") and self.value(holder.func) is super:
            name, unused = callee.attr, [holder, *map(self.origin, (holder.func, *holder.args[:1]))]
        elif holder is not None and holder is self._self:
            name, unused, start, inclusive = callee.attr, [], None, True
        elif holder is not None and self._members.is_parent(parent := self.value(callee.value)):
            name, unused, start, inclusive, first = callee.attr, [holder], parent, True, []
        else:
            return False
        method = self._members.method(name, start, inclusive)
        if method is None or method[1] == "property":
            return False
        for expression in unused:
            self._replace(expression, ir.Const(None, call.loc))
        self._replace(callee, self._constant(method[0]))
        call.args = first * (method[1] == "plain") + list(call.args)
        return True

    def _may_be_lacking(self, function: Any, call: Any) -> bool:
        if not self._members.lenient or isinstance(function, type):
            return False
        ufunc = getattr(function, "__self__", function)
        if isinstance(ufunc, np.ufunc):  # SciPy's functions are ufuncs too.
            return getattr(np, ufunc.__name__, None) is ufunc
        return str(getattr(function, "__module__", "")).partition(".")[0] == "numpy"

    def _stand_in(self, call: Any, callee: Any, receiver: list[Any]) -> None:
        given = [*(("", argument) for argument in (*receiver, *call.args)), *call.kws]
        arguments, variables = [], []
        for key, variable in given:
            value = _UNKNOWN if variable in receiver else self.value(variable)
            is_constant = isinstance(value, int | float | str | type | None)
            arguments.append((key, value if is_constant else VARIABLE))
            variables += [variable] * (not is_constant)
        call.func = self._emit(self._constant(numpy_calls.stand_in(Call(callee, tuple(arguments)))))
        call.args, call.kws = variables, []

    def _stored(self, value: Any, name: str, depth: int, present: Any) -> Any:
        """Return the variable to store in a field, or `depth` lists inside it."""
        if (fit := self._members.fit(name, depth, self._place())) is None:
            return value
        origin = self.origin(value)
        if _is(origin, "build_list") and not origin.items and value.is_temp and present:
            # `[]` has no type of its own, so take none of the list that is there.
            self._replace(origin, ir.Const(None, origin.loc))
            nothing = self._emit(self._call(slice, [self._emit(self._constant(0))] * 2))
            return self._emit(ir.Expr.getitem(self._emit(present), nothing, origin.loc))
        return self._emit(self._call(fit, [value]))

    def _field_of(self, variable: Any) -> tuple[str, int] | None:
        """Return the attribute that a variable is, or is an entry of, and how deep inside."""
        origin = self.origin(variable)
        if _is(origin, "getitem", "static_getitem") and (outer := self._field_of(origin.value)):
            return outer[0], outer[1] + 1
        return (origin.attr, 0) if _is(origin, "getattr") and self._is_self(origin.value) else None

    def _is_self(self, variable: Any) -> bool:
        return self._self is not None and self.origin(variable) is self._self

    def _is_slice(self, variable: Any) -> bool:
        origin = self.origin(variable)
        return _is(origin, "call") and self.value(origin.func) is slice

    def _dtype(self, argument: Any) -> Any:
        value = self.value(argument)
        if not (isinstance(value, type) and value in _DTYPES):
            return argument
        variable = self._emit(constant := self._constant(_DTYPES[value]))
        self._definitions[variable.name] = [constant]
        return variable

    def _place(self) -> tuple[str, int]:
        return self._step.loc.filename, self._step.loc.line

    def _constant(self, value: Any) -> Any:
        if isinstance(value, int | str | None):
            return ir.Const(value, self._step.loc)
        return ir.Global(getattr(value, "__name__", "constant"), value, self._step.loc)

    def _call(self, function: Any, arguments: list[Any]) -> Any:
        return ir.Expr.call(self._emit(self._constant(function)), arguments, (), self._step.loc)

    def _emit(self, value: Any) -> Any:
        """Give a value a new variable, just before the present step."""
        variable = self._block.scope.redefine("$rewritten", self._step.loc)
        self._block.body.append(ir.Assign(value, variable, self._step.loc))
        return variable

    def _replace(self, expression: Any, replacement: Any) -> None:
        self._replacements[id(expression)] = replacement
