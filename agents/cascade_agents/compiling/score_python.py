"""Score a formula's items in Python: to check its compiled code, or in place of that."""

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
from cascade_agents.compiling.branches import Functions, table_lock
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
        draws_z: Whether the formula names `z`.
    """

    def __init__(
        self,
        name: str,
        score: Callable[..., Any],
        compiled_score: Callable[..., float] | None,
        unexamined_first: bool,
        draws_z: bool,
    ) -> None:
        self.name, self._score, self._compiled_score = name, score, compiled_score
        self._unexamined_first, self._draws_z = unexamined_first, draws_z
        self._has_warned = False

    # Compiled code warns of nothing. Without the compiler, the random stream overflows in NumPy.
    @np.errstate(all="ignore")
    def scores(self, state: State, t: int, stream: Words) -> Floats:
        """Return round t's scores, or raise a `ScoreError`."""
        rng, z = ScalarGenerator(stream), normal(stream) if self._draws_z else 0.0
        scores: list[Any] = []
        columns = state.counts.clicks, state.counts.examined, state.item_at
        for clicks, examined, item in zip(*(part.tolist() for part in columns), strict=True):
            if self._unexamined_first and not examined:
                scores.append(math.inf)
                continue
            before = stream.copy() if self._compiled_score else stream
            try:
                score = self._score(int(clicks), int(examined), t, rng, z, item)
            except Exception as error:
                stream[:] = before
                score = self._score_despite(error, (clicks, examined, t, rng, z, item), state)
            if type(score) is not float and not isinstance(score, numbers.Real | np.bool_):
                what = f"gave {checks.brief(score)}, not a number,"
                raise self._error(what, clicks, examined, t)
            if score != score:
                raise self._error("scored NaN", clicks, examined, t)
            scores.append(score)
        return np.array(scores, dtype=np.float64)

    def _score_despite(self, error: Exception, inputs: tuple[Any, ...], state: State) -> float:
        """Python raises for 1/0, log(0) and exp(1000). There compiled code's ±∞ or NaN stands."""
        clicks, examined, t = inputs[:3]
        what = f"raised {type(error).__name__} ({error}){_place(error)}"
        if self._compiled_score is None or not isinstance(error, ArithmeticError | ValueError):
            raise self._error(what, clicks, examined, t) from error
        try:
            with table_lock:
                score = self._compiled_score(*inputs, state.numbers)
        except Exception:
            raise self._error(what, clicks, examined, t) from error
        # min(1, NaN) is 1, so a formula can lose a NaN that stands for a mistake.
        if isinstance(error, ValueError) and math.isfinite(score) and not self._has_warned:
            self._has_warned = True
            messages.warn(
                f"For {_counts(clicks, examined)}, t={t}, {self.name} raises ValueError ({error})"
                f"{_place(error)} in Python. Compiled code goes on with −∞ or NaN, and scores "
                f"{score:.6g}. If that is a mistake, guard the line, as in max(0, x).",
                topic=f"{self.name} hides an error",
            )
        return score

    def _error(self, what: str, clicks: float, examined: float, t: int) -> ScoreError:
        return ScoreError(f"{self.name} {what} in round {t}, for {_counts(clicks, examined)}.")


class FormulaSubject(Subject):
    """Every item's score must agree with Python's, and so must the items that come out on top."""

    def __init__(
        self, python: PythonScorer, state: State, functions: Functions, first_round: int
    ) -> None:
        super().__init__(python.name, functions, first_round)
        self._python, self._state = python, state

    def replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        state = self._state
        t, stream = state.last_round.item(), state.stream_before.copy()
        compiled = state.scores.of_item.copy()

        def results() -> list[Result]:
            python = np.maximum(self._python.scores(state, t, stream), LOWEST)  # as `rank` has it
            if np.array_equal(compiled, python):
                return []
            at = unequal(compiled, python).argmax()
            counts = _counts(state.counts.clicks[at], state.counts.examined[at])
            best = (
                np.argsort(-scores, kind="stable")[: shown.size] for scores in (compiled, python)
            )
            return [
                Result(f"the score for {counts} is", compiled[at].item(), python[at].item()),
                Result("the best items are", *(state.item_at[places] for places in best)),
            ]

        return results

    def raise_own_error(self) -> None:
        state = self._state
        self._python.scores(state, state.last_round.item(), state.stream_before.copy())


def _counts(clicks: float, examined: float) -> str:
    return f"clicks={clicks:.0f}, examined={examined:.0f}"


def _place(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[2:]  # below the scorer and the adapter
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f" at {Path(own[-1].filename).name}, line {own[-1].lineno}," if own else ""
