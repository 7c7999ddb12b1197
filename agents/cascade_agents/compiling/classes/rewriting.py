"""Rewrite a user's function, so that what is ordinary in Python compiles."""

import enum
import operator
from typing import Any, Protocol, cast

import numpy as np
from numba.core import ir

from cascade_agents.compiling.classes import numpy_calls
from cascade_agents.compiling.classes.editing import UNKNOWN, Compilation, Editor, is_expression
from cascade_agents.compiling.classes.methods import SUPER
from cascade_agents.compiling.classes.numpy_calls import VARIABLE, Call

_DTYPES = {int: np.int64, float: np.float64, bool: np.bool_}


class Members(Protocol):
    """What the rewriting of a method asks about its class. Each may refuse it."""

    def method(self, name: str, start: type | None, inclusive: bool) -> tuple[Any, str] | None:
        """Return its compiled copy, and whether it is "plain", "static" or a "property"."""

    def constant(self, name: str, place: tuple[str, int]) -> tuple[Any] | None:
        """Return an attribute that is no field of the struct, because it can't change."""

    def fit(self, name: str, depth: int, place: tuple[str, int]) -> Any:
        """Return the function for a value that goes into a field, or `depth` lists inside it."""


class Rewriter(Editor):
    """`owner` is the class of a method, or `None` for a plain function."""

    def __init__(self, function: Any, compilation: Compilation, owner: type | None) -> None:
        super().__init__(function, compilation)
        self._members, self._owner = cast(Members, compilation), owner
        self._replacements: dict[int, Any] = {}  # by the id of the expression that each replaces
        is_method = owner is not None and function.arg_names
        # numba drops an argument that is never used.
        self._self = (
            next(iter(self.definitions[function.arg_names[0]]), None) if is_method else None
        )

    def edit(self) -> None:
        super().edit()
        for block in self.function.blocks.values():
            for step in block.find_insts(ir.Assign):
                step.value = self._replacements.get(id(step.value), step.value)

    def visit(self, step: Any) -> None:
        if isinstance(step, ir.SetAttr) and self._is_self(step.target):
            field = ir.Expr.getattr(step.target, step.attr, step.loc)
            step.value = self._stored(step.value, step.attr, 0, field)
        elif isinstance(step, ir.SetItem) and (field := self._field_of(step.target)):
            if not self._is_slice(step.index):
                entry = ir.Expr.getitem(step.target, step.index, step.loc)
                step.value = self._stored(step.value, field[0], field[1] + 1, entry)
        elif (
            isinstance(step, ir.Assign)
            and self.compilation.lenient
            and is_expression(step.value, "binop", "cast")
        ):
            self._visit_leniently(step)
        elif isinstance(step, ir.Assign) and is_expression(step.value, "getattr"):
            self._visit_attribute(step.value, step.target)
        elif (
            isinstance(step, ir.Assign)
            and is_expression(step.value, "call")
            and not step.value.vararg
        ):
            self._visit_call(step.value)

    def _visit_leniently(self, step: Any) -> None:
        value = step.value
        if value.op == "binop" and value.fn is operator.matmul:  # numba's takes only floats.
            step.value = ir.Expr.call(value.lhs, [value.lhs, value.rhs], (), step.loc)
            self._stand_in(step.value, operator.matmul, [])
        elif value.op == "cast" and self.function.func_id.func.__name__ == "act":
            # Each `return` is a cast. One may give a list, and another an array.
            value.value = self.emit(self.call(np.asarray, [value.value]))

    def _visit_attribute(self, expression: Any, target: Any) -> None:
        if isinstance(member := self.value(target), enum.IntEnum):
            self._replace(expression, ir.Const(int(member), expression.loc))
        elif not self._is_self(expression.value):
            return
        elif (method := self._members.method(expression.attr, None, True)) is not None:
            if method[1] == "property":
                self._replace(expression, self.call(method[0], [expression.value]))
        elif (constant := self._members.constant(expression.attr, self.place())) is not None:
            self._replace(expression, self.constant(*constant))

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
            if numpy_calls.differs_in_numba(function) or self._may_be_lacking(function, call):
                self._replace(callee, ir.Const(None, call.loc))
                self._stand_in(call, function, [])
        elif is_expression(callee, "getattr") and not self._is_self(callee.value):
            if callee.attr in ("append", "insert") and (field := self._field_of(callee.value)):
                call.args[-1] = self._stored(call.args[-1], field[0], field[1] + 1, None)
            elif numpy_calls.differs_in_numba(callee.attr) or (
                self.compilation.lenient and not hasattr(list, callee.attr)
            ):
                self._replace(callee, callee.value)
                self._stand_in(call, callee.attr, [call.func])

    def _visit_own_method(self, call: Any, callee: Any) -> bool:
        """Make `self.f(x)`, `super().f(x)` and `Parent.f(self, x)` plain calls."""
        holder: Any = self.origin(callee.value) if is_expression(callee, "getattr") else None
        start, inclusive, first = (
            self._owner,
            False,
            [self.block.scope.get(self._self.name)] if self._self else [],
        )
        if isinstance(callee, ir.Global) and callee.name.startswith(SUPER):
            name, unused = callee.name.removeprefix(SUPER), []
        elif is_expression(holder, "call") and self.value(holder.func) is super:
            name, unused = callee.attr, [holder, *map(self.origin, (holder.func, *holder.args[:1]))]
        elif holder is not None and holder is self._self:
            name, unused, start, inclusive = callee.attr, [], None, True
        elif holder is not None and self.compilation.is_parent(parent := self.value(callee.value)):
            name, unused, start, inclusive, first = callee.attr, [holder], parent, True, []
        else:
            return False
        method = self._members.method(name, start, inclusive)
        if method is None or method[1] == "property":
            return False
        for expression in unused:
            self._replace(expression, ir.Const(None, call.loc))
        self._replace(callee, self.constant(method[0]))
        call.args = first * (method[1] == "plain") + list(call.args)
        return True

    def _may_be_lacking(self, function: Any, call: Any) -> bool:
        if not self.compilation.lenient or isinstance(function, type):
            return False
        ufunc = getattr(function, "__self__", function)
        if isinstance(ufunc, np.ufunc):  # SciPy's functions are ufuncs too.
            return getattr(np, ufunc.__name__, None) is ufunc
        return str(getattr(function, "__module__", "")).partition(".")[0] == "numpy"

    def _stand_in(self, call: Any, callee: Any, receiver: list[Any]) -> None:
        given = [*(("", argument) for argument in (*receiver, *call.args)), *call.kws]
        arguments, variables = [], []
        for key, variable in given:
            value = UNKNOWN if variable in receiver else self.value(variable)
            is_constant = isinstance(value, int | float | str | type | None)
            arguments.append((key, value if is_constant else VARIABLE))
            variables += [variable] * (not is_constant)
        call.func = self.emit(self.constant(numpy_calls.stand_in(Call(callee, tuple(arguments)))))
        call.args, call.kws = variables, []

    def _stored(self, value: Any, name: str, depth: int, present: Any) -> Any:
        """Return the variable to store in a field, or `depth` lists inside it."""
        if (fit := self._members.fit(name, depth, self.place())) is None:
            return value
        origin = self.origin(value)
        if is_expression(origin, "build_list") and not origin.items and value.is_temp and present:
            # `[]` has no type of its own, so take none of the list that is there.
            self._replace(origin, ir.Const(None, origin.loc))
            nothing = self.emit(self.call(slice, [self.emit(self.constant(0))] * 2))
            return self.emit(ir.Expr.getitem(self.emit(present), nothing, origin.loc))
        return self.emit(self.call(fit, [value]))

    def _field_of(self, variable: Any) -> tuple[str, int] | None:
        """Return the attribute that a variable is, or is an entry of, and how deep inside."""
        origin = self.origin(variable)
        if is_expression(origin, "getitem", "static_getitem") and (
            outer := self._field_of(origin.value)
        ):
            return outer[0], outer[1] + 1
        return (
            (origin.attr, 0)
            if is_expression(origin, "getattr") and self._is_self(origin.value)
            else None
        )

    def _is_self(self, variable: Any) -> bool:
        return self._self is not None and self.origin(variable) is self._self

    def _is_slice(self, variable: Any) -> bool:
        origin = self.origin(variable)
        return is_expression(origin, "call") and self.value(origin.func) is slice

    def _dtype(self, argument: Any) -> Any:
        value = self.value(argument)
        if not (isinstance(value, type) and value in _DTYPES):
            return argument
        variable = self.emit(constant := self.constant(_DTYPES[value]))
        self.definitions[variable.name] = [constant]
        return variable

    def _replace(self, expression: Any, replacement: Any) -> None:
        self._replacements[id(expression)] = replacement
