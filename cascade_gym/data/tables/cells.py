"""Interpret the cells of a table as text, numbers, flags or times."""

import json
import math
import re
import unicodedata
from typing import Any

import numpy as np

from _cascade_core import checks

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_BOOLEAN_WORDS = {"false": 0, "f": 0, "no": 0, "n": 0, "true": 1, "t": 1, "yes": 1, "y": 1}
# These are in lower case. The last is the \N with which SQL dumps write NULL.
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", r"\n"}


def as_text(cell: Any) -> str:
    """Return a cell as it would be written in a text file. A float such as 12.0 becomes "12".

    Text is normalized to composed Unicode (NFC), because macOS and some exports write é as an e
    followed by a combining accent.
    """
    if type(cell) is int:
        return str(cell)
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.strip())
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    if isinstance(cell, list | tuple | np.ndarray | dict):
        return _as_json(cell)
    if isinstance(cell, bytes):
        return as_text(cell.decode(errors="backslashreplace"))
    return str(cell)


def _as_json(cell: Any) -> str:
    def serializable(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    try:
        # Truncating is safe: a longer list is an error later, when `split_list` gets the cell.
        short = cell if isinstance(cell, dict) else cell[: checks.MAX_SLOTS]
        return json.dumps(short, default=serializable, ensure_ascii=False)
    except (RecursionError, ValueError, TypeError, IndexError):
        return "[[...]]"  # a placeholder that looks like a nested list


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def whole_number(text: str, *, highest: int, lowest: int = 0) -> int | None:
    """Parse an integer from `lowest` to `highest`, or return `None`.

    Spellings such as "1.0", "1,0" and "1e+00" are accepted, because spreadsheets and `np.savetxt`
    write them.
    """
    value = float(text.replace(",", ".")) if is_number(text) else math.nan
    return int(value) if lowest <= value <= highest and value % 1 == 0 else None


def as_flag(text: str) -> int | None:
    """Parse a boolean such as "1", "true" or "N" as 0 or 1, or return `None`."""
    if text.lower() in _BOOLEAN_WORDS:
        return _BOOLEAN_WORDS[text.lower()]
    return whole_number(text, highest=1)


def is_numeric(column: list[str]) -> bool:
    """Return whether at least half of the cells that aren't missing are numbers.

    A few bad cells must not disqualify a column: they are reported later, with their line numbers.
    """
    present = [cell for cell in column if not is_missing(cell)]
    return bool(present) and sum(map(is_number, present)) >= len(present) / 2


def is_time(column: list[str]) -> bool:
    """Return whether most of the non-empty cells start like a Unix timestamp or a date."""
    times = [re.match(r"\d{9,}|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}", cell) for cell in column if cell]
    return sum(time is not None for time in times) > len(times) / 2
