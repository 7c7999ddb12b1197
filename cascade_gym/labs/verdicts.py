"""Compare a student's result with the right one, and say what is wrong."""

from typing import Any

import numpy as np

from _cascade_core import checks


class NotYet(AssertionError):
    """An exercise isn't solved yet. The message is a hint."""

    def _render_traceback_(self) -> list[str]:
        return [f"Not yet. {self}"]  # IPython shows this in place of a traceback.


def matches(got: Any, wanted: Any, tolerance: float = 1e-6) -> bool:
    try:
        return np.shape(got) == np.shape(wanted) and np.allclose(got, wanted, 0, tolerance)
    except (TypeError, ValueError):
        return False


def expect(case: str, got: Any, wanted: Any, hint: str, tolerance: float = 1e-6) -> None:
    if got is None:
        raise NotYet(f"For {case} you gave None. Is a `return` missing?")
    if not matches(got, wanted, tolerance):
        right = checks.brief(np.round(wanted, 3))
        raise NotYet(f"For {case} you gave {checks.brief(got)}, but it should be {right}. {hint}")
