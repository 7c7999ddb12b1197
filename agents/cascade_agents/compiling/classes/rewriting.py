"""Rewrite a user's function so that ordinary Python compiles.

This pass edits numba's intermediate representation (IR, see `editing.py`). In compiled code `self`
is a struct, which has fields but no methods (see `attributes.py`). So:

- `self.f(x)`, `super().f(x)` and properties become calls of plain functions.
- Constant attributes and `IntEnum` members become constants.
- A value that is stored in a field is cast first, which may widen the field's type.
- `int`, `float` and `bool` as arguments, as in `dtype=int`, become NumPy's types.
- NumPy calls that numba lacks, or computes differently, go to `numpy_calls.py`.
"""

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
    """What the rewriter needs to know about a class. Each method may refuse the compilation."""

    def method(
        self, name: str, from_class: type | None = None, inclusive: bool = True
    ) -> tuple[Any, str] | None:
        """Return a compiled method and its kind ("plain", "static" or "property"), or `None`.

        The search follows the method resolution order from `from_class`, or from the class after
        it if not `inclusive`. By default it finds what `self.name` would.
        """

    def refuse_if_unsupported(self, name: str, location: tuple[str, int]) -> None:
        """Raise unless the attribute is a constant or a field. `location` is a file and line."""

    def is_constant(self, name: str) -> bool: ...

    def constant(self, name: str) -> Any: ...

    def caster_for(self, name: str, depth: int, location: tuple[str, int]) -> Any:
        """Return the cast for values stored in a field, or `None` if none is needed.

        `depth` is 0 for `self.x = value`, 1 for `self.x[i] = value`, and so on.
        """


class Rewriter(Editor):
    """The rewriting pass. `owner` is the class of a method, or `None` for a plain function."""

    def __init__(self, function_ir: Any, compilation: Compilation, owner: type | None) -> None:
        super().__init__(function_ir, compilation)
        self._members = cast(Members, compilation)  # used only when compiling a class
        self._owner = owner
        self._replacements: dict[int, Any] = {}  # by the id of the expression that each replaces
        # The IR value of the argument `self`. numba drops it if the method never uses it.
        self._self: Any = None
        if owner is not None and function_ir.arg_names:
            self._self = next(iter(self.definitions[function_ir.arg_names[0]]), None)

    def edit(self) -> None:
        super().edit()
        for block in self.function_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                statement.value = self._replacements.get(id(statement.value), statement.value)

    def visit(self, statement: Any) -> None:
        if isinstance(statement, ir.SetAttr) and self._is_self(statement.target):
            attribute = ir.Expr.getattr(statement.target, statement.attr, statement.loc)
            statement.value = self._cast_for_field(
                statement.value, statement.attr, depth=0, old_value=attribute
            )
        elif isinstance(statement, ir.SetItem):
            field = self._field_of(statement.target)
            if field is not None and not self._is_slice(statement.index):
                name, depth = field
                entry = ir.Expr.getitem(statement.target, statement.index, statement.loc)
                statement.value = self._cast_for_field(statement.value, name, depth + 1, entry)
        elif isinstance(statement, ir.Assign):
            is_second_try = self.compilation.replaces_all_numpy
            if is_second_try and is_expression(statement.value, "binop", "cast"):
                self._apply_extra_rewrites(statement)
            elif is_expression(statement.value, "getattr"):
                self._visit_attribute(statement.value, statement.target)
            elif is_expression(statement.value, "call") and not statement.value.vararg:
                self._visit_call(statement.value)

    def _apply_extra_rewrites(self, statement: Any) -> None:
        """Rewrite `@` and `return`, in code that has failed to compile as it was."""
        value = statement.value
        if value.op == "binop" and value.fn is operator.matmul:
            # numba's `@` needs floats, so make it a call. `_redirect_call` fills in the function.
            placeholder = value.lhs
            statement.value = ir.Expr.call(placeholder, [value.lhs, value.rhs], (), statement.loc)
            self._redirect_call(statement.value, operator.matmul, receiver=[])
        elif value.op == "cast" and self.function_ir.func_id.func.__name__ == "act":
            # In the IR, a "cast" precedes each `return`. `act` may return a list in one place and
            # an array in another, but numba allows only one type, so convert each to an array.
            value.value = self.emit(self.ir_call(np.asarray, [value.value]))

    def _visit_attribute(self, expression: Any, target: Any) -> None:
        member = self.known_value(target)
        if isinstance(member, enum.IntEnum):
            self._replace(expression, ir.Const(int(member), expression.loc))
            return
        if not self._is_self(expression.value):
            return
        method = self._members.method(expression.attr)
        if method is not None:
            function, kind = method
            if kind == "property":
                self._replace(expression, self.ir_call(function, [expression.value]))
            return
        self._members.refuse_if_unsupported(expression.attr, self.location())
        if self._members.is_constant(expression.attr):
            self._replace(expression, self.ir_constant(self._members.constant(expression.attr)))

    def _visit_call(self, call: Any) -> None:
        callee = self.origin(call.func)
        function = self.known_value(call.func)
        if function is not isinstance:  # In `isinstance(x, int)`, `int` isn't a dtype.
            call.args = [self._as_numpy_dtype(argument) for argument in call.args]
            call.kws = [(key, self._as_numpy_dtype(argument)) for key, argument in call.kws]
        if self._visit_own_method(call, callee):
            return
        if callable(function):
            if function is zip:
                call.kws = []  # numba lacks `strict`.
            if numpy_calls.differs_in_numba(function) or self._may_lack_function(function):
                self._replace(callee, ir.Const(None, call.loc))  # numba may not know the original.
                self._redirect_call(call, function, receiver=[])
        elif is_expression(callee, "getattr") and not self._is_self(callee.value):
            field = self._field_of(callee.value) if callee.attr in ("append", "insert") else None
            if field is not None:
                name, depth = field
                call.args[-1] = self._cast_for_field(call.args[-1], name, depth + 1, old_value=None)
            elif numpy_calls.differs_in_numba(callee.attr) or self._may_lack_method(callee.attr):
                # `call.func` held `array.method`. Make it hold `array`, and pass it as an argument.
                self._replace(callee, callee.value)
                self._redirect_call(call, callee.attr, receiver=[call.func])

    def _visit_own_method(self, call: Any, callee: Any) -> bool:
        """Rewrite a call of one of the object's methods. Return whether the call was one."""
        # In `x.f(...)`, this is the IR value of x.
        holder: Any = self.origin(callee.value) if is_expression(callee, "getattr") else None
        # Where the search for the method starts. The defaults are those of `super()`.
        from_class, inclusive = self._owner, False
        self_argument = [self.block.scope.get(self._self.name)] if self._self else []
        unused = []  # the expressions that only served to find the method
        if isinstance(callee, ir.Global) and callee.name.startswith(SUPER):
            # super().f(x), from Python 3.12 on
            name = callee.name.removeprefix(SUPER)
        elif is_expression(holder, "call") and self.known_value(holder.func) is super:
            # super().f(x), before Python 3.12
            name = callee.attr
            # In `super(Class, self)`, these are the call, `super` and `Class`.
            unused = [holder, *map(self.origin, (holder.func, *holder.args[:1]))]
        elif holder is not None and holder is self._self:
            # self.f(x)
            name = callee.attr
            from_class, inclusive = None, True
        elif holder is not None and self._is_class_or_base(callee.value):
            # Parent.f(self, x), which passes `self` already
            name = callee.attr
            from_class, inclusive = self.known_value(callee.value), True
            self_argument = []
            unused = [holder]
        else:
            return False
        method = self._members.method(name, from_class, inclusive)
        if method is None:
            return False
        function, kind = method
        if kind == "property":
            return False
        for expression in unused:
            self._replace(expression, ir.Const(None, call.loc))
        self._replace(callee, self.ir_constant(function))
        call.args = [*self_argument, *call.args] if kind == "plain" else list(call.args)
        return True

    def _may_lack_method(self, name: str) -> bool:
        """Return whether all NumPy calls are being replaced, and this isn't a list's method."""
        return self.compilation.replaces_all_numpy and not hasattr(list, name)

    def _may_lack_function(self, function: Any) -> bool:
        """Return whether all NumPy calls are being replaced, and this is one of them."""
        if not self.compilation.replaces_all_numpy or isinstance(function, type):
            return False
        ufunc = getattr(function, "__self__", function)  # For `np.add.at`, this is `np.add`.
        if isinstance(ufunc, np.ufunc):  # SciPy's functions are ufuncs too.
            return getattr(np, ufunc.__name__, None) is ufunc
        return str(getattr(function, "__module__", "")).partition(".")[0] == "numpy"

    def _redirect_call(self, call: Any, callee: Any, receiver: list[Any]) -> None:
        """Redirect a call to a replacement from `numpy_calls`, with its constants built in.

        `receiver` holds the object whose method is called, and is empty for a function.
        """
        positional = [("", argument) for argument in (*receiver, *call.args)]  # no keyword
        arguments, variables = [], []
        for key, variable in [*positional, *call.kws]:
            value = UNKNOWN if variable in receiver else self.known_value(variable)
            is_constant = isinstance(value, int | float | str | type | None)
            arguments.append((key, value if is_constant else VARIABLE))
            if not is_constant:
                variables.append(variable)
        replacement = numpy_calls.replacement_for(Call(callee, tuple(arguments)))
        call.func = self.emit(self.ir_constant(replacement))
        call.args, call.kws = variables, []

    def _cast_for_field(self, value: Any, name: str, depth: int, old_value: Any) -> Any:
        """Return `value`, cast for storing in the field `name`, or `depth` lists inside it.

        `old_value` is an expression for the value that it overwrites, if there is one.
        """
        caster = self._members.caster_for(name, depth, self.location())
        if caster is None:
            return value
        origin = self.origin(value)
        is_empty_literal = is_expression(origin, "build_list") and not origin.items
        if is_empty_literal and value.is_temp and old_value:  # A temporary has no other uses.
            # numba can't infer the type of `[]`, so use the empty slice `old_value[0:0]` instead.
            self._replace(origin, ir.Const(None, origin.loc))
            zero = self.emit(self.ir_constant(0))
            empty_slice = self.emit(self.ir_call(slice, [zero, zero]))
            return self.emit(ir.Expr.getitem(self.emit(old_value), empty_slice, origin.loc))
        return self.emit(self.ir_call(caster, [value]))

    def _field_of(self, variable: Any) -> tuple[str, int] | None:
        """Return ("x", 0) for `self.x`, ("x", 1) for `self.x[i]` and so on, or else `None`."""
        origin = self.origin(variable)
        if is_expression(origin, "getitem", "static_getitem"):
            outer = self._field_of(origin.value)
            if outer is not None:
                name, depth = outer
                return name, depth + 1
        if is_expression(origin, "getattr") and self._is_self(origin.value):
            return origin.attr, 0
        return None

    def _is_self(self, variable: Any) -> bool:
        return self._self is not None and self.origin(variable) is self._self

    def _is_class_or_base(self, variable: Any) -> bool:
        return self.compilation.is_class_or_base(self.known_value(variable))

    def _is_slice(self, variable: Any) -> bool:
        origin = self.origin(variable)
        return is_expression(origin, "call") and self.known_value(origin.func) is slice

    def _as_numpy_dtype(self, argument: Any) -> Any:
        """Replace an argument that is `int`, `float` or `bool` with NumPy's type for it."""
        value = self.known_value(argument)
        if not (isinstance(value, type) and value in _DTYPES):
            return argument
        constant = self.ir_constant(_DTYPES[value])
        variable = self.emit(constant)
        self.definitions[variable.name] = [constant]
        return variable

    def _replace(self, expression: Any, replacement: Any) -> None:
        """Schedule a replacement, which `edit` makes once it has visited every statement."""
        self._replacements[id(expression)] = replacement
