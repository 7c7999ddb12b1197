"""Parse `key=value` text. Values are parsed, never evaluated."""

import ast
import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

from _cascade_core import checks

_WORDS = {"true": True, "false": False, "none": None, "nan": math.nan, "inf": math.inf}
# A comma starts the next setting only if a name and "=" follow, so prior=(1,2) stays whole.
_NEXT_SETTING = re.compile(r",(?=\s*[A-Za-z_]\w*\s*=)")


def parse_value(text: str) -> Any:
    """Read a number, a truth value, a list or tuple of values, or else plain text."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        pass
    if "," not in text:
        return text
    # A shell takes the quotes off ("user", "item").
    inner = text[1:-1] if text[0] + text[-1] in ("()", "[]") else text
    return tuple(map(parse_value, inner.split(",")))


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    parsed: dict[str, Any] = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not (equals and key.isidentifier() and value):
            raise ValueError(f"{checks.brief(setting)} must have the form key=value.")
        if key in parsed:
            raise ValueError(f'"{key}" is set twice.')
        parsed[key] = value if key == "ratings" else parse_value(value)
    return parsed


def parse_parameters(text: str) -> dict[str, Any]:
    """Read `key=value,key=value`."""
    return parse_settings(_NEXT_SETTING.split(text)) if text else {}
