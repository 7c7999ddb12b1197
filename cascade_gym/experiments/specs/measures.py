"""Measures: the experimenter's functions that turn a finished run into one number each.

A measure is not part of the problem, so adding one to a results folder is allowed. Each has a
*version*, which changes with its code and with the files that it reads. A stored run keeps the
version of each of its values, and only values of the manifest's version count.
"""

import functools
import inspect
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.experiments.specs.fingerprints import describe, digest
from cascade_gym.experiments.specs.user_code import Code, find_code

# A summary already has a column NAME_mean for each of these.
RESERVED_NAMES = ("regret", "reward", "ndcg")
ROUNDS = "rounds"  # the measure that `stop_when` adds
_TAKEN_NAMES = (*RESERVED_NAMES, ROUNDS, "ndcg_mean", "test_ndcg")
_EXAMPLE = 'as in measures={"error": error}, or --measure file.py::error'


def is_number(value: Any) -> bool:
    """Return whether a value is one finite number. True and False count as 1 and 0."""
    return isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)


class Measure:
    """A named function of the agent and the env, which is called when a run ends."""

    def __init__(self, name: Any, function: Any) -> None:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The measure's name {checks.brief(name)} must be text, {_EXAMPLE}.")
        if name in _TAKEN_NAMES:
            raise ValueError(f'The results already have "{name}": give the measure another name.')
        self.name = name
        self.typed = function if isinstance(function, str) else None
        if self.typed is not None and "::" in self.typed:
            self.code = find_code(*self.typed.split("::", 1), functions_too=True)
        else:
            self.code = Code(function)
        try:
            inspect.signature(self.code.value).bind("agent", "env")
        except (TypeError, ValueError):
            raise ValueError(
                f'The measure "{name}" is {checks.brief(function)}, but must be a function of '
                f"(agent, env), {_EXAMPLE}."
            ) from None

    @property
    def folder(self) -> str | None:
        """The folder of the user's file that defines the function, if it was given as a file."""
        return None if self.code.source is None else self.code.source.folder

    @functools.cached_property
    def code_hash(self) -> str:
        """A hash of the function and all that it refers to, but not of the rest of its file."""
        source = self.code.source
        whole_file = source.digest if source and self.code.looks_up_names_dynamically else None
        return digest([describe(self.code.value), whole_file])[:16]

    def value(self, agent: Any, env: Any) -> float:
        value = self.code.value(agent, env)
        if getattr(value, "shape", None) == ():  # a NumPy array or a tensor that holds one number
            value = value.item()
        if not is_number(value):
            raise NotANumber(f"it returned {checks.brief(value)}, which is not a finite number.")
        return float(value)


class NotANumber(Exception):
    """A measure returned something other than one finite number."""


def checked_measures(measures: Mapping[str, Any] | None) -> list[Measure]:
    """Check the argument `measures` of `compare` or `sweep`."""
    if measures is None:
        return []
    if not isinstance(measures, Mapping):
        raise ValueError(
            f"measures={checks.brief(measures)} must map each name to a function, {_EXAMPLE}."
        )
    return [Measure(name, function) for name, function in measures.items()]


def reader_name(measure: str) -> str:
    """Return the key under which a run's `reads` lists the files that a measure read."""
    return f"measure {measure}"


def without_old_values(record: dict[str, Any], manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored run with only the values that the manifest's version of a measure gave."""
    versions = record.get("measure_versions")
    if versions is None:
        return record
    current = {name: entry["version"] for name, entry in manifest.get("measures", {}).items()}
    values = {
        name: value
        for name, value in record["measures"].get("experiment", {}).items()
        if name == ROUNDS or versions[name] == current.get(name)
    }
    return record | {"measures": record["measures"] | {"experiment": values}}
