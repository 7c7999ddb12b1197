"""Play one round again in Python, on a copy of the object, and compare all that it changes."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints
from cascade_agents.compiling.mark import CHECKS_ONLY
from cascade_agents.fast.base.crosscheck import Schedule, differs

if TYPE_CHECKING:  # `fallback.py` imports the compiler, when it is first needed.
    from cascade_agents.compiling.classes.compiler import Compiled

_LARGE_BASE = 10**6
USUAL_CAUSES = (
    "Look at the lines that give that value. In numba, whole numbers have 64 bits and no negative "
    "powers, True + True is 2, and rounding can break a near tie another way."
)


class ClassMismatch(Exception):
    """A `@compiled` class must be left to Python, which may then fail too unless `is_result`."""

    def __init__(self, name: str, text: str, *, is_result: bool = True) -> None:
        super().__init__(text)
        self.name, self.is_result = name, is_result


class ClassCheck:
    """Checks the rounds that a `Schedule` gives. The loop plays each of those by itself."""

    def __init__(self, compiled: "Compiled", rounds: int, shared: Any = None) -> None:
        """`shared` is a generator that the methods are handed."""
        self._compiled, self._shared, self._twin = compiled, shared, None
        self._name, self._t = type(compiled.instance).__name__, 1
        is_ours = CHECKS_ONLY in vars(type(compiled.instance))
        self._schedule = Schedule(rounds + 1 if is_ours else 1, rounds)

    @property
    def is_due(self) -> bool:
        return self._twin is not None

    def before(self, rounds: int) -> int:
        """Return how many of these rounds may be played at once."""
        if not self._schedule.take(self._t):
            return min(rounds, self._schedule.due - self._t)
        self._compiled.store()
        self._generators = [self._shared] * (self._shared is not None)
        self._twin = twin = copy.copy(instance := self._compiled.instance)
        copies: dict[int, Any] = {}
        for name in self._compiled.names:
            if (found := self._copy(value := getattr(instance, name, None), copies)) is not value:
                object.__setattr__(twin, name, found)
        self._states = [rng.bit_generator.state for rng in self._generators]
        return 1

    def _copy(self, value: Any, copies: dict[int, Any]) -> Any:
        """Generators are shared, and wound back: a copy would take longer than the round."""
        if isinstance(value, np.random.Generator):
            self._generators.append(value)
        elif isinstance(value, np.ndarray) and value.flags.writeable:
            return _copy_of_array(value, copies)
        elif isinstance(value, list) and (not value or np.isscalar(value[0])):
            return copies.setdefault(id(value), list(value))
        elif isinstance(value, list | tuple):
            rebuild = getattr(value, "_make", type(value))
            return rebuild([self._copy(part, copies) for part in value])
        return value

    def after(self, rounds: int, play: Callable[[Any], list[tuple[str, Any, Any]]]) -> None:
        """`play(twin)` returns what each result is, its compiled value and its value in Python."""
        t, twin, self._twin = self._t, self._twin, None
        self._t += rounds
        if twin is None:
            return
        self._compiled.store()
        states = [rng.bit_generator.state for rng in self._generators]
        for rng, state in zip(self._generators, self._states, strict=True):
            rng.bit_generator.state = state
        try:
            with np.errstate(all="ignore"):
                results = play(twin)
        except Exception as error:
            text = f"In round {t} it raises {error!r} in Python, but not when compiled."
            raise ClassMismatch(self._name, text, is_result=False) from None
        instance = self._compiled.instance
        results += [
            (f"self.{name} is", getattr(instance, name, None), getattr(twin, name, None))
            for name in self._compiled.names
        ]
        for what, compiled, python in results:
            if differs(compiled, python):
                raise ClassMismatch(self._name, f"In round {t}, {_both(what, compiled, python)}.")
        for rng, state in zip(self._generators, states, strict=True):
            if differs(_numbers(rng.bit_generator.state), _numbers(state)):
                raise ClassMismatch(self._name, f"In round {t} it draws other random numbers.")

    def watching(self, failed_round: Ints) -> Iterator[None]:
        """Surround the loop. A method's round stays in `failed_round` if it raises."""
        raised = "an error"  # An old numba hides it.
        try:
            yield
        except Exception as error:
            if not failed_round[0]:
                raise
            raised = type(error).__name__
        if failed_round[0]:
            text = (
                f"In round {failed_round[0]} it raises {raised} when compiled, but not in Python."
            )
            raise ClassMismatch(self._name, text, is_result=False)


def _copy_of_array(array: Any, copies: dict[int, Any]) -> Any:
    """Views of one array stay views of one copy."""
    base = array.base
    if not (isinstance(base, np.ndarray) and base.flags.c_contiguous and base.size < _LARGE_BASE):
        return copies.setdefault(id(array), array.copy(order="K"))
    if id(base) not in copies:
        copies[id(base)] = base.copy()
    offset = array.ctypes.data - base.ctypes.data if array.size else 0
    return np.ndarray(array.shape, array.dtype, copies[id(base)], offset, array.strides)


def _numbers(state: dict[str, Any]) -> list[Any]:
    return [
        part
        for value in state.values()
        for part in (_numbers(value) if isinstance(value, dict) else [value])
    ]


def _both(what: str, compiled: Any, python: Any) -> str:
    with contextlib.suppress(ValueError, TypeError, StopIteration):
        ours, theirs = np.asarray(compiled), np.asarray(python)
        if ours.shape == theirs.shape and ours.size > 8:
            at = next(at for at in np.ndindex(ours.shape) if differs(ours[at], theirs[at]))
            what, compiled, python = f"{what}, at {list(at)},", ours[at], theirs[at]
    return f"{what} {checks.brief(compiled)} when compiled, but {checks.brief(python)} in Python"
