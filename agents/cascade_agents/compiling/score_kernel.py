"""Build the `choose` kernel around a score function."""

import functools
import inspect
import math
import sys
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np

from _cascade_core.arrays import Ints, Words
from _cascade_core.introspection import OUR_PACKAGES
from _cascade_core.jit import compile_afresh, compile_for, kernel
from _cascade_core.numba_internals import private_options
from _cascade_core.random_streams import normal
from cascade_agents.compiling import branches
from cascade_agents.compiling.branches import Functions
from cascade_agents.compiling.explanations import or_left_to_python, refusal_by_numba
from cascade_agents.compiling.random import ScalarGenerator
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, constant, snapshot
from cascade_agents.fast.base.counts import ClickCounts
from cascade_agents.fast.numerics.top_k import Scores, count_above, top_k

# What a score function may name.
INPUTS = ("clicks", "examined", "t", "n_items", "n_slots", "horizon", "rng", "z")
LOWEST = -sys.float_info.max
# A wrong index raises, where a kernel's would read or write someone else's memory. A formula may
# make arrays, so it needs the reference counting that the kernel around it has turned off.
_OPTIONS = {"forceinline": True, "boundscheck": True, "error_model": "numpy", "nogil": True}
_OPTIONS |= private_options(_nrt=True)


class Compiled(NamedTuple):
    choose_for: Callable[..., Any]  # compiles the kernel for its arguments
    score: Any  # scores one item
    in_python: Callable[..., Any]  # the same snapshot, not compiled
    functions: Functions


_kernels: dict[Hashable, tuple[Callable[..., Any], Any] | None] = {}


class State(NamedTuple):
    counts: ClickCounts
    scores: Scores
    numbers: tuple[float, ...]  # the sizes and the parameters, so that tuning compiles only once
    # The stream before the last round, and that round's number, to play it again in Python.
    stream_before: Words
    last_round: Ints
    item_at: Any = None  # each item's number in the env; a pickle of an earlier release lacks it


@kernel
def rank(state: State, ranking: Ints) -> None:
    """Show the highest scores. Python explains the error for a NaN."""
    scores = state.scores.of_item
    if count_above(scores, -math.inf) < scores.size:
        for item in range(scores.size):
            if math.isnan(scores[item]):
                raise ValueError
            scores[item] = max(scores[item], LOWEST)
    top_k(state.scores, ranking)


# Each score function gets a copy of `_choose`, with its own values for these three names.
score: Any = None
UNEXAMINED_FIRST = DRAWS_Z = False


def _choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    state.last_round[0] = t
    for word in range(stream.size):
        state.stream_before[word] = stream[word]
    z, rng, numbers = normal(stream) if DRAWS_Z else 0.0, ScalarGenerator(stream), state.numbers
    clicks, examined, scores = state.counts.clicks, state.counts.examined, state.scores.of_item
    if UNEXAMINED_FIRST and count_above(examined, 0.0) < examined.size:
        for i in range(scores.size):
            scores[i] = (
                score(clicks[i], examined[i], t, rng, z, state.item_at[i], numbers)
                if examined[i]
                else math.inf
            )
    else:  # With no branch, a plain formula compiles to vector instructions.
        for i in range(scores.size):
            scores[i] = score(clicks[i], examined[i], t, rng, z, state.item_at[i], numbers)
    rank(state, ranking)


def inputs_of(formula: Any) -> tuple[str, ...]:
    """With a default, `item` is a parameter."""
    item = inspect.signature(formula).parameters.get("item")
    return INPUTS if item and item.default is not item.empty else (*INPUTS, "item")


def numbers_of(values: Mapping[str, Any]) -> tuple[float, ...]:
    """Pad to a multiple of eight, so that nearly all agents share one compiled loop."""
    numbers = [float(value) for value in values.values() if _is_number(value)]
    return (*numbers, *[0.0] * (8 - len(numbers) % 8))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def choose_kernel(
    formula: Any, values: Mapping[str, Any], unexamined_first: bool
) -> Compiled | None:
    """Return the formula as compiled code, or `None` after one warning.

    `values` holds all that the formula names and that stays fixed in a run.
    """
    if not numba.config.DISABLE_JIT:
        with or_left_to_python(formula.__name__):
            return _kernel_for(formula, values, unexamined_first)
    return None


def _kernel_for(formula: Any, values: Mapping[str, Any], unexamined_first: bool) -> Compiled | None:
    """Raise each reason for not compiling it only once, and return `None` after that."""
    try:
        function = snapshot(formula)
        fixed = {
            name: constant(value, formula)
            for name, value in values.items()
            if not _is_number(value)
        }
    except NotCompilable as unfit:
        if (place := (formula.__code__, unfit.file, unfit.line)) in _kernels:
            return None
        _kernels[place] = None
        raise
    whole = [name for name, value in values.items() if isinstance(value, int | np.integer)]
    keys = [(name, part.key) for name, part in fixed.items()]
    key = function.key, formula.__code__.co_filename, unexamined_first, *whole, *keys
    functions = Functions(key, branches.AGENT, branching=("min", "max"))
    if key not in _kernels:
        _kernels[key] = None
        parts = {"f": function} | {f"_{name}": part for name, part in fixed.items()}
        adapter = _working_adapter(formula, values, parts, whole, functions)
        _kernels[key] = _compiler(formula, adapter, unexamined_first), adapter
    if (found := _kernels[key]) is None:
        return None
    copies = {name: part.python for name, part in fixed.items()}
    in_python = python_adapter(formula, function.python, {**values, **copies})
    return Compiled(*found, in_python, functions)


def python_adapter(formula: Any, function: Any, values: Mapping[str, Any]) -> Callable[..., Any]:
    """Call `function`, the formula or its copy, with all that changes in a run."""
    arguments = [
        f"{name}=" * (parameter.kind is parameter.KEYWORD_ONLY)
        + (f"_{name}" if name in values else name)
        for name, parameter in inspect.signature(formula).parameters.items()
    ]
    names = {f"_{name}": value for name, value in values.items()} | {"f": function}
    adapter: Callable[..., Any] = eval(_python_lambda(", ".join(arguments)), names)
    return adapter


@functools.cache
def _python_lambda(arguments: str) -> types.CodeType:
    return compile(f"lambda clicks, examined, t, rng, z, item: f({arguments})", "<string>", "eval")


def _working_adapter(
    formula: Any,
    values: Mapping[str, Any],
    parts: Mapping[str, Snapshot],
    whole: list[str],
    functions: Functions,
) -> Any:
    """Pass counts as floats, whose powers don't overflow or round down, unless it needs ints."""
    numeric = [name for name, value in values.items() if _is_number(value)]
    places = {name: f"numbers[{at}]" for at, name in enumerate(numeric)}
    example = 0.0, 0.0, 1, ScalarGenerator(np.zeros(4, dtype=np.uint64)), 0.0, 0, numbers_of(values)
    compilation, jit = None, numba.njit(**_OPTIONS)
    if not is_ours(formula):
        from cascade_agents.compiling.classes.editing import Compilation
        from cascade_agents.compiling.classes.pipeline import jit_for

        compilation = Compilation(functions)
        compilation.python_arguments = [(0, name) for name in inputs_of(formula)]
        compilation.widened = [*INPUTS[:3], *whole]
        jit = jit_for(compilation, _OPTIONS)
    constants = {name: part.for_numba(jit, jit) for name, part in parts.items()}
    constants = {name: tuple(c) if isinstance(c, list) else c for name, c in constants.items()}
    for count in ("float", "int"):
        arguments = []
        for name, parameter in inspect.signature(formula).parameters.items():
            value = places.get(name, f"_{name}" if name in values else name)
            is_count = name in INPUTS[:3] or (name in whole and name in places)
            keyword = "" if parameter.kind is parameter.POSITIONAL_ONLY else f"{name}="
            arguments.append(keyword + (f"{count}({value})" if is_count else value))
        source = f"lambda clicks, examined, t, rng, z, item, numbers: f({', '.join(arguments)})"
        adapter = numba.njit(forceinline=True, error_model="numpy")(eval(source, dict(constants)))
        if compilation is None:
            return adapter
        try:
            compilation.refusal = None
            adapter.compile(numba.float64(*map(numba.typeof, example)))
            return adapter
        except Exception as error:  # numba has several kinds, with no common base.
            failure = compilation.refusal or refusal_by_numba(formula, str(error))
    raise failure


def is_ours(formula: Any) -> bool:
    return str(formula.__module__).partition(".")[0] in OUR_PACKAGES


def _compiler(formula: Any, adapter: Any, unexamined_first: bool) -> Callable[..., Any]:
    draws_z = "z" in inspect.signature(formula).parameters
    names = globals() | {"score": adapter, "UNEXAMINED_FIRST": unexamined_first, "DRAWS_Z": draws_z}
    copy = types.FunctionType(_choose.__code__, names)
    copy.__qualname__ = f"choose_{formula.__name__}"  # numba names its cache by it.
    choose = kernel(copy)
    compiled: list[Any] = []

    def compile_once(*arguments: Any) -> Any:
        if not compiled:
            compiled.append(
                (compile_for if is_ours(formula) else compile_afresh)(choose, *arguments)
            )
        return compiled[0]

    return compile_once
