"""Run one exercise's check, and answer with a hint."""

import importlib
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_agents.testing import AgentMistake


class NotYet(AssertionError):
    """An exercise isn't solved yet. The message is a hint."""

    def _render_traceback_(self) -> list[str]:
        return [f"Not yet. {self}"]  # IPython shows this in place of a traceback.


def check(answer: Any) -> None:
    """Check the function or class that an exercise asks for. Its name says which exercise it is.

    Raises:
        NotYet: With a hint, if the answer is wrong or not yet written.
    """
    name = getattr(answer, "__name__", "")
    examiner = getattr(importlib.import_module("cascade_gym.labs.examiners"), f"check_{name}", None)
    if examiner is None:
        raise NotYet("Pass the function or class itself, under the name that the exercise gave it.")
    try:
        examiner(answer)
    except NotImplementedError:
        raise NotYet(f"Replace `raise NotImplementedError` in {name} with your own code.") from None
    except AgentMistake as mistake:
        raise NotYet(str(mistake)) from None
    print(f"{name} is right.")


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
