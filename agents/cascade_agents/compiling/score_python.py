"""Run a *formula*, a `@score_agent` function, in Python: as a check or as the fallback.

`PythonScorer` calls the formula for each item, and turns its failures into errors that name the
round and the counts. `FormulaSubject` lets `check.py` compare those scores with the compiled ones.
"""

import math
import numbers
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.random_streams import normal
from cascade_agents.compiling.branches import UserFunctions, table_lock
from cascade_agents.compiling.check import Result, Subject, unequal
from cascade_agents.compiling.random import ScalarGenerator
from cascade_agents.compiling.score_kernel import LOWEST, State


class ScoreError(ValueError):
    """A score function raised, or gave no number."""


class PythonScorer:
    """Calls a formula for each item.

    Args:
        name: The agent's name.
        score: The formula, which takes clicks, examined, t, rng, z and item.
        compiled_score: Its compiled code, if it has any.
        unexamined_first: Whether unexamined items get ∞ without being scored.
        draws_z: Whether the formula takes `z`, a normal draw that all items share in a round.
    """

    def __init__(
        self,
        name: str,
        score: Callable[..., Any],
        compiled_score: Callable[..., float] | None,
        unexamined_first: bool,
        draws_z: bool,
    ) -> None:
        self.name = name
        self._score = score
        self._compiled_score = compiled_score
        self._unexamined_first = unexamined_first
        self._draws_z = draws_z
        self._has_warned = False

    # Silence NumPy's warnings, since compiled code gives none. With numba disabled, NumPy would
    # also warn about the intended overflow in `stream`, the random generator's state.
    @np.errstate(all="ignore")
    def scores(self, state: State, t: int, stream: Words) -> Floats:
        """Return round t's scores, or raise a `ScoreError`."""
        rng = ScalarGenerator(stream)
        z = normal(stream) if self._draws_z else 0.0
        scores: list[Any] = []
        columns = state.counts.clicks, state.counts.examined, state.item_at
        for clicks, examined, item in zip(*(part.tolist() for part in columns), strict=True):
            if self._unexamined_first and not examined:
                scores.append(math.inf)
                continue
            # After an error, the compiled formula is tried with the same random draws.
            stream_before = stream.copy() if self._compiled_score else stream
            try:
                score = self._score(int(clicks), int(examined), t, rng, z, item)
            except Exception as error:
                stream[:] = stream_before
                score = self._score_after_error(error, (clicks, examined, t, rng, z, item), state)
            if type(score) is not float and not isinstance(score, numbers.Real | np.bool_):
                problem = f"gave {checks.brief(score)}, not a number,"
                raise self._error(problem, clicks, examined, t)
            if score != score:  # NaN
                raise self._error("scored NaN", clicks, examined, t)
            scores.append(score)
        return np.array(scores, dtype=np.float64)

    def _score_after_error(self, error: Exception, inputs: tuple[Any, ...], state: State) -> float:
        """Return the compiled score of an item for which Python raised, or raise a `ScoreError`.

        Python raises for 1/0, log(0) and exp(1000), where compiled code continues with ±∞ or NaN.
        In those cases the compiled score is the one that counts.
        """
        clicks, examined, t = inputs[:3]
        problem = f"raised {type(error).__name__} ({error}){_error_location(error)}"
        if self._compiled_score is None or not isinstance(error, ArithmeticError | ValueError):
            raise self._error(problem, clicks, examined, t) from error
        try:
            with table_lock:  # Compiled code records its branches in a table that threads share.
                score = self._compiled_score(*inputs, state.numbers)
        except Exception:
            raise self._error(problem, clicks, examined, t) from error
        # min(1, NaN) is 1, so a formula can hide the NaN that would have revealed a bug.
        if isinstance(error, ValueError) and math.isfinite(score) and not self._has_warned:
            self._has_warned = True
            messages.warn(
                f"For {_describe_counts(clicks, examined)}, t={t}, {self.name} raises ValueError "
                f"({error}){_error_location(error)} in Python. Compiled code goes on with −∞ or "
                f"NaN, and scores {score:.6g}. If that is a mistake, keep the argument in range, "
                "as in sqrt(max(0, x)).",
                topic=f"{self.name} hides an error",
            )
        return score

    def _error(self, problem: str, clicks: float, examined: float, t: int) -> ScoreError:
        return ScoreError(
            f"{self.name} {problem} in round {t}, for {_describe_counts(clicks, examined)}."
        )


class FormulaSubject(Subject):
    """Checks a formula: each item's score, and the chosen items, must agree with Python's."""

    def __init__(
        self, python: PythonScorer, state: State, functions: UserFunctions, first_round: int
    ) -> None:
        super().__init__(python.name, functions, first_round)
        self._python, self._state = python, state

    def replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        state = self._state
        t = state.last_round.item()
        stream = state.stream_before.copy()
        compiled = state.scores.of_item.copy()

        def results() -> list[Result]:
            # The compiled scores have `LOWEST` in place of −∞.
            python = np.maximum(self._python.scores(state, t, stream), LOWEST)
            if np.array_equal(compiled, python):
                return []
            index = unequal(compiled, python).argmax()  # the first real difference, or else 0
            counts = _describe_counts(state.counts.clicks[index], state.counts.examined[index])
            best_compiled = np.argsort(-compiled, kind="stable")[: shown.size]
            best_python = np.argsort(-python, kind="stable")[: shown.size]
            return [
                Result(f"the score for {counts} is", compiled[index].item(), python[index].item()),
                Result(
                    "the best items are", state.item_at[best_compiled], state.item_at[best_python]
                ),
            ]

        return results

    def retry_in_python(self) -> None:
        state = self._state
        self._python.scores(state, state.last_round.item(), state.stream_before.copy())


def _describe_counts(clicks: float, examined: float) -> str:
    return f"clicks={clicks:.0f}, examined={examined:.0f}"


def _error_location(error: Exception) -> str:
    """Return " at FILE, line N," for the innermost frame in the formula's file, or else ""."""
    frames = traceback.extract_tb(error.__traceback__)[2:]  # Skip `scores` and the adapter.
    in_formula_file = [frame for frame in frames if frame.filename == frames[0].filename]
    if not in_formula_file:
        return ""
    innermost = in_formula_file[-1]
    return f" at {Path(innermost.filename).name}, line {innermost.lineno},"
