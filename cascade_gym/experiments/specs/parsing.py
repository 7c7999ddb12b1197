"""Parse `key=value` text, and write values back as text. No text is ever evaluated as code."""

import ast
import math
import os
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.experiments.specs.fingerprints import content_hash, digest
from cascade_gym.experiments.specs.old_fingerprints import describe

_LONGEST_VALUE = 2_000
_KEYWORDS = {"true": True, "false": False, "none": None, "nan": math.nan, "inf": math.inf}
# A comma starts the next setting only if a name and "=" follow, so prior=(1,2) stays whole.
_NEXT_SETTING = re.compile(r",(?=\s*[A-Za-z_]\w*\s*=)")


def parse_value(text: str) -> Any:
    """Read a number, a truth value, a list or tuple of values, or else plain text."""
    text = text.strip()
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        pass
    if "," not in text:
        return text
    # This is a list of bare words: a shell turns ("user", "item") into (user, item).
    is_bracketed = text[0] + text[-1] in ("()", "[]")
    inner = text[1:-1] if is_bracketed else text
    return tuple(map(parse_value, inner.split(",")))


def parse_for(key: str, text: str) -> Any:
    """Parse the value of the setting `key`."""
    value = parse_value(text)
    # A query id such as 9982_0 must stay text, though Python would read it as the number 99820.
    if key == "query" and not isinstance(value, str) and str(value) != text.strip():
        return text.strip()
    return value


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    parsed: dict[str, Any] = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not (equals and key.isidentifier() and value):
            raise ValueError(f"{checks.brief(setting)} must have the form key=value.")
        if key in parsed:
            raise ValueError(f'"{key}" is set twice.')
        # `ratings` is a path, which may contain commas or look like a number.
        parsed[key] = value if key == "ratings" else parse_for(key, value)
    return parsed


def parse_parameters(text: str) -> dict[str, Any]:
    """Read `key=value,key=value`."""
    return parse_settings(_NEXT_SETTING.split(text)) if text else {}


def as_typed(value: Any) -> str | None:
    """Return the text that `parse_value` reads as this value, or `None` if there is none."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, np.ndarray | np.generic) and value.size <= _LONGEST_VALUE:
        value = value.tolist()
    text = repr(value)
    if len(text) > _LONGEST_VALUE or "..." in text:  # `repr` has left something out.
        return None
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return None
    return text


def spelled(value: Any) -> str:
    """Write a value for use in a label, with no needless quotes or spaces."""
    text = as_typed(value)
    if text is None and isinstance(value, float):
        return str(value)
    if text is None:
        short_hash = digest(describe(value))[:6]
        return str(getattr(value, "__name__", f"#{short_hash}"))
    if isinstance(value, str):
        return value if value and parse_value(value) == value else text
    return text if "'" in text else text.replace(" ", "")  # Spaces matter inside quotes.


class Spelling:
    """Writes values for labels as `spelled` does, but keeps different values apart.

    If different ones among `values` would get the same text, they are numbered: `f#1`, `f#2`.
    """

    def __init__(self, values: Iterable[Any] = ()) -> None:
        # For each text, the values that would get it, in groups of equal content.
        alike: dict[str, dict[Any, list[Any]]] = {}
        distinct_objects = {id(value): value for value in values}
        for value in distinct_objects.values():
            content = content_hash(value)
            # An object that can't be hashed counts as different from every other.
            key = as_typed(value) or (id(value) if content.opaque else content.hex)
            alike.setdefault(spelled(value), {}).setdefault(key, []).append(value)
        # Each entry holds its value too, which stops Python from reusing the id.
        self._numbered = {
            id(value): (value, f"{text}#{number}")
            for text, groups in alike.items()
            for number, group in enumerate(groups.values(), start=1)
            for value in group
            if len(groups) > 1
        }

    def __call__(self, value: Any) -> str:
        return self._numbered[id(value)][1] if id(value) in self._numbered else spelled(value)


def parse_values(key: str, text: str) -> list[Any]:
    """Read several values for the setting `key`, as in `16,64`, `score,auto` or `(1,1),(1,9)`."""
    if not text.strip().startswith(("(", "[")):
        return [parse_for(key, part) for part in text.split(",") if part.strip()]
    values = parse_value(f"[{text}]")
    if not isinstance(values, list):
        raise ValueError(f"{checks.brief(text)} must be values with commas between them.")
    return values
