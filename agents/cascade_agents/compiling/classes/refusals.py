"""Reject code that numba would compile, but that no guard could keep equal to Python.

Two passes over the IR (see `editing.py`) look for such code, one before type inference and one
after it. A refusal gives the line and a reason, and the user's code then runs in Python.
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
_START_WITH_FLOATS = "Start with floats, as in 0.0"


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
                raise self.refusal("a try block would catch other errors than in Python")
        elif is_expression(value, "make_function"):
            raise self.refusal("an inner function or a lambda can only be called, not passed on")
        elif is_expression(value, "call"):
            function = self.value(value.func)
            if function is isinstance and self.value(value.args[-1]) is np.ndarray:
                return  # An array is an array in both.
            if any(function is builtin for builtin in _INTROSPECTION_BUILTINS):
                raise self.refusal(f"{function.__name__} would see other objects than in Python")
            method = self.origin(value.func)
            is_sort = function is sorted or (
                is_expression(method, "getattr") and method.attr == "sort"
            )
            if is_sort and "key" in dict(value.kws):
                raise self.refusal("a sort with a key puts ties in another order. Use top_k")


def _is_from_scipy(value: Any) -> bool:
    """Return whether a value comes from SciPy. A ufunc that NumPy lacks is assumed to."""
    is_module = isinstance(value, python_types.ModuleType)
    module_name = value.__name__ if is_module else getattr(value, "__module__", "")
    is_special = isinstance(value, np.ufunc) and not hasattr(np, value.__name__)
    return is_special or str(module_name).partition(".")[0] == "scipy"


class RefusalsByType(Editor):
    """Rejects the operations that would behave differently in Python, given the inferred types.

    `typemap` holds each variable's type, and `signatures` each call's argument types.
    """

    def __init__(
        self,
        function: Any,
        compilation: Compilation,
        typemap: Mapping[str, Any],
        signatures: Mapping[Any, Any],
    ) -> None:
        super().__init__(function, compilation)
        self._typemap = typemap
        self._signatures = signatures

    def visit(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign):
            self._visit_assignment(statement.value, self._type_of(statement.target))
        elif isinstance(statement, ir.SetItem | ir.StaticSetItem):
            target = self._type_of(statement.target)
            if isinstance(target, types.List):
                self._refuse_narrowing(statement.value, target.dtype, f". {_START_WITH_FLOATS}")
            else:
                self._refuse_if_integral_in_python(statement.target)
        elif isinstance(statement, ir.SetAttr):
            self._refuse_if_integral_in_python(statement.value)

    def _type_of(self, variable: Any) -> Any:
        return unwrap_optional(self._typemap[variable.name])

    def _visit_assignment(self, value: Any, result: Any) -> None:
        if isinstance(result, types.Set | types.DictType | types.LiteralStrKeyDict):
            raise self.refusal("a set or a dict has other rules in numba. Use a list or an array")
        if not is_expression(value, "binop", "inplace_binop", "unary", "call"):
            return
        operands = value.args if value.op == "call" else value.list_vars()
        if value.op != "call":
            is_float32 = any(
                element_type(self._type_of(part)) == types.float32 for part in operands
            )
        else:
            is_float32 = (
                element_type(result) == types.float32 and self.value(value.func) is not float
            )
        if is_float32:
            raise self.refusal("it computes in float32, which numba rounds in other places")
        if value.op == "unary" and value.fn is operator.invert:
            is_scalar = isinstance(result, types.Boolean | types.Integer)
            if is_scalar and self._type_of(operands[0]) != types.int64:
                raise self.refusal(
                    "~ differs between Python and NumPy. For a truth value, write not"
                )
        if value.op != "call" and value.fn not in _DIVISIONS:
            self._refuse_small_int_mix(operands, result)
        if value.op == "call" and (signature := self._signatures.get(value)):
            for argument, wanted in zip(value.args, signature.args, strict=False):
                self._refuse_narrowing(argument, wanted)

    def _refuse_small_int_mix(self, operands: list[Any], result: Any) -> None:
        """Reject mixing a small integer type with a float that may be an int in Python.

        There the result would have the small type, such as uint8, and could wrap around.
        """
        operand_types = [element_type(self._type_of(part)) for part in operands]
        has_small = any(
            isinstance(numba_type, types.Integer) and numba_type != types.int64
            for numba_type in operand_types
        )
        is_float = isinstance(element_type(result), types.Float)
        if has_small and is_float and all(self._may_be_integral(part, set()) for part in operands):
            raise self.refusal("it mixes small integers with a value that may be whole. Use int64")

    def _refuse_narrowing(self, variable: Any, wanted: Any, advice: str = "") -> None:
        """Reject a cast by numba from a float to an integer, or from a number to a boolean."""
        given = element_type(self._type_of(variable))
        if not (is_integral(wanted) and isinstance(given, types.Number)):
            return
        if not is_integral(given) or element_type(wanted) == types.boolean:
            raise self.refusal(f"numba would turn {given} into {element_type(wanted)}{advice}")

    def _refuse_if_integral_in_python(self, array: Any) -> None:
        """Reject a float array that may be an int array in Python, where it would truncate 0.5."""
        is_array = isinstance(self._type_of(array), types.Array)
        if (
            is_array
            and not is_integral(self._type_of(array))
            and self._may_be_integral(array, set())
        ):
            raise self.refusal(
                "the array is made from a value that is a whole number at some times and a float "
                f"at others, so its type changes. {_START_WITH_FLOATS}"
            )

    def _may_be_integral(self, variable: Any, seen: set[str]) -> bool:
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

    def _may_give_integral(self, value: Any, seen: set[str]) -> bool:
        """Like `_may_be_integral`, for one of the IR values that are assigned to a variable."""
        if isinstance(value, ir.Var):
            return self._may_be_integral(value, seen)
        if isinstance(value, ir.Arg):
            return value.name in self.compilation.widened
        is_division = is_expression(value, "binop", "inplace_binop") and value.fn in _DIVISIONS
        if is_division or not isinstance(value, ir.Expr):
            return False
        if value.op == "getattr" and isinstance(self._type_of(value.value), types.StructRef):
            return value.attr in self.compilation.widened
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
        if value.op == "phi" or (value.op == "call" and self.value(value.func) in (min, max)):
            return any(self._may_be_integral(part, seen) for part in numbers)
        # A float made only from true integers, as by `sqrt`, is a float in Python too.
        has_floats = not all(is_integral(self._type_of(part)) for part in numbers)
        return has_floats and all(self._may_be_integral(part, seen) for part in numbers)


def _holds_numbers(kind: Any) -> bool:
    return isinstance(element_type(kind), types.Number | types.Boolean)
