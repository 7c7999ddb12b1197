"""Interpret the cells of a table as text, numbers, flags, times, ids or lists."""

import ast
import json
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints
from _cascade_core.messages import counted, escape_controls

LARGEST_STAR_RATING = 10
NO_QUERY = "(none)"  # the id that an error suggests for blank queries
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_BOOLEAN_WORDS = {"false": 0, "f": 0, "no": 0, "n": 0, "true": 1, "t": 1, "yes": 1, "y": 1}
# These are in lower case. The last is the \N with which SQL dumps write NULL.
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", r"\n"}


class Column(NamedTuple):
    """A column stored as its distinct cells and one code per row, so each cell is parsed once."""

    codes: Any  # each row's index into `distinct_cells`, or −1 where the cell is missing
    distinct_cells: list[Any]
    is_nested: bool = False  # whether some cell is a list or a dict

    def parse(self, parse_cell: Callable[[Any], Any], *, missing: Any, dtype: Any = None) -> Any:
        """Return an array with each row's parsed cell, or `missing` where the row has no cell."""
        # The code −1 selects the last entry.
        return np.array([*map(parse_cell, self.distinct_cells), missing], dtype)[self.codes]

    def select(self, rows: Any) -> "Column":
        """Return the rows of a mask or of a list of indices, with only the cells that they use."""
        codes = self.codes[rows]
        is_used = np.zeros(len(self.distinct_cells) + 1, dtype=bool)  # The last is for −1.
        is_used[codes] = True
        if is_used[:-1].all():
            return Column(codes, self.distinct_cells)
        renumbered = (is_used.cumsum() - 1).astype(np.int32)
        renumbered[-1] = -1
        cells = [self.distinct_cells[code] for code in np.flatnonzero(is_used[:-1])]
        return Column(renumbered[codes], cells)

    def texts(self) -> list[str]:
        """Return each row's cell as text."""
        return list(self.parse(as_text, missing="", dtype=object))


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


_NO_BREAK_SPACES = str.maketrans("\u00a0\u2007\u202f", "   ")


class Ids:
    """Assigns each id a number, in order of first appearance.

    Ids that differ only in using a no-break space for an ordinary one get the same number.
    """

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        # The original spelling of each id that has no-break spaces and was always spelled that way.
        self._spellings: dict[int, str] = {}

    def number(self, cell: Any) -> int:
        """Return an id's number, assigning one if the id is new. Return −1 for a blank cell."""
        text = as_text(cell)
        if not text:
            return -1
        normalized = text if text.isascii() else text.translate(_NO_BREAK_SPACES)
        next_number = len(self._numbers)
        number = self._numbers.setdefault(normalized, next_number)
        is_new = number == next_number
        if is_new and normalized != text:
            self._spellings[number] = text
        elif self._spellings.get(number, text) != text:  # The id now has a second spelling.
            del self._spellings[number]
        return number

    def encode(self, column: Column) -> Any:
        """Return the number of each row's id, or −1 where the cell is blank."""
        return column.parse(self.number, missing=-1, dtype=np.int32)

    def find(self, text: str) -> int:
        """Return an id's number, or −1 if it has none."""
        return self._numbers.get(text if text.isascii() else text.translate(_NO_BREAK_SPACES), -1)

    def texts(self) -> list[str]:
        """Return the ids, in the order of their numbers."""
        texts = list(self._numbers)
        for number, text in self._spellings.items():
            texts[number] = text
        return texts


def find_missing_ids(role: str, ids: Column, remarks: list[str], noun: str = "row") -> Any:
    """Return a mask of the rows whose id is a marker such as NA or NULL, among numeric ids.

    The caller must leave those rows out. Among other text ids, a marker could be a real id (NA is
    Namibia's code), so it is kept. `remarks` gets a warning of either, and of other doubtful ids.
    """
    texts = ids.distinct_cells
    floats = {text.removesuffix(".0") for text in texts if text.endswith(".0")}
    if floats and (twins := sorted(filter(str.isdigit, floats.intersection(texts)))):
        remarks.append(
            f'kept "{twins[0]}" and "{twins[0]}.0" as different {role} ids ({len(twins):,} such in '
            'all). If they are the same, remove the ".0" from the data.'
        )
    words = [code for code, text in enumerate(texts) if not text[:1].isdigit()]
    markers = [code for code in words if len(texts[code]) < 5 and is_missing(texts[code])]
    is_marker = np.zeros(ids.codes.size, dtype=bool)
    if markers and all(is_number(text) or is_missing(text) for text in texts):
        is_marker = np.isin(ids.codes, markers)
        if is_marker.any():
            rows = counted(int(is_marker.sum()), noun)
            remarks.append(f"left out {rows} with no {role}, marked {_quoted(texts, markers)}.")
        words, markers = sorted(set(words) - set(markers)), []
    # A few words or negative numbers among many numbers may be placeholders, as "undefined" is.
    are_few = len(words) <= min(3, len(texts) / 10)
    doubtful = [code for code in (words if are_few else markers) if texts[code] != NO_QUERY]
    if doubtful and np.isin(ids.codes, doubtful).any():
        remarks.append(
            f"kept {_quoted(texts, doubtful)} as an id. If it marks a missing {role}, remove it "
            "from the data, or write NA if the other ids are numbers."
        )
    return is_marker


def _quoted(texts: list[str], codes: list[int]) -> str:
    return " and ".join(f'"{escape_controls(texts[code][:40])}"' for code in codes[:3])


def repeated_pairs(first: Any, second: Any) -> Any:
    """Return each repeat of a pair of codes, as the integer `first << 32 | second`."""
    pairs = first.astype(np.int64) << 32 | second
    pairs.sort()  # Sorting finds the few repeats much faster than hashing.
    return pairs[1:][pairs[1:] == pairs[:-1]]


def rank_by_id(ids: Sequence[str] | range) -> Ints:
    """Return each id's rank in sorted order: integers first, by value, and then text."""
    if isinstance(ids, range):
        return np.arange(len(ids), dtype=np.int64)

    # Up to 18 digits fit in an int64.
    if all(text.isascii() and text.isdigit() and len(text) < 19 for text in ids):
        numbers = np.array([int(text) for text in ids], dtype=np.int64)
        if np.unique(numbers).size == numbers.size:  # The usual case, and much quicker.
            return np.argsort(np.argsort(numbers))  # The argsort of an order gives the ranks.

    if not any(text[:1].isdigit() for text in ids):  # With no integers, plain sorting is enough.
        return np.argsort(sorted(range(len(ids)), key=ids.__getitem__))

    def key(index: int) -> tuple[bool, int, str, str]:
        """Put integers first. Comparing lengths and then digits orders them by value."""
        text = ids[index]
        whole = text.removesuffix(".0")  # pandas adds ".0" to ids that it has read as floats.
        if whole.isascii() and whole.isdigit():
            digits = whole.lstrip("0")
            return (False, len(digits), digits, text)
        return (True, 0, text, text)

    return np.argsort(sorted(range(len(ids)), key=key))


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


def find_separator(cells: Sequence[Any]) -> str | None:
    """Return the most common separator in a column of lists, or `None` if there is none.

    Using one separator for a whole column lets its ids contain the other separators.
    """
    counts = dict.fromkeys(_SEPARATORS + " ", 0)
    for cell in cells[:: len(cells) // 1_000 + 1]:  # about 1,000 cells, from start to end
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
