"""Ratings from any source, in one form."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from _cascade_core.arrays import Floats
from cascade_gym.data.cells import as_text, doubtful_point, parse_rating
from cascade_gym.data.features import checked_matrix
from cascade_gym.data.sources import locate, reading
from cascade_gym.data.tables import Table, frame_table, read_table
from cascade_gym.data.titles import read_titles

Codes = NDArray[np.int32]


@dataclass
class Ratings:
    """One entry for each user and item that go together, numbered by `user_ids` and `item_ids`."""

    name: str
    columns: str
    users: Codes
    items: Codes
    values: Floats
    has_values: bool
    user_ids: Sequence[str] | range
    item_ids: Sequence[str] | range
    titles: dict[str, str] = field(default_factory=dict)


def read_ratings(source: Any, columns: Sequence[str | int] | None) -> Ratings:
    if isinstance(source, pd.DataFrame):
        return _collect(frame_table("the DataFrame", source, columns))
    if not isinstance(source, str | os.PathLike):
        if columns is not None:
            raise ValueError("columns is for files and DataFrames: a matrix is users × items.")
        return _from_matrix(checked_matrix("ratings", source))
    ratings_file, titles_file = locate(source)
    with reading(ratings_file):
        ratings = read_table(ratings_file, columns, _collect)
    if titles_file is not None:
        ratings.titles = read_titles(titles_file)
    return ratings


def _from_matrix(matrix: Any) -> Ratings:
    entries = sparse.coo_matrix(matrix)
    rated = (entries.data != 0) & ~np.isnan(entries.data)
    values = entries.data[rated].astype(np.float64)
    if values.size == 0 or not np.isfinite(values).all():
        raise ValueError("The ratings matrix must hold finite numbers, not all of them 0 or NaN.")
    users, items, values = _keep_last(entries.row[rated], entries.col[rated], values)
    user_ids, item_ids = map(range, entries.shape)
    return Ratings("the matrix", "users by items", users, items, values, True, user_ids, item_ids)


class _Numbering:
    """Numbers ids in the order they come, across batches. A blank id gets −1."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self._of_cell: dict[Any, int] = {}

    def __call__(self, column: Any) -> Codes:
        codes, cells = _distinct(column)
        for cell in cells:
            if cell not in self._of_cell:
                text = as_text(cell)
                self._of_cell[cell] = (
                    self.numbers.setdefault(text, len(self.numbers)) if text else -1
                )
        numbers = np.array([*map(self._of_cell.__getitem__, cells), -1], dtype=np.int32)
        return numbers[np.asarray(codes, dtype=np.intp)]


def _distinct(column: Any) -> tuple[Any, list[Any]]:
    """Return each row's index among the distinct cells (−1 where missing), and those cells."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    codes, cells = pd.factorize(column)
    if str(cells.dtype).lower() == "float32":  # Widened as it is, 4.9 would become 4.90000009….
        return codes, [float(str(cell)) for cell in cells.to_numpy(np.float32)]
    return codes, cells.tolist()


def _parse_ratings(table: Table, column: Any) -> Floats:
    codes, cells = _distinct(column)
    parsed = np.full(len(cells) + 1, np.nan)
    texts, problems = [as_text(cell) for cell in cells], {}
    for code, text in enumerate(texts):
        try:
            parsed[code] = parse_rating(text)
        except ValueError as error:
            problems[code] = str(error)
    if table.delimiter and (doubtful := doubtful_point(texts, table.delimiter == ";")):
        problems[texts.index(doubtful)] = (
            f'the point in the rating "{doubtful}" could mark decimals or thousands. '
            "Save the file without thousands separators, or as Parquet or .xlsx."
        )
    if problems and (bad_rows := np.flatnonzero(np.isin(codes, list(problems)))).size:
        raise table.error(column.index[bad_rows[0]], problems[codes[bad_rows[0]]])
    values: Floats = parsed[codes]
    return values


def _collect(table: Table) -> Ratings:
    number_user, number_item = _Numbering(), _Numbering()
    parts: tuple[list[Any], ...] = ([], [], [])
    unrated, has_values = 0, table.layout.rating is not None
    for batch in table.batches:
        users, items = number_user(batch[0]), number_item(batch[1])
        values = _parse_ratings(table, batch[2]) if has_values else np.ones(users.size)
        rated = ~np.isnan(values)
        empty = (users < 0) & (items < 0) & ~(rated & has_values)
        nameless = np.flatnonzero(((users < 0) | (items < 0)) & ~empty)
        if nameless.size:
            role = "user" if users[nameless[0]] < 0 else "item"
            raise table.error(batch[0].index[nameless[0]], f"the {role} is missing.")
        unrated += int((~rated & ~empty).sum())
        keep = rated & ~empty
        arrays: tuple[Any, ...] = (users, items, values)
        for part, array in zip(parts, arrays, strict=True):
            part.append(array if keep.all() else array[keep])
    if not any(part.size for part in parts[0]):
        raise ValueError(f"{table.name} holds no ratings.")
    users, items, values = _keep_last(*map(_join, parts))
    user_ids, item_ids = list(number_user.numbers), list(number_item.numbers)
    if unrated:
        rows = "1 row" if unrated == 1 else f"{unrated:,} rows"
        warnings.warn(f"{table.name}: left out {rows} with no rating.", stacklevel=2)
    users, user_ids = _drop_unused(users, user_ids)
    items, item_ids = _drop_unused(items, item_ids)
    columns = table.layout.describe()
    return Ratings(table.name, columns, users, items, values, has_values, user_ids, item_ids)


def _join(part: list[Any]) -> Any:
    whole = np.concatenate(part)
    part.clear()  # Or a large file would be held twice.
    return whole


def _drop_unused(codes: Codes, ids: Iterable[str]) -> tuple[Codes, list[str]]:
    ids = list(ids)
    used = np.zeros(len(ids), dtype=bool)
    used[codes] = True
    if used.all():
        return codes, ids
    renumbered = (used.cumsum() - 1).astype(np.int32)
    return renumbered[codes], [text for text, keep in zip(ids, used, strict=True) if keep]


def _keep_last(users: Codes, items: Codes, values: Floats) -> tuple[Codes, Codes, Floats]:
    def pairs() -> Any:
        keys = users.astype(np.int64)
        keys *= int(items.max()) + 1
        keys += items
        return keys

    # Sorting finds the few repeated pairs in much less time and memory than hashing every row.
    keys = pairs()
    keys.sort()
    repeated = keys[1:][keys[1:] == keys[:-1]]
    if repeated.size == 0:
        return users, items, values
    del keys
    rows = pd.Series(pairs(), copy=False)
    rows = rows[rows.isin(repeated)]
    keep = np.ones(users.size, dtype=bool)
    keep[rows.index[rows.duplicated(keep="last")]] = False
    return users[keep], items[keep], values[keep]
