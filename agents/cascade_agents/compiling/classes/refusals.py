"""Find the code that numba would compile, but that no guard could keep equal to its Python."""

import operator
import types as python_types
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types
from numba.core import ir

from cascade_agents.compiling.classes.editing import Compilation, Editor, is_expression
from cascade_agents.compiling.classes.operations import element, is_whole, present

_ABOUT_TYPES = (hasattr, getattr, isinstance, type, callable, hash, id)
_DIVISIONS = (operator.truediv, operator.itruediv)
_START_WITH_FLOATS = "Start with floats, as in 0.0"


class RefusalsByName(Editor):
    """Runs before the types are known."""

    def visit(self, step: Any) -> None:
        value: Any = step.value if isinstance(step, ir.Assign) else None
        if isinstance(value, ir.Global | ir.FreeVar):
            if _is_scipys(value.value):
                raise self.refusal(
                    "SciPy runs only in Python: write the formula with NumPy or math"
                )
            if value.name == "mark_try_block":
                raise self.refusal("a try block would catch other errors than in Python")
        elif is_expression(value, "make_function"):
            raise self.refusal("an inner function or a lambda can only be called, not passed on")
        elif is_expression(value, "call"):
            function = self.value(value.func)
            if function is isinstance and self.value(value.args[-1]) is np.ndarray:
                return
            if any(function is builtin for builtin in _ABOUT_TYPES):
                raise self.refusal(f"{function.__name__} would see other objects than in Python")
            method = self.origin(value.func)
            is_sort = function is sorted or (
                is_expression(method, "getattr") and method.attr == "sort"
            )
            if is_sort and "key" in dict(value.kws):
                raise self.refusal("a sort with a key puts ties in another order. Use top_k")


def _is_scipys(value: Any) -> bool:
    is_module = isinstance(value, python_types.ModuleType)
    home = value.__name__ if is_module else getattr(value, "__module__", "")
    is_special = isinstance(value, np.ufunc) and not hasattr(np, value.__name__)
    return is_special or str(home).partition(".")[0] == "scipy"


class RefusalsByType(Editor):
    """`kinds` has each variable's type, and `signatures` those that each call converts them to."""

    def __init__(
        self,
        function: Any,
        compilation: Compilation,
        kinds: Mapping[str, Any],
        signatures: Mapping[Any, Any],
    ) -> None:
        super().__init__(function, compilation)
        self._kinds, self._signatures = kinds, signatures

    def visit(self, step: Any) -> None:
        if isinstance(step, ir.Assign):
            self._visit_assignment(step.value, self._kind(step.target))
        elif isinstance(step, ir.SetItem | ir.StaticSetItem):
            target = self._kind(step.target)
            if isinstance(target, types.List):
                self._refuse_narrowing(step.value, target.dtype, f". {_START_WITH_FLOATS}")
            else:
                self._refuse_if_whole_in_python(step.target)
        elif isinstance(step, ir.SetAttr):
            self._refuse_if_whole_in_python(step.value)

    def _kind(self, variable: Any) -> Any:
        return present(self._kinds[variable.name])

    def _visit_assignment(self, value: Any, result: Any) -> None:
        if isinstance(result, types.Set | types.DictType | types.LiteralStrKeyDict):
            raise self.refusal("a set or a dict has other rules in numba. Use a list or an array")
        if not is_expression(value, "binop", "inplace_binop", "unary", "call"):
            return
        operands = value.args if value.op == "call" else value.list_vars()
        if value.op != "call":
            is_single = any(element(self._kind(part)) == types.float32 for part in operands)
        else:
            is_single = element(result) == types.float32 and self.value(value.func) is not float
        if is_single:
            raise self.refusal("it computes in float32, which numba rounds in other places")
        is_odd = isinstance(result, types.Boolean | types.Integer) and (
            self._kind(operands[0]) != types.int64 if operands else False
        )
        if value.op == "unary" and value.fn is operator.invert and is_odd:
            raise self.refusal("~ differs between Python and NumPy. For a truth value, write not")
        if value.op != "call" and value.fn not in _DIVISIONS:
            self._refuse_small_beside_whole(operands, result)
        if value.op == "call" and (signature := self._signatures.get(value)):
            for argument, wanted in zip(value.args, signature.args, strict=False):
                self._refuse_narrowing(argument, wanted)

    def _refuse_small_beside_whole(self, operands: list[Any], result: Any) -> None:
        """In Python the result would have the small type, and could wrap around."""
        kinds = [element(self._kind(part)) for part in operands]
        has_small = any(isinstance(kind, types.Integer) and kind != types.int64 for kind in kinds)
        is_float = isinstance(element(result), types.Float)
        if has_small and is_float and all(self._may_be_whole(part, set()) for part in operands):
            raise self.refusal("it mixes small integers with a value that may be whole. Use int64")

    def _refuse_narrowing(self, variable: Any, wanted: Any, advice: str = "") -> None:
        given = element(self._kind(variable))
        if not (is_whole(wanted) and isinstance(given, types.Number)):
            return
        if not is_whole(given) or element(wanted) == types.boolean:
            raise self.refusal(f"numba would turn {given} into {element(wanted)}{advice}")

    def _refuse_if_whole_in_python(self, array: Any) -> None:
        """Such an array would cut 0.5 down to 0 in Python, and not in compiled code."""
        is_array = isinstance(self._kind(array), types.Array)
        if is_array and not is_whole(self._kind(array)) and self._may_be_whole(array, set()):
            raise self.refusal(
                "the array is made from a value that is a whole number at some times and a float "
                f"at others, so its type changes. {_START_WITH_FLOATS}"
            )

    def _may_be_whole(self, variable: Any, seen: set[str]) -> bool:
        """Say whether a value can hold whole numbers in Python, whatever its type here."""
        if is_whole(self._kind(variable)):
            return True
        if variable.name in seen:
            return False
        seen = seen | {variable.name}
        return any(self._gives_whole(value, seen) for value in self.definitions[variable.name])

    def _gives_whole(self, value: Any, seen: set[str]) -> bool:
        if isinstance(value, ir.Var):
            return self._may_be_whole(value, seen)
        if isinstance(value, ir.Arg):
            return value.name in self.compilation.widened
        is_division = is_expression(value, "binop", "inplace_binop") and value.fn in _DIVISIONS
        if is_division or not isinstance(value, ir.Expr):
            return False
        if value.op == "getattr" and isinstance(self._kind(value.value), types.StructRef):
            return value.attr in self.compilation.widened
        if value.op in ("getitem", "static_getitem"):
            return self._may_be_whole(value.value, seen)
        parts = value.list_vars()
        if value.op == "call":
            method = self.origin(value.func)
            parts += [method.value] if is_expression(method, "getattr") else []
            if any(isinstance(self._kind(part), types.DTypeSpec) for part in parts):
                return False
        numbers = [part for part in parts if _holds_numbers(self._kind(part))]
        if value.op == "phi" or (value.op == "call" and self.value(value.func) in (min, max)):
            return any(self._may_be_whole(part, seen) for part in numbers)
        has_floats = not all(is_whole(self._kind(part)) for part in numbers)
        return has_floats and all(self._may_be_whole(part, seen) for part in numbers)


def _holds_numbers(kind: Any) -> bool:
    return isinstance(element(kind), types.Number | types.Boolean)
