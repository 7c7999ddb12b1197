"""Put the rules of `operations.py`, and the flags of `branches.py`, into a user's function.

Types aren't known yet, so every operation that might need a guard gets one. Those that turn out to
have no rule are taken out again, and numba then fuses array expressions as usual.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any

import llvmlite.ir
import numpy as np
from numba import types
from numba.core import ir, ir_utils
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from _cascade_core.jit import uniquely_named
from cascade_agents.compiling.branches import TABLE_NAME
from cascade_agents.compiling.check import UnlikePython
from cascade_agents.compiling.classes import operations
from cascade_agents.compiling.classes.editing import Compilation, Editor, is_expression
from cascade_agents.compiling.classes.operations import Rule, present

RuleFor = Callable[[Any, Sequence[Any]], Rule | None]

_OPERATORS = {
    getattr(operator, name)
    for name in ("add", "sub", "mul", "floordiv", "mod", "pow", "lshift", "rshift")
} | {operator.and_, operator.or_, operator.xor}
_AS_OPERATOR = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.power: operator.pow,
    pow: operator.pow,
}
_TO_WHOLE_NUMBER = (int, round, math.floor, math.ceil, math.trunc)
_OF_ARGUMENTS: dict[Any, RuleFor] = {
    **dict.fromkeys([sorted, np.median], operations.without_nan),
    **dict.fromkeys([np.percentile, np.quantile, np.histogram, np.arange], operations.all_finite),
}
_GIVING_PYTHON_NUMBERS = (int, float, bool, len)


class Guards(Editor):
    """Call `edit` before the types are inferred, and `remove_idle` after."""

    def __init__(self, function: Any, compilation: Compilation) -> None:
        super().__init__(function, compilation)
        self._rules: dict[str, RuleFor] = {}  # by the name of the variable that holds the guard
        self._of_results: set[str] = set()  # those that follow an operation
        self._number = compilation.functions.number_of(function.func_id.code)
        self._flags = iter(compilation.functions.flags_of(self._number))

    def visit(self, step: Any) -> None:
        value: Any = step.value if isinstance(step, ir.Assign) else None
        if isinstance(step, ir.Branch) and not self.compilation.is_trusted:
            self._count(step.cond)
        elif isinstance(step, ir.SetItem):
            step.index = self._index(step.index, step.target)
            if not self._is_new_list(step.value):
                step.value = self.emit(self._guarded(step.value, [step.target], operations.stored))
        elif is_expression(value, "getitem"):
            value.index = self._index(value.index, value.value)
        elif is_expression(value, "binop", "inplace_binop"):
            self._visit_operator(step, value)
        elif is_expression(value, "unary") and value.fn is operator.neg:
            self._guard_result(step, [value.value], _arithmetic(operator.neg))
        elif is_expression(value, "call") and not value.vararg:
            self._visit_call(step, self.value(value.func), value)

    def _count(self, condition: Any) -> None:
        """Have a condition's two outcomes counted as branches."""
        if (flag := next(self._flags, None)) is None:
            raise self.refusal("it calls an inner function from too many places")
        self.emit(self.call(_flag_setter(flag), [condition]))

    def _index(self, index: Any, array: Any, axis: int = 0) -> Any:
        origin = self.origin(index)
        if is_expression(origin, "build_tuple") and index.is_temp:
            values = map(self.value, origin.items)
            if any(value is None or value is ... for value in values):  # They shift the axes.
                return index
            parts = [self._index(part, array, at) for at, part in enumerate(origin.items)]
            if parts == list(origin.items):
                return index
            return self.emit(ir.Expr.build_tuple(parts, self.step.loc))
        is_slice = is_expression(origin, "call") and self.value(origin.func) is slice
        if is_slice or self._is_const(index):
            return index
        return self.emit(
            self._guarded(index, [array], functools.partial(operations.as_index, axis))
        )

    def _is_const(self, variable: Any) -> bool:
        return isinstance(self.value(variable), int | str | slice | EllipsisType | None)

    def _visit_operator(self, step: Any, value: Any) -> None:
        operation = value.immutable_fn if value.op == "inplace_binop" else value.fn
        if value.op == "inplace_binop":
            value.rhs = self._unshared(value.rhs, value.lhs)
        if operation is operator.contains:
            value.rhs = self._given(value.rhs, operations.without_nan)
        if operation not in _OPERATORS or self._is_new_list(value.lhs):
            return
        if operation is operator.pow and self._is_negative_power_of_a_constant(value):
            value.lhs = self.emit(ir.Const(float(self.value(value.lhs)), value.loc))
            value.rhs = self._given(value.rhs, operations.as_exponent)
        operands = [value.lhs, value.rhs]
        is_python = all(map(self.is_python_number, operands))

        def rule(result: Any, kinds: Sequence[Any]) -> Rule | None:
            if value.op == "inplace_binop" and isinstance(result, types.Array):
                return None  # The array keeps its type, and wraps around as NumPy's does.
            if is_python and all(kind == types.boolean for kind in kinds):
                return None
            found = operations.arithmetic(operation, result, kinds)
            if operation is operator.pow and self.compilation.raises_as_python:
                return found or operations.finite(result, kinds)
            return found

        self._guard_result(step, operands, rule)

    def _is_new_list(self, variable: Any) -> bool:
        """Its type may be settled only by a later line, which a guard would hide."""
        return is_expression(self.origin(variable), "build_list")

    def _is_negative_power_of_a_constant(self, power: Any) -> bool:
        """`2 ** -n` is the usual case, and is a float in Python."""
        exponent, constant = self.origin(power.rhs), self.value(power.rhs)
        is_negated = is_expression(exponent, "unary") and exponent.fn is operator.neg
        is_negative = is_negated or (type(constant) is int and constant < 0)
        return power.op == "binop" and type(self.value(power.lhs)) is int and is_negative

    def _visit_call(self, step: Any, function: Any, call: Any) -> None:
        arguments = [*call.args, *(value for _, value in call.kws)]
        method = self.origin(call.func)
        if is_expression(method, "getattr") and method.attr in ("count", "index", "remove"):
            call.args = [self._given(value, operations.without_nan) for value in call.args]
        elif is_expression(method, "getattr") and method.attr == "sort" and function is not np.sort:
            self._given(method.value, operations.without_nan)
        if not (callable(function) and arguments):
            return
        if rule := _OF_ARGUMENTS.get(function):
            call.args = [self._given(value, rule) for value in call.args]
        if function in (min, max) and len(call.args) == 2 and not self.compilation.raises_as_python:
            for value in call.args:  # These can hide a NaN, so the check must see the first.
                self._count(self.emit(ir.Expr.binop(operator.ne, value, value, self.step.loc)))
        if isinstance(function, np.ufunc) and len(call.args) > function.nin:
            inputs, outputs = call.args[: function.nin], call.args[function.nin :]
            call.args = [*(self._unshared(value, outputs[0]) for value in inputs), *outputs]
        elif function is round and len(arguments) == 2:
            self._guard_result(step, arguments, operations.to_digits)
        elif function in _TO_WHOLE_NUMBER:
            self._guard_result(step, arguments, operations.to_whole_number)
        elif function is float:
            self._guard_result(step, arguments, operations.to_float)
        elif getattr(function, "__module__", None) == "math":
            if self.compilation.raises_as_python:
                self._guard_result(step, arguments, operations.finite)
        elif function is np.where and len(call.args) == 3:
            self._guard_result(step, call.args[1:], _arithmetic(function))
        elif isinstance(function, np.ufunc) or function in (pow, abs, min, max, sum, np.clip):
            operation = _AS_OPERATOR.get(function, function) if len(call.args) == 2 else function
            self._guard_result(step, list(call.args), _arithmetic(operation))

    def is_python_number(self, variable: Any) -> bool:
        """Say whether a value is sure to be one of Python's own numbers, and not NumPy's."""
        origin = self.origin(variable)
        if isinstance(origin, ir.Arg):
            return (self._number, origin.name) in self.compilation.python_arguments
        if is_expression(origin, "binop"):
            return self.is_python_number(origin.lhs) and self.is_python_number(origin.rhs)
        if is_expression(origin, "unary"):
            return origin.fn is operator.not_ or self.is_python_number(origin.value)
        if is_expression(origin, "call"):
            function = self.value(origin.func)
            is_math = getattr(function, "__module__", None) == "math"
            return is_math or any(function is known for known in _GIVING_PYTHON_NUMBERS)
        return type(self.value(variable)) in (bool, int, float)

    def _given(self, value: Any, rule: RuleFor) -> Any:
        return self.emit(self._guarded(value, [], rule))

    def _unshared(self, value: Any, array: Any) -> Any:
        return self.emit(self._guarded(value, [array], operations.applied_in_place))

    def _guard_result(self, step: Any, operands: list[Any], rule: RuleFor) -> None:
        step.value = self._guarded(self.emit(step.value), operands, rule)
        self._of_results.add(step.value.func.name)

    def _guarded(self, value: Any, operands: list[Any], rule: RuleFor) -> Any:
        code = self.compilation.functions.codes[self._number]
        line = self.step.loc.line - code.co_firstlineno
        guard = _guard(rule, (self.compilation.functions.start, self._number, line))
        call = self.call(guard, [value, self.emit(ir.Expr.build_tuple(operands, self.step.loc))])
        self._rules[call.func.name] = rule
        return call

    def remove_idle(self, function: Any, kinds: dict[str, Any]) -> None:
        """Take out the guards that have no rule for the types that their operands have."""
        for block in function.blocks.values():
            steps = {step.target.name: step for step in block.find_insts(ir.Assign)}
            unused = []
            for step in steps.values():
                call = step.value
                if not (is_expression(call, "call") and call.func.name in self._rules):
                    continue
                value, operands = call.args
                operation = steps[value.name] if call.func.name in self._of_results else None
                if _applied(self._rules[call.func.name], kinds[value.name], kinds[operands.name]):
                    if operation is not None:
                        _keep_operands(block, operation, kinds)
                    continue
                step.value = value if operation is None else operation.value
                unused += [steps[call.func.name], steps[operands.name], operation]
            ids = set(map(id, unused))
            block.body = [step for step in block.body if id(step) not in ids]


def _keep_operands(block: Any, operation: Any, kinds: dict[str, Any]) -> None:
    """Give it its arrays under new names, or numba would fuse them away from under the guard."""
    for operand in operation.value.list_vars():
        if isinstance(kinds[operand.name], types.Array):
            alias = block.scope.redefine("$operand", operation.loc)
            kinds[alias.name] = kinds[operand.name]
            at = next(at for at, step in enumerate(block.body) if step is operation)
            block.body.insert(at, ir.Assign(operand, alias, operation.loc))
            ir_utils.replace_vars_inner(operation.value, {operand.name: alias})


def _arithmetic(operation: Any) -> RuleFor:
    return functools.partial(operations.arithmetic, operation)


def _applied(rule: RuleFor, value: Any, operands: Any) -> Rule | None:
    return rule(present(value), [present(kind) for kind in operands])


def _guard(rule_for: RuleFor, place: tuple[int, int, int]) -> Any:
    """Return a function for compiled code that applies a rule to a value and its operands."""

    @intrinsic  # type: ignore[untyped-decorator]
    def guard(typing_context: Any, value: Any, operands: Any) -> Any:
        if (rule := _applied(rule_for, value, operands)) is None:
            return value(value, operands), None  # `remove_idle` takes it out.
        given = present(value), types.BaseTuple.from_types([present(kind) for kind in operands])

        def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            for holds, reason in rule.conditions:
                is_fine = context.compile_internal(builder, holds, types.boolean(*given), arguments)
                with builder.if_then(builder.not_(is_fine), likely=False):
                    context.call_conv.return_user_exc(builder, UnlikePython, (reason, *place))
            if rule.result == given[0] and not rule.copies:
                context.nrt.incref(builder, rule.result, arguments[0])
                return arguments[0]
            if not isinstance(rule.result, types.Array):
                return context.cast(builder, arguments[0], given[0], rule.result)
            copy = _copier(as_dtype(rule.result.dtype))
            return context.compile_internal(builder, copy, rule.result(given[0]), arguments[:1])

        return rule.result(*given), codegen

    return guard


@functools.cache
def _copier(dtype: Any) -> Callable[[Any], Any]:
    def copy(array: Any) -> Any:
        return np.ascontiguousarray(np.asarray(array).astype(dtype))

    return uniquely_named(copy)


@functools.cache
def _flag_setter(first: int) -> Any:
    """Return a function for compiled code that sets this flag if given false, or else the next."""

    @intrinsic  # type: ignore[untyped-decorator]
    def set_flag(typing_context: Any, condition: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            byte, number = llvmlite.ir.IntType(8), llvmlite.ir.IntType(64)
            table = builder.module.globals.get(TABLE_NAME)
            table = table or llvmlite.ir.GlobalVariable(
                builder.module, llvmlite.ir.ArrayType(byte, 0), TABLE_NAME
            )
            flag = builder.add(number(first), builder.zext(arguments[0], number))
            builder.store(byte(1), builder.gep(table, [number(0), flag]))
            return context.get_dummy_value()

        return types.none(types.boolean), codegen

    return set_flag
