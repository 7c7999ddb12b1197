"""The decorator, and the base of the classes that it makes."""

import contextlib
import functools
import inspect
import math
import traceback
from collections.abc import Callable, Iterator
from inspect import Parameter
from pathlib import Path
from typing import Any, ClassVar, overload

import numpy as np

from _cascade_core import checks, run_warnings
from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import compile_for
from _cascade_core.numba_internals import entry_point
from cascade_agents.compiling.score_check import Failure, PythonScorer, check, compare, inputs
from cascade_agents.compiling.score_kernel import (
    INPUTS,
    Compiled,
    State,
    choose_kernel,
    inputs_of,
    is_ours,
    learn,
    numbers_of,
    python_adapter,
    rank,
)
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import no_counts
from cascade_agents.fast.base.crosscheck import Mismatch
from cascade_agents.fast.numerics.top_k import blank_scores

Formula = Callable[..., float]
_RESERVED = ("seed", "features", "order", "self")


class ScoreError(ValueError):
    """A score function raised, or gave no number."""


class ScoreAgent(CountsAgent):
    """Shows the K items that its `formula` scores highest."""

    formula: ClassVar[Formula]
    unexamined_first: ClassVar[bool]

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        order: str = "score",
        **params: Any,
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        named = inspect.signature(type(self).formula).parameters
        defaults = {
            name: named[name].default for name in named if name not in inputs_of(type(self).formula)
        }
        checks.known_parameters(self.name, params.keys() - {"horizon"}, defaults)
        given = defaults | params | {"n_items": self.n_items, "n_slots": self.n_slots}
        if "horizon" in named:
            default = (
                None if named["horizon"].default is Parameter.empty else named["horizon"].default
            )
            given["horizon"] = checks.horizon(params.get("horizon", default))
        for name, default in defaults.items():
            if type(default) is float and isinstance(given[name], str):
                raise ValueError(f"{name}={given[name]!r} must be a number.")
        self._values = {name: given[name] for name in named if name in given}
        self._state = State(
            no_counts(self.n_items),
            blank_scores(self.n_items, self.n_slots),
            numbers_of(self._values),
            np.zeros(4, dtype=np.uint64),
            np.zeros(1, dtype=np.int64),
            self._item_at,
        )
        self._has_kernels()  # Any warning comes now.

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_values" not in state:  # The first release kept only the counts and the scores.
            ScoreAgent.__init__(self, state["n_items"], state["n_slots"])
            counts, scores = state["_state"]
            state = state | {"_state": self._state._replace(counts=counts, scores=scores)}
        super().__setstate__(state)
        self._state = self._state._replace(item_at=self._item_at)

    @functools.cached_property
    def _compiler(self) -> Compiled | None:
        return choose_kernel(type(self).formula, self._values, self.unexamined_first)

    @functools.cached_property
    def _python(self) -> PythonScorer:
        formula, compiled = type(self).formula, self._compiler
        return PythonScorer(
            compiled.in_python if compiled else python_adapter(formula, formula, self._values),
            self.unexamined_first,
            frozenset(inspect.signature(formula).parameters),
            compiled.score if compiled else None,
            self._warn_of_hidden_error,
        )

    def _warn_of_hidden_error(self, error: Exception, given: str, result: float) -> None:
        """`min(1, NaN)` is 1, so a formula can lose a NaN that stands for a mistake."""
        if not vars(self).setdefault("_has_warned", False):
            self._has_warned = True
            run_warnings.warn(
                f"For {given}, {self.name} raises ValueError ({error}){_place(error)} in Python. "
                f"Compiled code goes on with −∞ or NaN, and scores {result:.6g}. If that is a "
                "mistake, guard the line, as in max(0, x).",
                topic=f"{self.name} hides an error",
            )

    def _has_kernels(self) -> bool:
        return not self._stays_in_python and self._compiler is not None

    def _needs_check(self) -> bool:
        return self._has_kernels() and not is_ours(type(self).formula)

    def _compiled_rule(self) -> Rule:
        slots, state, compiled = self._ranking, self._state, self._compiler
        choose = compiled and compiled.choose_for(state, self.round, self._stream, slots)
        return Rule(choose, compile_for(learn, state, self.round, slots, slots))  # type: ignore[arg-type]

    @functools.cached_property
    def _calls(self) -> Rule:
        rule = self._compiled_rule()
        if not self._has_kernels():
            return Rule(self._choose_in_python, entry_point(rule.learn))
        choose, is_checked = entry_point(rule.choose), self._needs_check()

        def watched(state: State, t: int, stream: Words, ranking: Ints) -> None:
            try:
                if is_checked and self._schedule.take(t):
                    self._check()
                with self._watching():
                    choose(state, t, stream, ranking)
            except Mismatch as mismatch:
                if self._schedule.last is not None:
                    raise  # The whole run is played again.
                self._fall_back(mismatch, whole_run=False)
                self._choose_in_python(state, t, stream, ranking)

        return Rule(watched, entry_point(rule.learn))

    def _check(self) -> None:
        assert self._compiler is not None
        arguments = self._state, self.round, self._stream, self._ranking
        check(entry_point(self._compiler.choose_for(*arguments)), self._python, *arguments)

    def _choose_in_python(self, state: State, t: int, stream: Words, ranking: Ints) -> None:
        state.scores.of_item[:] = self._numbers(self._python.scores(state, t, stream), t)
        self._rank(state, ranking)

    @functools.cached_property
    def _rank(self) -> Callable[..., Any]:
        return entry_point(compile_for(rank, self._state, self._ranking))

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        failed_round = self._state.failed_round
        try:
            yield
        except Exception as error:
            if not failed_round[0]:
                raise
            self._replay(error)
        if failed_round[0]:
            scores = self._state.scores.of_item
            # With no NaN, an old numba has hidden the error.
            self._replay(scores.tolist() if np.isnan(scores).any() else Exception())

    def _replay(self, compiled: list[float] | Exception) -> None:
        """Play a failed round again in Python, to see where it fails, or that it doesn't."""
        state = self._state
        t, state.failed_round[0] = int(state.failed_round[0]), 0
        scores = self._numbers(self._python.scores(state, t, state.stream_before.copy()), t)
        self._stream[:] = state.stream_before
        compare(compiled, scores, state.counts, t)

    def _numbers(self, scores: list[float] | Failure, t: int) -> list[float]:
        """Return Python's scores if all are numbers, or else raise."""
        if not isinstance(scores, Failure):
            if any(is_nan := list(map(math.isnan, scores))):
                raise self._error("scored NaN", t, is_nan.index(True)) from None
            return scores
        item, error = scores
        if not isinstance(error, Exception):
            raise self._error(f"gave {checks.brief(error)}, not a number,", t, item) from None
        what = f"raised {type(error).__name__} ({error}){_place(error)}"
        raise self._error(what, t, item) from error

    def _error(self, what: str, t: int, item: int) -> ScoreError:
        return ScoreError(
            f"{self.name} {what} in round {t}, for {inputs(self._state.counts, item)}."
        )


def _place(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[2:]  # below the scorer and the adapter
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f" at {Path(own[-1].filename).name}, line {own[-1].lineno}," if own else ""


@overload
def score_agent(formula: Formula, /) -> type[ScoreAgent]: ...
@overload
def score_agent(
    *, unexamined_first: bool = True, name: str | None = None
) -> Callable[[Formula], type[ScoreAgent]]: ...
def score_agent(
    formula: Formula | None = None, /, *, unexamined_first: bool = True, name: str | None = None
) -> Any:
    """Make an agent class from a function that scores one item. It shows the K highest.

    Give the function any of these arguments, and it is passed in:

    - `clicks`, `examined`: how often the item was clicked, and how often it was examined.
    - `item`: the item's number in the env.
    - `t`, `n_items`, `n_slots`, `horizon`: the round (from 1), L, K and T.
    - `rng`: a generator with NumPy's `random`, `normal`, `beta` and `gamma`, for single numbers.
    - `z`: one standard normal draw a round, the same for all items.

    Its other arguments need defaults, and are the agent's parameters. It is compiled with the
    helpers that it calls, or else runs in Python.

    Args:
        formula: The function. Leave it out to give the options, as in `@score_agent(name="X")`.
        unexamined_first: Put the items with `examined` = 0 on top, without scoring them.
        name: The class's `name`, where it isn't the function's.

    Returns:
        A subclass of `Agent` with the function's name and docstring, which is built as
        `Class(n_items, n_slots, seed=None, order="score", **parameters)`. Its `act` raises
        `ValueError` if the function raises or gives NaN. With no `formula`, the result is a
        decorator that makes such a class.

    Raises:
        TypeError: If `formula` is not a plain function, or has an unknown argument with no default,
            or one named `seed`, `features`, `order` or `self`.
        ValueError: If `unexamined_first` is not `True` or `False`.

    Examples:
        >>> from cascade_agents import score_agent
        >>> @score_agent
        ... def Optimist(clicks, examined, bonus=1.0):
        ...     return (clicks + bonus) / examined
        >>> agent = Optimist(n_items=3, n_slots=2, seed=0, bonus=0.5)
        >>> agent.update([0, 1], [0, 1])
        >>> agent.act().tolist()  # the unexamined item, and then the clicked one
        [2, 1]
    """
    if formula is None:
        return functools.partial(score_agent, unexamined_first=unexamined_first, name=name)
    formula = getattr(formula, "py_func", formula)
    if not inspect.isfunction(formula):
        raise TypeError(f"score_agent takes a plain function, not {checks.brief(formula)}.")

    def __init__(self: ScoreAgent, *args: Any, **kwargs: Any) -> None:
        ScoreAgent.__init__(self, *args, **kwargs)

    __init__.__signature__ = _constructor(formula)  # type: ignore[attr-defined]
    namespace = {
        "__init__": __init__,
        "formula": staticmethod(formula),
        "unexamined_first": checks.flag("unexamined_first", unexamined_first),
        "name": name or formula.__name__,
    }
    namespace |= {key: getattr(formula, key) for key in ("__module__", "__qualname__", "__doc__")}
    return type(formula.__name__, (ScoreAgent,), namespace)


def _constructor(formula: Formula) -> inspect.Signature:
    """Spell out the class's arguments, which is how `compare` knows what to give it."""
    own, given = [], inputs_of(formula)
    for name, parameter in inspect.signature(formula).parameters.items():
        is_parameter = parameter.default is not parameter.empty and name not in _RESERVED
        if name not in given and not is_parameter:
            raise TypeError(
                f'{formula.__name__} can\'t name "{name}".{checks.suggestion(name, given)} '
                f"A score function gets {', '.join(given)}. A parameter needs a default, and a "
                f"name other than {', '.join(_RESERVED)}."
            )
        if name == "horizon" or name not in given:
            own.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))
    own.append(Parameter("order", Parameter.KEYWORD_ONLY, default="score"))
    sizes = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in ("self", *INPUTS[3:5])]
    return inspect.Signature(
        [*sizes, Parameter("seed", Parameter.KEYWORD_ONLY, default=None), *own]
    )
