"""Parse a cell that holds a list, as an object or as text: `[1, 2]`, `1 2`, `1,2` or `1|2`."""

import ast
import json
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.data.tables.cells import as_text, is_missing

JOINED = re.compile(r"(.+)[-:]([01])")  # "N5-0" is the item N5 with the click 0
_SEPARATORS = "|,;"
_BRACKETS = ("[]", "()", "{}")
_FLAGS = re.compile(r"([01]|true|false)([|,; ] ?([01]|true|false))+", re.IGNORECASE)
_QUOTE_OR_BRACKET = re.compile(r"""["'\[({]""")
_NUMPY_SCALAR = re.compile(r"np\.(?:\w+\((.*?)\)|(True|False)_)")  # np.int64(5) or np.True_
# An entry is a string in single or double quotes, or else a word.
_ENTRY = re.compile(r"""'[^'\\]*(?:\\.[^'\\]*)*'|"[^"\\]*(?:\\.[^"\\]*)*"|[^\s,]+""")


def is_clearly_a_list(text: str) -> bool:
    """Return whether text is in square brackets, or is like `0 1 0` or like `N5-0 N7-1`."""
    if text[:1] + text[-1:] == "[]" or _FLAGS.fullmatch(text):
        return True
    words = re.split(r"[|,; ] ?", text, maxsplit=20)[:20]  # The first entries are enough.
    return len(words) > 1 and all(map(JOINED.fullmatch, words))


def find_separator(cells: Iterable[Any]) -> str | None:
    """Return the most common separator in a column of lists, or `None` if there is none.

    Using one separator for a whole column lets its ids contain the other separators.
    """
    counts = dict.fromkeys(_SEPARATORS + " ", 0)
    for cell in cells:
        if isinstance(cell, str):
            separator = _first_separator(cell.strip(), _SEPARATORS + " ")
            if separator:
                counts[separator] += 1
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else None


def _first_separator(text: str, separators: str) -> str | None:
    return next((separator for separator in separators if separator in text), None)


def split_list(cell: Any, separator: str | None = None) -> Sequence[Any]:
    """Return a cell's entries, not stripped of spaces. Raise a `ValueError` if it is malformed."""
    entries: Sequence[Any]
    if type(cell) is list or type(cell) is tuple:
        entries = cell
    elif type(cell) is str:
        entries = _from_text(cell.strip(), separator)
    elif isinstance(cell, np.ndarray) and cell.ndim:
        entries = cell.tolist()
    elif isinstance(cell, dict | set | frozenset):
        raise ValueError(f"expected a list but found {checks.brief(cell)}.")
    else:
        entries = _from_text(as_text(cell), separator)
    if len(entries) > checks.MAX_SLOTS:
        raise ValueError(
            f"a list has {len(entries):,} entries, above the limit of {checks.MAX_SLOTS:,}."
        )
    return entries


def _from_text(text: str, separator: str | None) -> Sequence[Any]:
    if len(text) < 5 and is_missing(text):  # Words such as "null" are short, so skip long text.
        return []
    inner = text[1:] if text.startswith("c(") else text  # R writes a list as c(1, 2).
    if inner[0] + inner[-1] in _BRACKETS:
        inner = inner[1:-1].strip()
        if "..." in inner and re.search(r"(^|[\s,])\.\.\.([\s,]|$)", inner):
            raise ValueError(f'the list {checks.brief(text)} was saved with "..." for some items.')
        if _QUOTE_OR_BRACKET.search(inner) or inner.startswith("np."):
            return _from_literal(text, inner)
    elif text[0] in "[{" and "]" not in text and "}" not in text:
        raise ValueError(f"the list {checks.brief(text)} is never closed.")
    # A list of only numbers is unambiguous, so its separator may differ from its column's.
    if separator is None or (separator not in inner and not re.search(r"[^\d\s|,;]", inner)):
        separator = _first_separator(inner, _SEPARATORS)
    if separator in (None, " ") or not inner:
        return inner.split()
    if separator == "," and inner.count(", ") == inner.count(","):
        # Callers cache entries by their text, so avoid giving them both "a" and " a".
        return inner.split(", ")
    return inner.removesuffix(separator or "").split(separator)


def _from_literal(text: str, inner: str) -> Sequence[Any]:
    """Parse a list in JSON, or as printed by Python, PostgreSQL or NumPy (which omits commas).

    `inner` is `text` without its outer brackets.
    """
    may_be_json = text[0] == "[" and "'" not in inner[:3] and "np." not in inner
    try:
        if may_be_json:
            try:
                return list(json.loads(text))
            except json.JSONDecodeError:
                pass
        inner = _NUMPY_SCALAR.sub(r"\1\2", inner)
        if inner[0] == "{":  # a list of dicts
            return list(_literal(f"[{inner}]"))
        return [_unquoted(word) for word in _ENTRY.findall(inner)]
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise ValueError(f"{checks.brief(text)} is not a plain list.") from None


def _unquoted(word: str) -> Any:
    if word[0] in "'\"" and word[-1] == word[0]:
        return _literal(word) if "\\" in word else word[1:-1]
    if word == ":" or _QUOTE_OR_BRACKET.match(word):
        raise ValueError  # This is a dict, a nested list or an unclosed quote.
    return word


def _literal(text: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python warns about unknown escape sequences.
        return ast.literal_eval(text)
