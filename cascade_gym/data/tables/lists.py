"""A cell that holds a list: a real one, or `[1, 2]`, `1 2`, `1,2` or `1|2`."""

import ast
import json
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.data.tables.cells import as_text, is_missing

JOINED = re.compile(r"(.+)[-:]([01])")  # an item and its click, as in N5-0
_MARKS = "|,;"
_BRACKETS = ("[]", "()", "{}")
_FLAGS = re.compile(r"([01]|true|false)([|,; ] ?([01]|true|false))+", re.IGNORECASE)
_NOT_PLAIN = re.compile(r"""["'\[({]""")
_NUMPY_SCALAR = re.compile(r"np\.(?:\w+\((.*?)\)|(True|False)_)")
_ENTRY = re.compile(r"""'[^'\\]*(?:\\.[^'\\]*)*'|"[^"\\]*(?:\\.[^"\\]*)*"|[^\s,]+""")


def is_clearly_a_list(text: str) -> bool:
    """Say whether it is in square brackets, or is several flags or several joined items."""
    if text[:1] + text[-1:] == "[]" or _FLAGS.fullmatch(text):
        return True
    words = re.split(r"[|,; ] ?", text, maxsplit=20)[:20]
    return len(words) > 1 and all(map(JOINED.fullmatch, words))


def find_mark(cells: Iterable[Any]) -> str | None:
    """Return what stands between a column's entries, so that an id may hold the other marks."""
    counts = dict.fromkeys(f"{_MARKS} ", 0)
    for cell in cells:
        if isinstance(cell, str) and (mark := _first_mark(cell.strip(), f"{_MARKS} ")):
            counts[mark] += 1
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else None


def _first_mark(text: str, marks: str) -> str | None:
    return next((mark for mark in marks if mark in text), None)


def split_list(cell: Any, mark: str | None = None) -> Sequence[Any]:
    """Return the entries, which may have spaces around them, or raise a `ValueError`."""
    entries: Sequence[Any]
    if type(cell) is list or type(cell) is tuple:
        entries = cell
    elif type(cell) is str:
        entries = _from_text(cell.strip(), mark)
    elif isinstance(cell, np.ndarray) and cell.ndim:
        entries = cell.tolist()
    elif isinstance(cell, dict | set | frozenset):
        raise ValueError(f"expected a list but found {checks.brief(cell)}.")
    else:
        entries = _from_text(as_text(cell), mark)
    if len(entries) > checks.MAX_SLOTS:
        raise ValueError(
            f"a list has {len(entries):,} entries, above the limit of {checks.MAX_SLOTS:,}."
        )
    return entries


def _from_text(text: str, mark: str | None) -> Sequence[Any]:
    if len(text) < 5 and is_missing(text):
        return []
    inner = text[1:] if text.startswith("c(") else text  # R's
    if inner[0] + inner[-1] in _BRACKETS:
        inner = inner[1:-1].strip()
        if "..." in inner and re.search(r"(^|[\s,])\.\.\.([\s,]|$)", inner):
            raise ValueError(f'the list {checks.brief(text)} was saved with "..." for a part.')
        if _NOT_PLAIN.search(inner) or inner.startswith("np."):
            return _from_literal(text, inner)
    elif text[0] in "[{" and "]" not in text and "}" not in text:
        raise ValueError(f"the list {checks.brief(text)} is never closed.")
    if mark is None or (mark not in inner and not re.search(r"[^\d\s|,;]", inner)):
        mark = _first_mark(inner, _MARKS)  # Numbers hold no marks of their own.
    if mark in (None, " ") or not inner:
        return inner.split()
    if mark == "," and inner.count(", ") == inner.count(","):
        return inner.split(", ")  # Then an id is spelled one way, and is interpreted once.
    return inner.removesuffix(mark or "").split(mark)


def _from_literal(text: str, inner: str) -> Sequence[Any]:
    """Read JSON, or what Python, NumPy or PostgreSQL prints. NumPy puts no commas in."""
    try:
        if text[0] == "[" and "'" not in inner[:3] and "np." not in inner:
            try:
                return list(json.loads(text))
            except json.JSONDecodeError:
                pass
        inner = _NUMPY_SCALAR.sub(r"\1\2", inner)
        if inner[0] == "{":
            return list(_literal(f"[{inner}]"))
        return [_unquoted(word) for word in _ENTRY.findall(inner)]
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise ValueError(f"{checks.brief(text)} is not a plain list.") from None


def _unquoted(word: str) -> Any:
    if word[0] in "'\"" and word[-1] == word[0]:
        return _literal(word) if "\\" in word else word[1:-1]
    if word == ":" or _NOT_PLAIN.match(word):
        raise ValueError
    return word


def _literal(text: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of an unknown escape
        return ast.literal_eval(text)
