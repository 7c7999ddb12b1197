"""The `@score_agent` decorator, and the base class of the agents that it makes.

The decorator turns a *formula*, a function that scores one item, into an agent class. The agent
keeps the click counts, and shows the items with the highest scores. `score_kernel.py` compiles the
formula, and `score_python.py` runs it in Python, as a check or as a fallback.
"""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any, ClassVar, overload

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import compile_for
from _cascade_core.numba_internals import entry_point
from cascade_agents.compiling.branches import tally
from cascade_agents.compiling.check import Mismatch, compare, running
from cascade_agents.compiling.score_kernel import (
    CompiledFormula,
    State,
    compile_formula,
    inputs_of,
    is_built_in,
    numbers_of,
    python_adapter,
    rank,
)
from cascade_agents.compiling.score_python import FormulaSubject, PythonScorer
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import zero_scores

Formula = Callable[..., float]
# A formula's parameters can't have these names, which have a meaning in any agent's constructor.
_RESERVED = ("seed", "features", "order", "self")


class ScoreAgent(CountsAgent):
    """Shows the K items that its `formula` scores highest."""

    formula: ClassVar[Formula]
    unexamined_first: ClassVar[bool]
    # Set once the compiled formula has given another result than Python.
    _stays_in_python = False
    # Whether `run` is playing this agent. If compiled code differs from Python, `run` starts again.
    # In a user's own loop, the agent has to switch to Python and go on.
    _is_in_a_run = False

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
        parameters = inspect.signature(type(self).formula).parameters
        inputs = inputs_of(type(self).formula)  # the arguments that the agent fills in, such as t
        defaults = {name: parameters[name].default for name in parameters if name not in inputs}
        # `horizon` is always accepted, and is ignored unless the formula takes it.
        checks.known_parameters(self.name, params.keys() - {"horizon"}, defaults)
        given = defaults | params | {"n_items": self.n_items, "n_slots": self.n_slots}
        if "horizon" in parameters:
            default = parameters["horizon"].default
            if default is Parameter.empty:
                default = None
            given["horizon"] = checks.horizon(params.get("horizon", default))
        for name, default in defaults.items():
            if type(default) is float and isinstance(given[name], str):
                raise ValueError(f"{name}={given[name]!r} must be a number.")
        # The formula's arguments that stay fixed during a run: the sizes and the parameters.
        self._values = {name: given[name] for name in parameters if name in given}
        self._state = State(
            counts=zero_counts(self.n_items),
            scores=zero_scores(self.n_items, self.n_slots),
            numbers=numbers_of(self._values),
            stream_before=np.zeros(4, dtype=np.uint64),
            last_round=np.zeros(1, dtype=np.int64),
            item_at=self._item_at,
        )
        self._has_kernels()  # Compile now, so that any warning appears when the agent is built.

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_values" not in state:  # The first release kept only the counts and the scores.
            ScoreAgent.__init__(self, state["n_items"], state["n_slots"])
            counts, scores = state["_state"]
            state = state | {"_state": self._state._replace(counts=counts, scores=scores)}
        super().__setstate__(state)
        self._state = self._state._replace(item_at=self._item_at)  # Older pickles lack it.

    @functools.cached_property
    def _compiler(self) -> CompiledFormula | None:
        """The compiled formula, or `None` if it can't be compiled."""
        return compile_formula(type(self).formula, self._values, self.unexamined_first)

    @functools.cached_property
    def _python(self) -> PythonScorer:
        formula, compiled = type(self).formula, self._compiler
        return PythonScorer(
            self.name,
            score=compiled.in_python if compiled else python_adapter(formula, self._values),
            compiled_score=compiled.score if compiled else None,
            unexamined_first=self.unexamined_first,
            draws_z="z" in inspect.signature(formula).parameters,
        )

    def _has_kernels(self) -> bool:
        return not self._stays_in_python and self._compiler is not None

    def _subject(self) -> FormulaSubject | None:
        """Return the adapter for the check against Python, or `None` if no check is needed."""
        if self._stays_in_python or self._compiler is None or is_built_in(type(self).formula):
            return None
        return FormulaSubject(self._python, self._state, self._compiler.functions, self.round)

    def _leave_to_python(self) -> None:
        self._stays_in_python = True
        vars(self).pop("_calls", None)  # Clear that cached property.

    def _compiled_rule(self) -> Rule:
        ranking, state, compiled = self._ranking, self._state, self._compiler
        choose: Any = None
        if compiled is not None:
            choose = compiled.choose_for(state, self.round, self._stream, ranking)
        # Only the arguments' types matter here, and an observation has the type of a ranking.
        return Rule(choose, learn=compile_for(count_clicks, state, self.round, ranking, ranking))

    @functools.cached_property
    def _calls(self) -> Rule:
        """The functions behind `act` and `update`. `act` also replays some rounds in Python."""
        rule = self._compiled_rule()
        learn = entry_point(rule.learn)
        if not self._has_kernels():
            return Rule(self._choose_in_python, learn)
        choose = entry_point(rule.choose)
        subject = self._subject()
        if subject is None:
            return Rule(choose, learn)
        needs_replay = entry_point(compile_for(tally, subject.branches))

        def choose_and_check(state: State, t: int, stream: Words, ranking: Ints) -> None:
            try:
                with running([subject]):
                    choose(state, t, stream, ranking)
                    if not needs_replay(subject.branches):
                        return
                # There is no feedback yet, and a formula's replay doesn't read that argument.
                compare(self.name, t, subject.replay(ranking, feedback=ranking))
            except Mismatch as mismatch:
                if self._is_in_a_run:
                    raise
                stream[:] = state.stream_before  # Undo this round's random draws.
                # If the formula has a bug, this raises Python's error instead of the warning.
                self._choose_in_python(state, t, stream, ranking)
                self._leave_to_python()
                mismatch.warn(whole_run=False)

        return Rule(choose_and_check, learn)

    def _choose_in_python(self, state: State, t: int, stream: Words, ranking: Ints) -> None:
        state.scores.of_item[:] = self._python.scores(state, t, stream)
        self._rank(state, ranking)

    @functools.cached_property
    def _rank(self) -> Callable[..., Any]:
        return entry_point(compile_for(rank, self._state, self._ranking))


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

    The function may take any of these arguments, and the agent passes them in by name:

    - `clicks`, `examined`: how often the item was clicked, and how often it was examined.
    - `item`: the item's number in the env.
    - `t`, `n_items`, `n_slots`, `horizon`: the round (from 1), and the problem's sizes.
    - `rng`: a generator with NumPy's `random`, `normal`, `beta` and `gamma`, for single numbers.
    - `z`: one standard normal draw a round, the same for all items.

    Any other argument needs a default, and becomes a parameter of the agent. The function is
    compiled, along with the helpers that it calls. If that fails, it runs in Python.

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
    formula = getattr(formula, "py_func", formula)  # Unwrap a function that has `@numba.njit`.
    if not inspect.isfunction(formula):
        raise TypeError(f"score_agent takes a plain function, not {checks.brief(formula)}.")

    # Each class needs its own `__init__`, to carry its own signature.
    def __init__(self: ScoreAgent, *args: Any, **kwargs: Any) -> None:
        ScoreAgent.__init__(self, *args, **kwargs)

    __init__.__signature__ = _init_signature(formula)  # type: ignore[attr-defined]
    namespace = {
        "__init__": __init__,
        "formula": staticmethod(formula),
        "unexamined_first": checks.flag("unexamined_first", unexamined_first),
        "name": name or formula.__name__,
    }
    namespace |= {key: getattr(formula, key) for key in ("__module__", "__qualname__", "__doc__")}
    return type(formula.__name__, (ScoreAgent,), namespace)


def _init_signature(formula: Formula) -> inspect.Signature:
    """Return the signature of the agent's `__init__`, which tells `compare` what to pass to it."""
    inputs = inputs_of(formula)
    keyword_only = []
    for name, parameter in inspect.signature(formula).parameters.items():
        is_parameter = parameter.default is not parameter.empty and name not in _RESERVED
        if name not in inputs and not is_parameter:
            raise TypeError(
                f'{formula.__name__} can\'t take the argument "{name}".'
                f"{checks.suggestion(name, inputs)} The agent passes in {', '.join(inputs)}. Any "
                f"other argument needs a default, and a name other than {', '.join(_RESERVED)}."
            )
        if name == "horizon" or name not in inputs:  # The agent must be told the horizon.
            keyword_only.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))
    keyword_only.append(Parameter("order", Parameter.KEYWORD_ONLY, default="score"))
    positional = [
        Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in ("self", "n_items", "n_slots")
    ]
    seed = Parameter("seed", Parameter.KEYWORD_ONLY, default=None)
    return inspect.Signature([*positional, seed, *keyword_only])
