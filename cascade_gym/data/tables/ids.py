"""Map ids to integers, and sort ids in an order that doesn't depend on the order of the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _cascade_core.arrays import Ints
from cascade_gym.data.tables.cells import as_text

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

    def find(self, text: str) -> int:
        """Return an id's number, or −1 if it has none."""
        return self._numbers.get(text if text.isascii() else text.translate(_NO_BREAK_SPACES), -1)

    def texts(self) -> list[str]:
        """Return the ids, in the order of their numbers."""
        texts = list(self._numbers)
        for number, text in self._spellings.items():
            texts[number] = text
        return texts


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
