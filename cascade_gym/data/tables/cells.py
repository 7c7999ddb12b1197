"""What a cell, or a column of them, holds."""

import json
import math
import re
import unicodedata
from typing import Any

import numpy as np

from _cascade_core import checks

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_TRUTH = dict.fromkeys(("false", "f", "no", "n"), 0) | dict.fromkeys(("true", "t", "yes", "y"), 1)
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"}


def as_text(cell: Any) -> str:
    """Return a cell as it would stand in a text file. A spreadsheet's 12.0 is the id 12.

    Accents are composed, since macOS and some exports write é as e and a mark.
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
    return as_text(cell.decode(errors="backslashreplace")) if isinstance(cell, bytes) else str(cell)


def _as_json(cell: Any) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    try:  # A longer list is refused where it is read.
        short = cell if isinstance(cell, dict) else cell[: checks.MAX_SLOTS]
        return json.dumps(short, default=plain, ensure_ascii=False)
    except (RecursionError, ValueError, TypeError, IndexError):
        return "[[...]]"


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def whole_number(text: str, highest: int, lowest: int = 0) -> int | None:
    """Take 1, 1.0, 1,0 or 1e+00, as a spreadsheet or `np.savetxt` may write it."""
    value = float(text.replace(",", ".")) if is_number(text) else math.nan
    return int(value) if lowest <= value <= highest and value % 1 == 0 else None


def as_flag(text: str) -> int | None:
    return _TRUTH[text.lower()] if text.lower() in _TRUTH else whole_number(text, 1)


def is_numeric(column: list[str]) -> bool:
    """Allow a few bad cells: the full read then reports them with their line."""
    present = [cell for cell in column if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) >= len(present) > 0


def is_time(column: list[str]) -> bool:
    times = [re.match(r"\d{9,}|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}", cell) for cell in column if cell]
    return 2 * sum(time is not None for time in times) > len(times)
