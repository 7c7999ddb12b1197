"""Reject code that numba would compile wrongly, in ways that no test at run time could catch.

Two passes over numba's intermediate representation (IR, see `editing.py`) look for such code, one
before type inference and one after it. A refusal gives the line and a reason, and the user's code
then runs in Python. In this file, *integral* means integer or boolean.
"""

import operator
import types as python_types
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types
from numba.core import ir

from cascade_agents.compiling.classes.editing import Compilation, Editor, is_expression
from cascade_agents.compiling.classes.operations import element_type, is_integral, unwrap_optional

_INTROSPECTION_BUILTINS = (hasattr, getattr, isinstance, type, callable, hash, id)
_DIVISIONS = (operator.truediv, operator.itruediv)
_FLOAT32 = "it computes in float32, which numba rounds unlike NumPy. Use float64"
_START_WITH_FLOATS = "Start with floats: write 0.0 rather than 0"


class RefusalsByName(Editor):
    """Rejects the functions and constructs that can be recognized before the types are known."""

    def visit(self, statement: Any) -> None:
        value: Any = statement.value if isinstance(statement, ir.Assign) else None
        if isinstance(value, ir.Global | ir.FreeVar):
            if _is_from_scipy(value.value):
                raise self.refusal(
                    "SciPy runs only in Python: write the formula with NumPy or math"
                )
            if value.name == "mark_try_block":  # numba starts each `try` with a call of this.
                raise self.refusal("a try block would not catch the same errors as in Python")
        elif is_expression(value, "make_function"):
            raise self.refusal("an inner function or a lambda can only be called, not passed on")
        elif is_expression(value, "call"):
            function = self.known_value(value.func)
            if function is isinstance and self.known_value(value.args[-1]) is np.ndarray:
                return  # `isinstance(x, np.ndarray)` has the same answer in numba as in Python.
            if any(function is builtin for builtin in _INTROSPECTION_BUILTINS):
                raise self.refusal(f"{function.__name__} would see numba's objects, not Python's")
            method = self.origin(value.func)
            is_sort = function is sorted or (
                is_expression(method, "getattr") and method.attr == "sort"
            )
            if is_sort and "key" in dict(value.kws):
                raise self.refusal("numba's sort with a key orders ties differently. Use top_k")


def _is_from_scipy(value: Any) -> bool:
    """Return whether a value comes from SciPy. A ufunc that NumPy lacks is assumed to."""
    is_module = isinstance(value, python_types.ModuleType)
    module_name = value.__name__ if is_module else getattr(value, "__module__", "")
    is_foreign_ufunc = isinstance(value, np.ufunc) and not hasattr(np, value.__name__)
    return is_foreign_ufunc or str(module_name).partition(".")[0] == "scipy"


class RefusalsByType(Editor):
    """Rejects the operations that would behave differently in Python, given the inferred types.

    `typemap` holds each variable's type, and `signatures` each call's argument types.
    """

    def __init__(
        self,
        function_ir: Any,
        compilation: Compilation,
        typemap: Mapping[str, Any],
        signatures: Mapping[Any, Any],
    ) -> None:
        super().__init__(function_ir, compilation)
        self._typemap = typemap
        self._signatures = signatures

    def visit(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign):
            self._visit_assignment(statement.value, self._type_of(statement.target))
        elif isinstance(statement, ir.SetItem | ir.StaticSetItem):
            target = self._type_of(statement.target)
            if isinstance(target, types.List):
                advice = f". {_START_WITH_FLOATS}"
                self._refuse_narrowing(statement.value, target.dtype, advice)
            else:
                self._refuse_if_integral_in_python(statement.target)
        elif isinstance(statement, ir.SetAttr):
            self._refuse_if_integral_in_python(statement.value)

    def _type_of(self, variable: Any) -> Any:
        return unwrap_optional(self._typemap[variable.name])

    def _visit_assignment(self, value: Any, result_type: Any) -> None:
        if isinstance(result_type, types.Set | types.DictType | types.LiteralStrKeyDict):
            raise self.refusal("a set or a dict behaves differently in numba. Use a list or array")
        if not is_expression(value, "binop", "inplace_binop", "unary", "call"):
            return
        if value.op == "call":
            self._visit_call(value, result_type)
        else:
            self._visit_operator(value, result_type)

    def _visit_call(self, call: Any, result_type: Any) -> None:
        # `float(x)` is exempt, because `guards.py` casts its result to float64.
        if element_type(result_type) == types.float32 and self.known_value(call.func) is not float:
            raise self.refusal(_FLOAT32)
        if signature := self._signatures.get(call):
            for argument, wanted in zip(call.args, signature.args, strict=False):
                self._refuse_narrowing(argument, wanted)

    def _visit_operator(self, operation: Any, result_type: Any) -> None:
        operands = operation.list_vars()
        if any(element_type(self._type_of(part)) == types.float32 for part in operands):
            raise self.refusal(_FLOAT32)
        if operation.op == "unary" and operation.fn is operator.invert:
            # Only an int64 scalar is accepted: `~True` is -2 in Python but False in NumPy, and for
            # a small integer numba gives a 64-bit type where NumPy keeps the small one.
            is_scalar = isinstance(result_type, types.Boolean | types.Integer)
            if is_scalar and self._type_of(operands[0]) != types.int64:
                raise self.refusal(
                    "~ differs between Python and NumPy. For a truth value, write not"
                )
        if operation.fn not in _DIVISIONS:  # A division gives a float in Python too.
            self._refuse_small_int_mix(operands, result_type)

    def _refuse_small_int_mix(self, operands: list[Any], result_type: Any) -> None:
        """Reject the likes of `x - uint8`, if x is a float when compiled but may be a Python int.

        Compiled code would give a float, while Python would give a uint8, which can wrap around.
        """
        operand_types = [element_type(self._type_of(part)) for part in operands]
        has_small = any(
            isinstance(numba_type, types.Integer) and numba_type != types.int64
            for numba_type in operand_types
        )
        is_float = isinstance(element_type(result_type), types.Float)
        if has_small and is_float and all(map(self._may_be_integral, operands)):
            raise self.refusal(
                "it mixes small integers, such as uint8, with a value that is sometimes an int and "
                "sometimes a float. Use int64"
            )

    def _refuse_narrowing(self, variable: Any, wanted: Any, advice: str = "") -> None:
        """Reject a cast by numba from a float to an integer, or from a number to a boolean."""
        given = element_type(self._type_of(variable))
        if not (is_integral(wanted) and isinstance(given, types.Number)):
            return
        if not is_integral(given) or element_type(wanted) == types.boolean:
            raise self.refusal(f"numba would turn {given} into {element_type(wanted)}{advice}")

    def _refuse_if_integral_in_python(self, array: Any) -> None:
        """Reject a float array that may be an int array in Python, where it would truncate 0.5."""
        numba_type = self._type_of(array)
        is_float_array = isinstance(numba_type, types.Array) and not is_integral(numba_type)
        if is_float_array and self._may_be_integral(array):
            raise self.refusal(
                "the array is made from a value that is a whole number at some times and a float "
                f"at others, so its type changes. {_START_WITH_FLOATS}"
            )

    def _may_be_integral(self, variable: Any, seen: frozenset[str] = frozenset()) -> bool:
        """Return whether a variable may hold integers in Python, whatever its compiled type.

        A compiled variable has one type, so one that is first 0 and later 0.5 is always a float.
        `seen` holds the variables being traced, which stops the recursion in a loop.
        """
        if is_integral(self._type_of(variable)):
            return True
        if variable.name in seen:
            return False
        seen = seen | {variable.name}
        return any(
            self._may_give_integral(value, seen) for value in self.definitions[variable.name]
        )

    def _may_give_integral(self, value: Any, seen: frozenset[str]) -> bool:
        """Like `_may_be_integral`, for one of the IR values that are assigned to a variable."""
        if isinstance(value, ir.Var):
            return self._may_be_integral(value, seen)
        if isinstance(value, ir.Arg):
            return value.name in self.compilation.ints_held_as_floats
        is_division = is_expression(value, "binop", "inplace_binop") and value.fn in _DIVISIONS
        if is_division or not isinstance(value, ir.Expr):
            return False
        if value.op == "getattr" and isinstance(self._type_of(value.value), types.StructRef):
            return value.attr in self.compilation.ints_held_as_floats
        if value.op in ("getitem", "static_getitem"):
            return self._may_be_integral(value.value, seen)
        parts = value.list_vars()
        if value.op == "call":
            method = self.origin(value.func)
            if is_expression(method, "getattr"):
                parts.append(method.value)
            if any(isinstance(self._type_of(part), types.DTypeSpec) for part in parts):
                return False  # An explicit dtype gives the same type in Python.
        numbers = [part for part in parts if _holds_numbers(self._type_of(part))]
        # These return one of their inputs. A "phi" merges a variable's values after a branch.
        if value.op == "phi" or (value.op == "call" and self.known_value(value.func) in (min, max)):
            return any(self._may_be_integral(part, seen) for part in numbers)
        if all(is_integral(self._type_of(part)) for part in numbers):
            return False  # The operation itself makes the float, as `sqrt(2)` does in Python too.
        return all(self._may_be_integral(part, seen) for part in numbers)


def _holds_numbers(numba_type: Any) -> bool:
    return isinstance(element_type(numba_type), types.Number | types.Boolean)
