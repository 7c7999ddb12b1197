"""Insert guards and branch flags into a user's function.

This pass edits numba's intermediate representation (IR, see `editing.py`). A *guard* is a call
wrapped around an operand or a result: `c = a + b` becomes `c = guard(a + b, (a, b))`. It applies a
rule from `operations.py`. It raises `UnlikePython` if one of the rule's conditions fails, and
otherwise returns the value with the type that Python would give it. A *branch flag* records which
way an `if` or a loop went (see `branches.py`).

Guards are inserted before types are known, so every operation that might need one gets one. After
type inference, those with no rule for their types are removed again. numba can then fuse array
expressions into single loops, as it usually does.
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
from cascade_agents.compiling.classes.operations import Rule, unwrap_optional

# Returns the rule, if any, given the numba types of a value and of its operands.
RuleFor = Callable[[Any, Sequence[Any]], Rule | None]

_GUARDED_OPERATORS = {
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
_TO_INTEGER = (int, round, math.floor, math.ceil, math.trunc)
# The functions whose arguments are guarded, rather than their results.
_ARGUMENT_RULES: dict[Any, RuleFor] = {
    **dict.fromkeys([sorted, np.median], operations.without_nan),
    **dict.fromkeys([np.percentile, np.quantile, np.histogram, np.arange], operations.all_finite),
}
_PYTHON_NUMBER_MAKERS = (int, float, bool, len)


class Guards(Editor):
    """Inserts the guards. Call `edit` before type inference, and `remove_unneeded` after it."""

    def __init__(self, function_ir: Any, compilation: Compilation) -> None:
        super().__init__(function_ir, compilation)
        self._rules: dict[str, RuleFor] = {}  # by the name of the variable that holds the guard
        self._result_guards: set[str] = set()  # the guards that wrap an operation's result
        self._function_number = compilation.functions.number_of(function_ir.func_id.code)
        self._flags = iter(compilation.functions.flags_of(self._function_number))

    def visit(self, statement: Any) -> None:
        value: Any = statement.value if isinstance(statement, ir.Assign) else None
        if isinstance(statement, ir.Branch) and not self.compilation.is_built_in:
            self._count_branch(statement.cond)
        elif isinstance(statement, ir.SetItem):
            statement.index = self._guard_index(statement.index, statement.target)
            if not self._is_new_list(statement.value):
                statement.value = self.emit(
                    self._guard_call(statement.value, [statement.target], operations.stored)
                )
        elif is_expression(value, "getitem"):
            value.index = self._guard_index(value.index, value.value)
        elif is_expression(value, "binop", "inplace_binop"):
            self._visit_operator(statement, value)
        elif is_expression(value, "unary") and value.fn is operator.neg:
            self._guard_result(statement, [value.value], _arithmetic(operator.neg))
        elif is_expression(value, "call") and not value.vararg:
            self._visit_call(statement, self.known_value(value.func), value)

    def _count_branch(self, condition: Any) -> None:
        """Insert a call that sets one of two branch flags, depending on the condition."""
        flag = next(self._flags, None)
        if flag is None:
            raise self.refusal("it calls an inner function from too many places")
        self.emit(self.ir_call(_flag_setter(flag), [condition]))

    def _guard_index(self, index: Any, array: Any, axis: int = 0) -> Any:
        """Return the variable to use as the index, with a guard if it may be a mask or a list."""
        origin = self.origin(index)
        if is_expression(origin, "build_tuple") and index.is_temp:  # as in `array[i, j]`
            values = map(self.known_value, origin.items)
            if any(value is None or value is ... for value in values):
                return index  # After `None` or `...`, a position no longer gives the axis.
            parts = [
                self._guard_index(part, array, part_axis)
                for part_axis, part in enumerate(origin.items)
            ]
            if parts == list(origin.items):
                return index
            return self.emit(ir.Expr.build_tuple(parts, self.statement.loc))
        is_slice = is_expression(origin, "call") and self.known_value(origin.func) is slice
        if is_slice or self._is_const(index):
            return index
        return self.emit(
            self._guard_call(index, [array], functools.partial(operations.as_index, axis))
        )

    def _is_const(self, variable: Any) -> bool:
        return isinstance(self.known_value(variable), int | str | slice | EllipsisType | None)

    def _visit_operator(self, statement: Any, value: Any) -> None:
        operation = value.immutable_fn if value.op == "inplace_binop" else value.fn
        if value.op == "inplace_binop":
            value.rhs = self._guard_in_place_operand(value.rhs, value.lhs)
        if operation is operator.contains:
            # In the IR of `x in row`, `rhs` is x. Python finds a NaN by identity, unlike numba.
            value.rhs = self._guard_operand(value.rhs, operations.without_nan)
        if operation not in _GUARDED_OPERATORS or self._is_new_list(value.lhs):
            return
        if operation is operator.pow and self._is_negative_power_of_a_constant(value):
            # Make the base a float, so that numba computes the power in floats.
            value.lhs = self.emit(ir.Const(float(self.known_value(value.lhs)), value.loc))
            value.rhs = self._guard_operand(value.rhs, operations.as_exponent)
        operands = [value.lhs, value.rhs]
        are_python_numbers = all(map(self.is_python_number, operands))

        def rule_for(result: Any, operand_types: Sequence[Any]) -> Rule | None:
            if value.op == "inplace_binop" and isinstance(result, types.Array):
                return None  # The array keeps its type, and wraps around as NumPy's does.
            if are_python_numbers and all(part == types.boolean for part in operand_types):
                return None  # numba treats bools as Python does: True + True is 2.
            arithmetic_rule = operations.arithmetic(operation, result, operand_types)
            if operation is operator.pow and self.compilation.math_errors_raise:
                return arithmetic_rule or operations.finite(result, operand_types)
            return arithmetic_rule

        self._guard_result(statement, operands, rule_for)

    def _is_new_list(self, variable: Any) -> bool:
        """Return whether a variable is a list literal.

        numba may infer such a list's type only from a later line, which a guard would prevent.
        """
        return is_expression(self.origin(variable), "build_list")

    def _is_negative_power_of_a_constant(self, power: Any) -> bool:
        """Recognize the likes of `2 ** -n`, which is a float in Python but 0 in numba."""
        exponent = self.origin(power.rhs)
        constant = self.known_value(power.rhs)
        is_negated = is_expression(exponent, "unary") and exponent.fn is operator.neg
        is_negative = is_negated or (type(constant) is int and constant < 0)
        return power.op == "binop" and type(self.known_value(power.lhs)) is int and is_negative

    def _visit_call(self, statement: Any, function: Any, call: Any) -> None:
        arguments = [*call.args, *(value for _, value in call.kws)]
        method = self.origin(call.func)
        # These list methods compare entries, and numba treats a NaN differently when it does that.
        if is_expression(method, "getattr") and method.attr in ("count", "index", "remove"):
            call.args = [self._guard_operand(value, operations.without_nan) for value in call.args]
        elif is_expression(method, "getattr") and method.attr == "sort" and function is not np.sort:
            self._guard_operand(method.value, operations.without_nan)
        if not (callable(function) and arguments):
            return
        if rule_for := _ARGUMENT_RULES.get(function):
            call.args = [self._guard_operand(value, rule_for) for value in call.args]
        is_min_or_max = function in (min, max) and len(call.args) == 2
        if is_min_or_max and not self.compilation.math_errors_raise:
            # Here compiled code gives NaN where Python raises, and `min` or `max` could discard it.
            # Count `value != value` as a branch, so that Python replays the first round with a NaN.
            for value in call.args:
                is_nan = self.emit(ir.Expr.binop(operator.ne, value, value, self.statement.loc))
                self._count_branch(is_nan)
        if isinstance(function, np.ufunc) and len(call.args) > function.nin:
            # The call has an output array, which its inputs may overlap.
            inputs, outputs = call.args[: function.nin], call.args[function.nin :]
            call.args = [
                *(self._guard_in_place_operand(value, outputs[0]) for value in inputs),
                *outputs,
            ]
        elif function is round and len(arguments) == 2:
            self._guard_result(statement, arguments, operations.to_digits)
        elif function in _TO_INTEGER:
            self._guard_result(statement, arguments, operations.to_integer)
        elif function is float:
            self._guard_result(statement, arguments, operations.to_float)
        elif getattr(function, "__module__", None) == "math":
            if self.compilation.math_errors_raise:
                self._guard_result(statement, arguments, operations.finite)
        elif function is np.where and len(call.args) == 3:
            # The result's type depends on the two choices, and not on the condition.
            self._guard_result(statement, call.args[1:], _arithmetic(function))
        elif isinstance(function, np.ufunc) or function in (pow, abs, min, max, sum, np.clip):
            operation = _AS_OPERATOR.get(function, function) if len(call.args) == 2 else function
            self._guard_result(statement, list(call.args), _arithmetic(operation))

    def is_python_number(self, variable: Any) -> bool:
        """Return whether a variable is certain to hold a Python number rather than a NumPy one."""
        origin = self.origin(variable)
        if isinstance(origin, ir.Arg):
            return (self._function_number, origin.name) in self.compilation.python_number_arguments
        if is_expression(origin, "binop"):
            return self.is_python_number(origin.lhs) and self.is_python_number(origin.rhs)
        if is_expression(origin, "unary"):
            return origin.fn is operator.not_ or self.is_python_number(origin.value)
        if is_expression(origin, "call"):
            function = self.known_value(origin.func)
            is_math = getattr(function, "__module__", None) == "math"
            return is_math or any(function is known for known in _PYTHON_NUMBER_MAKERS)
        return type(self.known_value(variable)) in (bool, int, float)

    def _guard_operand(self, value: Any, rule_for: RuleFor) -> Any:
        """Guard an operand, and return the variable to use in its place."""
        return self.emit(self._guard_call(value, [], rule_for))

    def _guard_in_place_operand(self, value: Any, array: Any) -> Any:
        """Guard an operand of an in-place operation on `array`, copying it in case they overlap."""
        return self.emit(self._guard_call(value, [array], operations.applied_in_place))

    def _guard_result(self, statement: Any, operands: list[Any], rule_for: RuleFor) -> None:
        statement.value = self._guard_call(self.emit(statement.value), operands, rule_for)
        self._result_guards.add(statement.value.func.name)

    def _guard_call(self, value: Any, operands: list[Any], rule_for: RuleFor) -> Any:
        """Return the IR expression `guard(value, operands)`, for a new guard with this rule."""
        code = self.compilation.functions.codes[self._function_number]
        line_offset = self.statement.loc.line - code.co_firstlineno
        # `first_flag` tells the agent's functions from the click model's.
        location = self.compilation.functions.first_flag, self._function_number, line_offset
        guard = _guard(rule_for, location)
        operand_tuple = self.emit(ir.Expr.build_tuple(operands, self.statement.loc))
        call = self.ir_call(guard, [value, operand_tuple])
        self._rules[call.func.name] = rule_for
        return call

    def remove_unneeded(self, function_ir: Any, typemap: dict[str, Any]) -> None:
        """Remove the guards that have no rule for the inferred types."""
        for block in function_ir.blocks.values():
            assignments = {
                statement.target.name: statement for statement in block.find_insts(ir.Assign)
            }
            unused = []
            for statement in assignments.values():
                call = statement.value
                if not (is_expression(call, "call") and call.func.name in self._rules):
                    continue
                value, operands = call.args
                wraps_result = call.func.name in self._result_guards
                operation = assignments[value.name] if wraps_result else None
                rule_for = self._rules[call.func.name]
                rule = _rule_for_types(rule_for, typemap[value.name], typemap[operands.name])
                if rule is not None:
                    if operation is not None:
                        _keep_operands(block, operation, typemap)
                    continue
                # Put back the unguarded value, and drop the statements that served only the guard.
                statement.value = value if operation is None else operation.value
                unused += [assignments[call.func.name], assignments[operands.name], operation]
            unused_ids = set(map(id, unused))
            block.body = [statement for statement in block.body if id(statement) not in unused_ids]


def _keep_operands(block: Any, operation: Any, typemap: dict[str, Any]) -> None:
    """Give a guarded operation its array operands through aliases.

    In `(a * b) + c`, numba would otherwise fuse `a * b` into the sum's loop, and never make the
    array `a * b` that the sum's guard takes as an operand. It doesn't fuse across an alias.
    """
    for operand in operation.value.list_vars():
        if isinstance(typemap[operand.name], types.Array):
            alias = block.scope.redefine("$operand", operation.loc)
            typemap[alias.name] = typemap[operand.name]
            position = next(i for i, statement in enumerate(block.body) if statement is operation)
            block.body.insert(position, ir.Assign(operand, alias, operation.loc))
            ir_utils.replace_vars_inner(operation.value, {operand.name: alias})


def _arithmetic(operation: Any) -> RuleFor:
    return functools.partial(operations.arithmetic, operation)


def _rule_for_types(rule_for: RuleFor, value: Any, operands: Any) -> Rule | None:
    return rule_for(unwrap_optional(value), [unwrap_optional(part) for part in operands])


def _guard(rule_for: RuleFor, location: tuple[int, int, int]) -> Any:
    """Return a function for compiled code that applies a rule to a value and its operands.

    `location` identifies the user's line, for `UnlikePython`. numba calls an `@intrinsic` with its
    arguments' types, and gets back a signature, written `result(*arguments)`, and a `codegen`.
    """

    @intrinsic  # type: ignore[untyped-decorator]
    def guard(typing_context: Any, value_type: Any, operand_types: Any) -> Any:
        rule = _rule_for_types(rule_for, value_type, operand_types)
        if rule is None:
            # No code is needed: `remove_unneeded` removes the call.
            return value_type(value_type, operand_types), None
        argument_types = (
            unwrap_optional(value_type),
            types.BaseTuple.from_types([unwrap_optional(part) for part in operand_types]),
        )

        def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            for holds, reason in rule.conditions:
                is_fine = context.compile_internal(
                    builder, holds, types.boolean(*argument_types), arguments
                )
                with builder.if_then(builder.not_(is_fine), likely=False):
                    context.call_conv.return_user_exc(builder, UnlikePython, (reason, *location))
            if rule.result == argument_types[0] and not rule.copies:
                context.nrt.incref(builder, rule.result, arguments[0])
                return arguments[0]
            if not isinstance(rule.result, types.Array):
                return context.cast(builder, arguments[0], argument_types[0], rule.result)
            copy = _contiguous_copier(as_dtype(rule.result.dtype))
            return context.compile_internal(
                builder, copy, rule.result(argument_types[0]), arguments[:1]
            )

        return rule.result(*argument_types), codegen

    return guard


@functools.cache
def _contiguous_copier(dtype: Any) -> Callable[[Any], Any]:
    def copy(array: Any) -> Any:
        return np.ascontiguousarray(np.asarray(array).astype(dtype))

    return uniquely_named(copy)


@functools.cache
def _flag_setter(first: int) -> Any:
    """Return a compiled `set_flag(condition)`. It sets flag `first`, or `first + 1` if true."""

    @intrinsic  # type: ignore[untyped-decorator]
    def set_flag(typing_context: Any, condition: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            byte = llvmlite.ir.IntType(8)
            int64 = llvmlite.ir.IntType(64)
            table = builder.module.globals.get(TABLE_NAME)
            if table is None:  # Declare the table as an external symbol.
                table_type = llvmlite.ir.ArrayType(byte, 0)
                table = llvmlite.ir.GlobalVariable(builder.module, table_type, TABLE_NAME)
            flag = builder.add(int64(first), builder.zext(arguments[0], int64))
            builder.store(byte(1), builder.gep(table, [int64(0), flag]))
            return context.get_dummy_value()

        return types.none(types.boolean), codegen

    return set_flag
