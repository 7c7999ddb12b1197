"""The operations that numba defines differently from Python and NumPy, and the rule for each.

For example, numba's integers overflow where Python's grow, and numba adds two uint8 values in 64
bits where NumPy wraps around.

Each rule function here takes the numba types of a value and of its operands. It returns `None` if
numba already agrees with Python. Otherwise it returns a `Rule`: the type that the value has in
Python, and the conditions under which the two values are equal. `guards.py` compiles those
conditions into the user's code as a *guard*, which stops the compiled code if one fails.

numba can't tell a Python number from a NumPy one, so a condition must hold for both.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload
from numba.np.numpy_support import as_dtype, from_dtype

from _cascade_core.jit import uniquely_named

# A float64 holds every integer up to this one exactly.
_MAX_EXACT_INT = 2.0**53
# The operators whose integer result can overflow.
_CAN_OVERFLOW = (operator.add, operator.sub, operator.mul, operator.pow, operator.lshift)
_NEGATIVE_POWER = (
    "raises a whole number to a negative power, which is 0 in numba. Write 2.0 ** n, not 2 ** n"
)


class Condition(NamedTuple):
    """A test that a guard runs each time that compiled code reaches it."""

    holds: Callable[[Any, Any], Any]  # takes the value and the tuple of operands; numba compiles it
    otherwise: str  # the warning's text if it fails, which follows "my_file.py, line 12"


class Rule(NamedTuple):
    """What a guard does: it tests the conditions, and casts the value to the type `result`."""

    result: Any
    conditions: Sequence[Condition] = ()
    copies: bool = False  # whether an array is copied even if it has that type already


def unwrap_optional(numba_type: Any) -> Any:
    """Strip `Optional` and `Literal` from a numba type."""
    return types.unliteral(
        numba_type.type if isinstance(numba_type, types.Optional) else numba_type
    )


def element_type(numba_type: Any) -> Any:
    """Return the type of a number, or of the numbers in an array or a list."""
    numba_type = unwrap_optional(numba_type)
    return element_type(numba_type.dtype) if hasattr(numba_type, "dtype") else numba_type


def is_integral(numba_type: Any) -> bool:
    """Return whether a type is an integer or a boolean, or an array or a list of them."""
    return isinstance(element_type(numba_type), types.Integer | types.Boolean)


def _is_number(numba_type: Any) -> bool:
    return isinstance(numba_type, types.Number | types.Boolean)


def arithmetic(operation: Any, result: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for an operator, or for a function such as `max` or `np.maximum`."""
    is_array = isinstance(result, types.Array)
    if not (is_array or _is_number(result)):
        return None
    if not all(map(is_integral, operands)):
        # An operand is a float. It may be a huge int in Python, whose remainder would be exact.
        is_remainder = operation in (operator.mod, operator.floordiv, divmod)
        return Rule(result, [_FIRST_OPERAND_IS_EXACT]) if is_remainder and not is_array else None
    if all(element_type(numba_type) == types.boolean for numba_type in operands):
        if is_array:
            # When numba fuses array operations into one loop, True + True gives 2 rather than
            # NumPy's True. Any guard prevents that fusion, even one with no conditions.
            return Rule(result) if operation in (operator.add, operator.mul) else None
        if operation is operator.add:
            return Rule(types.boolean, [_NOT_BOTH_TRUE])
        return Rule(types.boolean) if operation is operator.mul else None
    return _integer_arithmetic(operation, result, operands)


def _integer_arithmetic(operation: Any, result: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for an operation on integers, whose result must have NumPy's dtype and fit in it."""
    is_array = isinstance(result, types.Array)
    # Work out the result's dtype in NumPy. A scalar int64 is left out, because it may be a Python
    # int, which takes the type of the other operand.
    dtypes = [
        as_dtype(element_type(numba_type)) for numba_type in operands if numba_type != types.int64
    ]
    integer_dtypes = [dtype for dtype in dtypes if dtype.kind in "iu"]
    dtype = np.result_type(*integer_dtypes) if integer_dtypes else np.dtype(np.int64)
    # A float result needs no rule, except where numba makes a float of NumPy's uint64.
    if dtype.kind == "f" or not (is_integral(result) or dtype == np.uint64):
        return None
    if element_type(result) == types.boolean:
        return None
    conditions = []
    if operation in _SECOND_OPERAND_CONDITIONS:
        conditions.append(_SECOND_OPERAND_CONDITIONS[operation])
    if operation in _CAN_OVERFLOW and not is_array:
        conditions.append(_operation_fits(operation, dtype))
    elif element_type(result) != from_dtype(dtype):
        conditions.append(_result_fits(dtype))
    if not conditions and dtype == np.int64:
        return None
    return Rule(result.copy(from_dtype(dtype)) if is_array else from_dtype(dtype), conditions)


def to_integer(result: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for `int`, `round`, `math.floor` and the like. numba's `int(uint8)` is a uint8."""
    return Rule(types.int64, [_FIRST_OPERAND_IS_EXACT]) if _is_number(operands[0]) else None


def to_float(result: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for `float`, which in numba leaves a float32 as it is."""
    return Rule(types.float64) if result == types.float32 else None


def as_exponent(value: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for `-n` in `2 ** -n`. A single number is cast to a float."""
    if isinstance(value, types.Array) and is_integral(value):
        # NumPy raises for an int array of negative exponents, so only zeros are accepted.
        return Rule(value, [Condition(_is_zero, _NEGATIVE_POWER)])
    return Rule(types.float64) if _is_number(value) else None


def to_digits(result: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for `round(x, digits)`, where numba may round a halfway value the other way."""
    return Rule(result, [_NO_TIE_IN_ROUNDING]) if isinstance(result, types.Float) else None


def finite(result: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for `math`'s functions and for `**`, which raise where numba's give ∞ or NaN."""
    are_numbers = all(map(_is_number, operands))
    return Rule(result, [_STAYS_FINITE]) if are_numbers and result == types.float64 else None


def stored(value: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for the value in `array[index] = value`: it must fit an integer array's dtype."""
    (array,) = operands
    if not (isinstance(array, types.Array) and isinstance(array.dtype, types.Integer)):
        return None
    if not isinstance(value, types.Integer | types.Float) or value == array.dtype:
        return None
    return Rule(value, [_result_fits(as_dtype(array.dtype))])


def applied_in_place(value: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for the value in `array += value`. It is copied, as it may overlap the array."""
    (array,) = operands
    if not isinstance(array, types.Array):
        return None
    if isinstance(value, types.Array) and value.ndim:
        return Rule(value.copy(layout="C", readonly=False), [_SHAPE_FITS], copies=True)
    # A scalar int64 may be a Python int, which takes the array's dtype.
    if value == types.int64 and isinstance(array.dtype, types.Integer) and array.dtype != value:
        return Rule(array.dtype, [_result_fits(as_dtype(array.dtype))])
    return None


def as_index(axis: int, index: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for an index. numba doesn't check a mask's length, and can't index with a list."""
    (array,) = operands
    if not (isinstance(array, types.Array) and isinstance(index, types.Array | types.List)):
        return None
    conditions = [_mask_fits(axis)] if index.dtype == types.boolean else []
    if isinstance(index, types.List):  # Convert it: `dtype[::1]` is numba's type for a 1-D array.
        return Rule(index.dtype[::1], conditions) if is_integral(index) else None
    return Rule(index, conditions) if conditions else None


def without_nan(value: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for values that are sorted or compared: numba orders a NaN differently."""
    if is_integral(value) or not isinstance(value, types.Float | types.Array | types.List):
        return None
    holds = _list_has_no_nan if isinstance(value, types.List) else _has_no_nan
    return Rule(value, [Condition(holds, "sorts or compares a NaN")])


def all_finite(value: Any, operands: Sequence[Any]) -> Rule | None:
    """The rule for the arguments of `np.quantile`, `np.histogram`, `np.arange` and the like."""
    if isinstance(value, types.List):
        return without_nan(value, operands)
    holds_floats = isinstance(element_type(value), types.Float)
    if holds_floats and isinstance(value, types.Float | types.Array):
        return Rule(value, [Condition(_is_finite, "is given infinity or NaN")])
    return None


# The conditions. These functions run in compiled code.


def _all(truths: Any) -> Any:
    """`np.all` for compiled code, where numba 0.61's own doesn't accept a scalar."""


@overload(_all, inline="always")
def _compiled_all(truths):  # type: ignore[no-untyped-def]
    if isinstance(truths, types.Array):
        return lambda truths: truths.all()
    return lambda truths: truths


def _limits(dtype: Any) -> tuple[float, float, str]:
    """Return an integer dtype's range as floats, and the warning's text for leaving it.

    The range of a 64-bit type is narrowed, because floats are too coarse to test its exact ends.
    """
    low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    if dtype == np.int64:
        reason = "gives a whole number of more than 64 bits. Convert it first, as in float(n)"
        return low + 2**12, high - 2**12, reason
    reason = f"gives a number outside the range of {dtype}. Use an array of int64"
    return low, min(high, _MAX_EXACT_INT), reason


@functools.cache
def _operation_fits(operation: Any, dtype: Any) -> Condition:
    """Return a condition that detects overflow, by repeating the operation in floats."""
    low, high, reason = _limits(dtype)

    def in_floats(result: Any, operands: Any) -> Any:
        return low <= operation(np.float64(operands[0]), np.float64(operands[1])) <= high

    def shifted(result: Any, operands: Any) -> Any:
        return low <= np.float64(operands[0]) * 2.0 ** operands[1] <= high

    return Condition(uniquely_named(shifted if operation is operator.lshift else in_floats), reason)


@functools.cache
def _result_fits(dtype: Any) -> Condition:
    low, high, reason = _limits(dtype)

    def fits(result: Any, operands: Any) -> Any:
        # A float is truncated when it is stored, so 255.9 still fits a uint8.
        return _all((result > low - 1) & (result < high + 1))

    return Condition(uniquely_named(fits), reason)


@functools.cache
def _mask_fits(axis: int) -> Condition:
    """Return a condition that a boolean mask matches the array's shape, from this axis on."""

    def fits(mask: Any, operands: Any) -> Any:
        shape, wrong_axes = np.shape(mask), 0
        for mask_axis in range(len(shape)):
            wrong_axes += shape[mask_axis] != operands[0].shape[axis + mask_axis]
        return wrong_axes == 0

    return Condition(uniquely_named(fits), "has a mask whose length doesn't fit the array")


def _has_no_nan(value: Any, operands: Any) -> Any:
    return _all(value == value)


def _list_has_no_nan(entries: Any, operands: Any) -> Any:
    return sum([entry != entry for entry in entries]) == 0


def _is_zero(value: Any, operands: Any) -> Any:
    return not np.any(value)


def _is_finite(value: Any, operands: Any) -> Any:
    return _all(np.isfinite(value))


def _first_operand_is_exact(result: Any, operands: Any) -> Any:
    return abs(np.float64(operands[0])) < _MAX_EXACT_INT


def _not_both_true(result: Any, operands: Any) -> Any:
    return not (operands[0] and operands[1])


def _exponent_is_not_negative(result: Any, operands: Any) -> Any:
    return _all(operands[1] >= 0)


def _shift_is_in_range(result: Any, operands: Any) -> Any:
    return _all((operands[1] >= 0) & (operands[1] < 64))


def _no_tie_in_rounding(result: Any, operands: Any) -> Any:
    scaled = abs(operands[0] * 10.0 ** operands[1])
    # Below 1e9, the rounding error of the scaling is too small to hide a halfway value.
    return scaled < 1e9 and abs(scaled % 1 - 0.5) > 1e-6


def _stays_finite(result: Any, operands: Any) -> Any:
    # Python doesn't raise if an operand is already ∞ or NaN. There are one or two operands, and
    # multiplying them as floats tests both at once.
    return math.isfinite(result) or not math.isfinite(operands[0] * 1.0 * operands[-1])


def _shape_fits(value: Any, operands: Any) -> Any:
    """Return whether the value can be broadcast to the shape of the array."""
    fits = value.ndim <= operands[0].ndim
    for axis in range(1, min(value.ndim, operands[0].ndim) + 1):
        fits = fits and value.shape[-axis] in (1, operands[0].shape[-axis])
    return fits


_FIRST_OPERAND_IS_EXACT = Condition(
    _first_operand_is_exact,
    "needs the exact value of a number that is not finite, or is beyond 2 ** 53",
)
_NOT_BOTH_TRUE = Condition(
    _not_both_true,
    "adds True and True, which is 2 in Python but True in NumPy. Write int(a) + int(b), or a or b",
)
_NO_TIE_IN_ROUNDING = Condition(
    _no_tie_in_rounding, "rounds a number that lies halfway, or has too many digits"
)
_STAYS_FINITE = Condition(_stays_finite, "gives infinity or NaN from finite numbers")
_SHAPE_FITS = Condition(_shape_fits, "combines arrays whose shapes don't fit")
_SHIFT_IS_IN_RANGE = Condition(_shift_is_in_range, "shifts by less than 0 or more than 63 bits")
# The operators that need a condition on their second operand.
_SECOND_OPERAND_CONDITIONS = {
    operator.pow: Condition(_exponent_is_not_negative, _NEGATIVE_POWER),
    operator.lshift: _SHIFT_IS_IN_RANGE,
    operator.rshift: _SHIFT_IS_IN_RANGE,
}
