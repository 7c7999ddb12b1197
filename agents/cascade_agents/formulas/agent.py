"""The decorator, and the base of the classes that it makes."""

import contextlib
import functools
import inspect
import math
import numbers
import traceback
from collections.abc import Callable, Iterator
from inspect import Parameter
from pathlib import Path
from typing import Any, ClassVar, overload

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import compile_for, entry_point
from cascade_agents.formulas.compiling import INPUTS, State, choose_kernel, learn, numbers_of, rank
from cascade_agents.formulas.dice import Dice
from cascade_agents.machinery.top_k import blank_scores
from cascade_agents.shared.base import CountsAgent, Rule
from cascade_agents.shared.counts import no_counts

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
        defaults = {name: named[name].default for name in named if name not in INPUTS}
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
        )
        self._has_kernels()  # Any warning comes now.

    @functools.cached_property
    def _compiler(self) -> Callable[..., Any] | None:
        return choose_kernel(type(self).formula, self._values, self.unexamined_first)

    def _has_kernels(self) -> bool:
        return self._compiler is not None

    def _compiled_rule(self) -> Rule:
        slots, state = self._ranking, self._state
        choose = self._compiler and self._compiler(state, self.round, self._stream, slots)
        return Rule(choose, compile_for(learn, state, self.round, slots, slots))  # type: ignore[arg-type]

    @functools.cached_property
    def _calls(self) -> Rule:
        rule = self._compiled_rule()
        choose = entry_point(rule.choose) if self._has_kernels() else self._choose_in_python

        def watched(*arguments: Any) -> None:
            with self._watching():
                choose(*arguments)

        return Rule(watched, entry_point(rule.learn))

    @np.errstate(over="ignore")  # Without the compiler, the random stream overflows in NumPy.
    def _choose_in_python(self, state: State, t: int, stream: Words, ranking: Ints) -> None:
        for item, call in self._each_call(t, stream):
            try:
                result = call() if call else math.inf
            except Exception as error:
                raise self._raised(error, t, item) from error
            if not isinstance(result, numbers.Real | np.bool_):
                raise self._error(f"gave {checks.brief(result)}, not a number,", t, item)
            state.scores.of_item[item] = result
        state.failed_round[0] = t
        compile_for(rank, state, ranking)(state, ranking)

    def _each_call(self, t: int, stream: Words) -> Iterator[tuple[int, Any]]:
        """Yield each item with its call of the formula, or `None` if it goes first anyway."""
        formula, rng = type(self).formula, Dice(stream)
        named = inspect.signature(formula).parameters
        given = self._values | {"t": t, "rng": rng, "z": "z" in named and rng.standard_normal()}
        by_place = [name for name in named if named[name].kind is not Parameter.KEYWORD_ONLY]
        by_name = [name for name in named if name not in by_place]
        counts = np.array(self._state.counts[:2], dtype=np.int64).T.tolist()
        for item, (given["examined"], given["clicks"]) in enumerate(counts):
            keywords = {name: given[name] for name in by_name}
            call = functools.partial(formula, *map(given.get, by_place), **keywords)
            yield item, call if given["examined"] or not self.unexamined_first else None

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        state = self._state
        try:
            yield
        except Exception as error:
            if not (t := int(state.failed_round[0])):
                raise
            state.failed_round[0] = 0
            raise self._replayed(error, t) from None
        if t := int(state.failed_round[0]):
            state.failed_round[0] = 0
            if not (is_nan := np.isnan(state.scores.of_item)).any():  # An old numba hid the error.
                raise self._replayed(Exception(), t)
            raise self._error("scored NaN", t, int(is_nan.argmax()))

    def _replayed(self, error: Exception, t: int) -> ScoreError:
        """Compiled code doesn't say where it raised, so play the round again in Python."""
        for item, call in self._each_call(t, self._state.stream_before):
            try:
                call and call()
            except type(error) as again:
                return self._raised(again, t, item)
            except Exception:  # Python raises for 1/0, where compiled code went on.
                continue
        return ScoreError(f"{self.name} raised {error!r} in round {t}.")

    def _raised(self, error: Exception, t: int, item: int) -> ScoreError:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if frame.filename == frames[0].filename]
        place = f" at {Path(own[-1].filename).name}, line {own[-1].lineno}," if own else ""
        return self._error(f"raised {type(error).__name__} ({error}){place}", t, item)

    def _error(self, what: str, t: int, item: int) -> ScoreError:
        examined, clicks, _ = (counts[item] for counts in self._state.counts)
        return ScoreError(
            f"{self.name} {what} in round {t}, for clicks={clicks:.0f}, examined={examined:.0f}."
        )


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

    The function gets whichever it names of `clicks`, `examined`, `t`, `n_items`, `n_slots`,
    `horizon`, `rng` and `z`. `rng` has NumPy's `random`, `normal`, `beta` and `gamma`, for single
    numbers, and `z` is one standard normal a round. Its arguments with defaults are the agent's
    parameters. It is compiled with the helpers that it calls, or else runs in Python.

    Args:
        formula: The function. Leave it out to give the options, as in `@score_agent(name="X")`.
        unexamined_first: Put the items with `examined` = 0 on top, without scoring them.
        name: The class's `name`, where it isn't the function's.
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
    own = []
    for name, parameter in inspect.signature(formula).parameters.items():
        is_parameter = parameter.default is not parameter.empty and name not in _RESERVED
        if name not in INPUTS and not is_parameter:
            raise TypeError(
                f'{formula.__name__} can\'t name "{name}".{checks.suggestion(name, INPUTS)} '
                f"A score function gets {', '.join(INPUTS)}. A parameter needs a default, and a "
                f"name other than {', '.join(_RESERVED)}."
            )
        if name == "horizon" or name not in INPUTS:
            own.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))
    own.append(Parameter("order", Parameter.KEYWORD_ONLY, default="score"))
    sizes = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in ("self", *INPUTS[3:5])]
    return inspect.Signature(
        [*sizes, Parameter("seed", Parameter.KEYWORD_ONLY, default=None), *own]
    )
