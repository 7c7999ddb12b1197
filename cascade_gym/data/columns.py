"""A column as its distinct cells and one code a row, so that each cell is interpreted only once."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_WORD = 8
_WIDEST_CELL = 16 * _WORD
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(_WORD + 1)], dtype="<u8")


class Column(NamedTuple):
    codes: Any  # for each row, its place in `cells`, or −1 where it is missing
    cells: list[Any]


def from_values(values: Any) -> Column:
    """Take a Series, or an array of objects."""
    codes, cells = pd.factorize(values)
    if str(cells.dtype).lower() == "float32":  # Widened as it is, 4.9 would become 4.90000009….
        return Column(codes, [float(str(cell)) for cell in cells.to_numpy(np.float32)])
    return Column(codes, cells.tolist())


class LineSplitter:
    """Splits blocks of lines that all have `width` unquoted cells.

    `read_csv` is quick only when it may turn ids into numbers, which loses their leading zeros.
    Here a cell's bytes are looked up as whole words, and only a new cell becomes a Python object.
    A column's `cells` is one list that grows from block to block.
    """

    def __init__(self, delimiter: int, width: int, wanted: list[int]) -> None:
        self._delimiter, self._width, self._wanted = delimiter, width, wanted
        self._known: dict[tuple[int, ...], _KnownKeys] = defaultdict(_KnownKeys)
        self._cells: dict[tuple[int, int], list[bytes]] = defaultdict(list)

    def split(self, data: bytes) -> list[Column] | None:
        """Return the wanted columns, or `None` if a line is ragged or a cell very long."""
        padded, width = data + bytes(_WIDEST_CELL + _WORD), self._width
        text = np.frombuffer(padded, dtype=np.uint8)
        is_line_end = text == ord("\n")
        ends = np.flatnonzero(is_line_end | (text == self._delimiter))
        line_ends = ends[width - 1 :: width]
        if ends.size != width * np.count_nonzero(is_line_end) or not is_line_end[line_ends].all():
            return None
        word_at = np.ndarray(text.size - _WORD, "<u8", padded, strides=(1,))
        columns = []
        for at in self._wanted:
            starts = (ends[at - 1 :: width] if at else np.r_[-1, line_ends[:-1]]) + 1
            lengths = ends[at::width] - starts
            if (longest := int(lengths.max())) > _WIDEST_CELL:
                return None
            words = [
                word_at[offset:][starts] & _FIRST_BYTES.take(lengths - offset, mode="clip")
                for offset in range(0, max(longest, 1), _WORD)
            ]
            columns.append(self._column(at, words))
        return columns

    def _column(self, at: int, words: list[Any]) -> Column:
        kind = at, len(words)
        codes = self._known[(*kind, 0)].number(words[0])
        for place, word in enumerate(words[1:], start=1):
            pairs = codes << 32 | self._known[(*kind, place)].number(word)
            codes = self._known[(*kind, -place)].number(pairs.astype(np.uint64))
        cells = self._cells[kind]
        new_rows = np.flatnonzero(codes >= len(cells))
        examples = new_rows[np.unique(codes[new_rows], return_index=True)[1]]
        spelled = np.column_stack([word[examples] for word in words])
        cells += spelled.view(f"S{len(words) * _WORD}").ravel().tolist()
        return Column(codes, cells)


class _KnownKeys:
    """Numbers 64-bit keys in the order they first come."""

    def __init__(self) -> None:
        self._index = pd.Index([], dtype=np.uint64)

    def number(self, keys: Any) -> Any:
        # An odd factor loses nothing, and spreads text's few distinct bits over pandas's table.
        keys = keys * np.uint64(0x9E3779B97F4A7C15)
        codes = self._index.get_indexer(keys).astype(np.int64, copy=False)
        if (new := np.flatnonzero(codes < 0)).size:
            places, distinct = pd.factorize(keys[new])
            codes[new] = len(self._index) + places
            self._index = pd.Index(np.concatenate([self._index.to_numpy(), distinct]))
        return codes
