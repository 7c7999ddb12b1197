"""Compile a *formula*, a `@score_agent` function, into a kernel that picks the list to show.

`_choose` is a template that calls `score(clicks, examined, t, rng, z, item, numbers)` for each
item. A formula takes only some of those arguments, and has parameters of its own. So we generate an
*adapter*, a lambda with that fixed signature which calls the formula, and compile a copy of the
template in which `score` is the adapter.

`t` is the round, and `z` is one normal draw that all items share in that round. Numeric parameters
are passed at run time in `numbers`, so trying other values compiles nothing. All other parameters
are compiled in as constants. A *snapshot* is a frozen copy of a function or a constant.
"""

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
from _cascade_core.jit import compile_for, compile_uncached, kernel
from _cascade_core.numba_internals import private_options
from _cascade_core.random_streams import normal
from cascade_agents.compiling import branches
from cascade_agents.compiling.branches import UserFunctions
from cascade_agents.compiling.explanations import refusal_by_numba, warn_if_not_compiled
from cascade_agents.compiling.random import ScalarGenerator
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, snapshot, snapshot_value
from cascade_agents.fast.base.counts import ClickCounts
from cascade_agents.fast.numerics.top_k import Scores, count_above, top_k

# The arguments that the agent can pass to a formula. `inputs_of` adds `item`.
INPUTS = ("clicks", "examined", "t", "n_items", "n_slots", "horizon", "rng", "z")
# The inputs that are ints in Python, but that compiled code may hold as floats.
_COUNTS = ("clicks", "examined", "t")
LOWEST = -sys.float_info.max  # `rank` replaces a score of −∞ with this.
# Unlike our own kernels, a formula has its indices checked, so that a bad one can't corrupt memory.
# It may also allocate arrays, so it needs the reference counting (`_nrt`) that they turn off.
_OPTIONS = {"forceinline": True, "boundscheck": True, "error_model": "numpy", "nogil": True}
_OPTIONS |= private_options(_nrt=True)


class CompiledFormula(NamedTuple):
    choose_for: Callable[..., Any]  # returns the `choose` kernel, given example arguments
    score: Any  # the compiled adapter, which scores one item
    in_python: Callable[..., Any]  # the same adapter, in Python
    functions: UserFunctions  # records which branches the formula and its helpers take


# Each formula's (`choose_for`, `score`), or `None` for one that has failed to compile.
_kernels: dict[Hashable, tuple[Callable[..., Any], Any] | None] = {}


class State(NamedTuple):
    """The state that a score agent passes to its kernels."""

    counts: ClickCounts
    scores: Scores
    numbers: tuple[float, ...]  # the sizes and the parameters, so that tuning compiles only once
    # The generator's state before the last round, and that round's number, for a replay in Python.
    stream_before: Words
    last_round: Ints
    item_at: Any = None  # each item's number in the env; a pickle of an earlier release lacks it


@kernel
def rank(state: State, ranking: Ints) -> None:
    """Fill `ranking` with the best items. A NaN raises, and a rerun in Python gives the message."""
    scores = state.scores.of_item
    if count_above(scores, -math.inf) < scores.size:  # Some score is −∞ or NaN.
        for item in range(scores.size):
            if math.isnan(scores[item]):
                raise ValueError
            scores[item] = max(scores[item], LOWEST)
    top_k(state.scores, ranking)


# Placeholders. Each formula gets a copy of `_choose`, with its own values for these three globals.
score: Any = None
UNEXAMINED_FIRST = DRAWS_Z = False


def _choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    state.last_round[0] = t
    for word in range(stream.size):
        state.stream_before[word] = stream[word]
    z = normal(stream) if DRAWS_Z else 0.0
    rng = ScalarGenerator(stream)
    numbers = state.numbers
    clicks, examined = state.counts.clicks, state.counts.examined
    scores = state.scores.of_item
    if UNEXAMINED_FIRST and count_above(examined, 0.0) < examined.size:  # Some are unexamined.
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
    """Return the arguments that the agent can pass in. If `item` has a default, it is not one."""
    item = inspect.signature(formula).parameters.get("item")
    is_parameter = item is not None and item.default is not item.empty
    return INPUTS if is_parameter else (*INPUTS, "item")


def numbers_of(values: Mapping[str, Any]) -> tuple[float, ...]:
    """Return the numeric values as floats, padded with zeros to a multiple of eight.

    A tuple's length is part of its numba type, so the padding lets nearly all agents share one
    compiled loop.
    """
    numbers = [float(value) for value in values.values() if _is_number(value)]
    return (*numbers, *[0.0] * (8 - len(numbers) % 8))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def compile_formula(
    formula: Any, values: Mapping[str, Any], unexamined_first: bool
) -> CompiledFormula | None:
    """Compile a formula. If that fails, return `None`, and warn the first time.

    `values` holds the formula's arguments that stay fixed during a run.
    """
    if not numba.config.DISABLE_JIT:
        with warn_if_not_compiled(formula.__name__):
            return _kernel_for(formula, values, unexamined_first)
    return None


def _kernel_for(
    formula: Any, values: Mapping[str, Any], unexamined_first: bool
) -> CompiledFormula | None:
    """Compile a formula or reuse its code. A failure raises once, and after that gives `None`."""
    try:
        formula_snapshot = snapshot(formula)
        constants = {
            name: snapshot_value(value, reader=formula)
            for name, value in values.items()
            if not _is_number(value)
        }
    except NotCompilable as error:
        failure_key = formula.__code__, error.file, error.line
        if failure_key in _kernels:
            return None
        _kernels[failure_key] = None
        raise
    int_names = [name for name, value in values.items() if isinstance(value, int | np.integer)]
    constant_keys = [(name, part.key) for name, part in constants.items()]
    file = formula.__code__.co_filename
    key = formula_snapshot.key, file, unexamined_first, *int_names, *constant_keys
    functions = UserFunctions(key, branches.AGENT, nan_hiders=("min", "max"))
    if key not in _kernels:
        _kernels[key] = None  # This stays if the compilation below raises.
        # The keys are the names in the adapter's source.
        snapshots = {"f": formula_snapshot} | {f"_{name}": part for name, part in constants.items()}
        adapter = _compiled_adapter(formula, values, snapshots, int_names, functions)
        _kernels[key] = _choose_compiler(formula, adapter, unexamined_first), adapter
    kernels = _kernels[key]
    if kernels is None:
        return None
    copies = {name: part.python for name, part in constants.items()}
    in_python = python_adapter(formula, {**values, **copies}, copy=formula_snapshot.python)
    return CompiledFormula(*kernels, in_python, functions)


def python_adapter(formula: Any, values: Mapping[str, Any], copy: Any = None) -> Callable[..., Any]:
    """Return a Python adapter that calls the formula, or its `copy`, with these fixed values.

    In an adapter's source, the formula is named `f`, and a fixed value `x` is named `_x`.
    """
    arguments = []
    for name, parameter in inspect.signature(formula).parameters.items():
        keyword = f"{name}=" if parameter.kind is parameter.KEYWORD_ONLY else ""
        arguments.append(keyword + (f"_{name}" if name in values else name))
    names = {f"_{name}": value for name, value in values.items()} | {"f": copy or formula}
    adapter: Callable[..., Any] = eval(_python_lambda(", ".join(arguments)), names)
    return adapter


@functools.cache
def _python_lambda(arguments: str) -> types.CodeType:
    return compile(f"lambda clicks, examined, t, rng, z, item: f({arguments})", "<string>", "eval")


def _compiled_adapter(
    formula: Any,
    values: Mapping[str, Any],
    snapshots: Mapping[str, Snapshot],
    int_names: list[str],
    functions: UserFunctions,
) -> Any:
    """Return the compiled adapter, or raise `NotCompilable`.

    The adapter passes counts and int parameters as floats, whose powers don't overflow or round
    down. If that doesn't compile, as when the formula indexes with a count, it passes them as ints.

    `snapshots` holds the formula and its constant parameters, under their names in the adapter's
    source. `int_names` lists the values that are ints in Python.
    """
    numeric = [name for name, value in values.items() if _is_number(value)]
    lookups = {name: f"numbers[{index}]" for index, name in enumerate(numeric)}
    # Example values for (clicks, examined, t, rng, z, item, numbers). Only their types matter.
    example = 0.0, 0.0, 1, ScalarGenerator(np.zeros(4, dtype=np.uint64)), 0.0, 0, numbers_of(values)
    compilation = None
    jit = numba.njit(**_OPTIONS)
    if not is_built_in(formula):  # A user's formula gets our passes, which keep it equal to Python.
        from cascade_agents.compiling.classes.editing import Compilation
        from cascade_agents.compiling.classes.pipeline import jit_for

        compilation = Compilation(functions)
        # The formula itself is function number 0.
        compilation.python_number_arguments = [(0, name) for name in inputs_of(formula)]
        compilation.ints_held_as_floats = [*_COUNTS, *int_names]
        jit = jit_for(compilation, _OPTIONS)
    constants = {}
    for name, part in snapshots.items():
        value = part.for_numba(jit=jit, helpers_jit=jit)
        # numba can treat a global tuple as a constant, but not a list.
        constants[name] = tuple(value) if isinstance(value, list) else value
    for cast_name in ("float", "int"):
        arguments = []
        for name, parameter in inspect.signature(formula).parameters.items():
            variable = f"_{name}" if name in values else name
            value = lookups.get(name, variable)
            is_int_in_python = name in _COUNTS or (name in int_names and name in lookups)
            keyword = "" if parameter.kind is parameter.POSITIONAL_ONLY else f"{name}="
            arguments.append(keyword + (f"{cast_name}({value})" if is_int_in_python else value))
        source = f"lambda clicks, examined, t, rng, z, item, numbers: f({', '.join(arguments)})"
        adapter = numba.njit(forceinline=True, error_model="numpy")(eval(source, dict(constants)))
        if compilation is None:
            return adapter
        try:
            compilation.refusal = None
            adapter.compile(numba.float64(*map(numba.typeof, example)))
            return adapter
        except Exception as error:  # numba's errors have no common base class.
            failure = compilation.refusal or refusal_by_numba(formula, str(error))
    raise failure


def is_built_in(formula: Any) -> bool:
    """Return whether a formula is ours. Ours are cached on disk, and never replayed in Python."""
    return str(formula.__module__).partition(".")[0] in OUR_PACKAGES


def _choose_compiler(formula: Any, adapter: Any, unexamined_first: bool) -> Callable[..., Any]:
    """Copy `_choose` for this formula. Return a function that compiles the copy on first use."""
    draws_z = "z" in inspect.signature(formula).parameters
    names = globals() | {"score": adapter, "UNEXAMINED_FIRST": unexamined_first, "DRAWS_Z": draws_z}
    copy = types.FunctionType(_choose.__code__, names)
    copy.__qualname__ = f"choose_{formula.__name__}"  # numba names its cache by it.
    choose = kernel(copy)
    compiled: list[Any] = []

    def compile_once(*arguments: Any) -> Any:
        if not compiled:
            compile_kernel = compile_for if is_built_in(formula) else compile_uncached
            compiled.append(compile_kernel(choose, *arguments))
        return compiled[0]

    return compile_once
