"""A column as its distinct cells and one code a row, so that each cell is interpreted only once."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import compile_for, kernel

_WORD, _LINE_END = 8, ord("\n")
_WIDEST_CELL = 16 * _WORD


class Column(NamedTuple):
    codes: Any  # for each row, its place in `cells`, or −1 where it is missing
    cells: list[Any]


def from_values(values: Any) -> Column:
    """Take a Series, or an array of objects."""
    codes, cells = pd.factorize(values)
    if str(cells.dtype).lower() == "float32":  # Widened as it is, 4.9 would become 4.90000009….
        return Column(codes, [float(str(cell)) for cell in cells.to_numpy(np.float32)])
    return Column(codes, cells.tolist())


@kernel
def _pack_cells(text: Any, delimiter: int, row_of: Ints, words: Words, longest: Ints) -> bool:
    """Write each wanted cell's bytes into words[row_of[column], :, line], as far as they fit.

    Return whether every line has one cell for each entry of `row_of`.
    """
    at, one = np.uint64(0), np.uint64(1)  # Unsigned, which spares a test for negative indices.
    for line in range(words.shape[2]):
        for column in range(row_of.size):
            row, start, place = row_of[column], at, 0
            word, shift = np.uint64(0), np.uint64(0)
            while text[at] != delimiter and text[at] != _LINE_END:
                if shift == 64:
                    if row >= 0 and place < words.shape[1]:
                        words[row, place, line] = word
                    word, shift, place = np.uint64(0), np.uint64(0), place + 1
                word |= np.uint64(text[at]) << shift
                shift += np.uint64(8)
                at += one
            if (text[at] == _LINE_END) != (column == row_of.size - 1):
                return False
            if row >= 0 and place < words.shape[1]:
                words[row, place, line] = word
            longest[column] = max(longest[column], np.int64(at - start))
            at += one
    return True


class LineSplitter:
    """Splits blocks of lines that all have `width` unquoted cells.

    `read_csv` is quick only when it may turn ids into numbers, which loses their leading zeros.
    Here a cell's bytes are looked up as whole words, and only a new cell becomes a Python object.
    A column's `cells` is one list that grows from block to block.
    """

    def __init__(self, delimiter: int, width: int, wanted: list[int]) -> None:
        self._delimiter, self._wanted, self._n_words = delimiter, wanted, 1
        self._row_of = np.full(width, -1, dtype=np.int64)
        self._row_of[wanted] = range(len(wanted))
        self._known: dict[tuple[int, ...], _KnownKeys] = defaultdict(_KnownKeys)
        self._cells: dict[tuple[int, int], list[bytes]] = defaultdict(list)

    def split(self, data: bytes) -> list[Column] | None:
        """Return the wanted columns, or `None` if a line is ragged or a cell very long."""
        text, longest = np.frombuffer(data, dtype=np.uint8), np.zeros_like(self._row_of)
        n_lines = np.count_nonzero(text == _LINE_END)
        words = np.zeros((len(self._wanted), self._n_words, n_lines), dtype=np.uint64)
        arguments = text, self._delimiter, self._row_of, words, longest
        if not data.endswith(b"\n") or not compile_for(_pack_cells, *arguments)(*arguments):
            return None
        needed = [max(-(-int(longest[at]) // _WORD), 1) for at in self._wanted]
        if max(needed) * _WORD > _WIDEST_CELL:
            return None
        if max(needed) > self._n_words:
            self._n_words = max(needed)
            return self.split(data)
        return [self._column(at, words[row, : needed[row]]) for row, at in enumerate(self._wanted)]

    def _column(self, at: int, words: Words) -> Column:
        kind = at, len(words)
        codes = self._known[(*kind, 0)].number(words[0])
        for place, word in enumerate(words[1:], start=1):
            pairs = codes << 32 | self._known[(*kind, place)].number(word)
            codes = self._known[(*kind, -place)].number(pairs.astype(np.uint64))
        cells = self._cells[kind]
        new_rows = np.flatnonzero(codes >= len(cells))
        examples = new_rows[np.unique(codes[new_rows], return_index=True)[1]]
        spelled = np.ascontiguousarray(words[:, examples].T, dtype="<u8")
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
