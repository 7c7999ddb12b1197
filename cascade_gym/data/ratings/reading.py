"""Read ratings from a file, a DataFrame, an array or a matrix into one common structure."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from _cascade_core import checks
from _cascade_core.arrays import Floats
from cascade_gym.data.files.decoding import ascii_start
from cascade_gym.data.files.folders import FileNames, locate
from cascade_gym.data.ratings.columns import RATING_WORDS, RATINGS, SUMMARY_WORDS
from cascade_gym.data.ratings.features import checked_matrix
from cascade_gym.data.ratings.matrices import check_matrix
from cascade_gym.data.ratings.repeats import Codes, keep_last
from cascade_gym.data.ratings.shapes import MATRIX_ADVICE, array_as_rows, unpivoted
from cascade_gym.data.ratings.titles import TITLES_NAME, read_titles
from cascade_gym.data.ratings.values import ambiguous_point, parse_rating
from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.frames import frame_table
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.reader import JSON_SUFFIX, TABLE_SUFFIX, read_table
from cascade_gym.data.tables.table import Batch, Column, Table, numbered

_FILE_NAMES = FileNames(
    "ratings",
    likely=(
        rf"ratings?{TABLE_SUFFIX}|u\.data|user_artists\.dat|.*\.inter",
        rf".*(rating|plays|interactions).*{TABLE_SUFFIX}",
        rf"(?!readme|licen[cs]e|tags|links|users).*{TABLE_SUFFIX}",
        rf"(?!meta).*{JSON_SUFFIX}",
    ),
    never=TITLES_NAME,
)

# Formats that could be mistaken for a table: a pattern for the file's start, and the error message.
_NOT_TABLES = {
    "(?i)%%MatrixMarket": (
        "is in Matrix Market's format. In Python, pass scipy.io.mmread(path), whose rows must be "
        "the users."
    ),
    r"\d+:\s+\d+,\d,": (
        "has each item's id on a line above its ratings, as Netflix's files do. In Python, run "
        'frame = pd.read_csv(path, names=["user", "rating", "date"], dtype=str); frame["item"] = '
        'frame["user"].str.extract("(.*):")[0].ffill(), and pass frame.dropna().'
    ),
}


@dataclass
class Ratings:
    """Parallel arrays with one entry per rating.

    `users` and `items` are indices into `user_ids` and `item_ids`. If the source has no rating
    column, `has_values` is false and all `values` are 1.
    """

    name: str
    columns: str  # describes which columns were read
    users: Codes
    items: Codes
    values: Floats
    has_values: bool
    user_ids: Sequence[str] | range
    item_ids: Sequence[str] | range
    assumptions: Sequence[str] = ()
    titles: dict[str, str] = field(default_factory=dict)


def read_ratings(source: Any, columns: Sequence[str | int] | None) -> Ratings:
    def collect(table: Table) -> Ratings:
        ratings = _collect(table)
        if columns is None and ratings.has_values:
            for warning in table.layout.alternative_warnings(
                "rating", RATING_WORDS, _are_ratings, SUMMARY_WORDS
            ):
                warnings.warn(f"{table.name}: {warning}", stacklevel=2)
        return ratings

    if isinstance(source, pd.DataFrame):
        frame = unpivoted(source) if columns is None else source
        try:
            table = frame_table("the DataFrame", frame, RATINGS, columns)
        except ValueError as error:
            raise ValueError(f"{error} {MATRIX_ADVICE}") from None
        return collect(table)
    if not isinstance(source, str | os.PathLike):
        rows = array_as_rows(source, columns is not None)
        if rows is not None:
            return collect(frame_table("the rows", rows, RATINGS, columns))
        if columns is not None:
            raise ValueError("columns is for one rating a row: a matrix is users × items.")
        matrix = checked_matrix("ratings", source)
        if not sparse.issparse(source):
            check_matrix(np.asarray(source, dtype=np.float64))
        return _from_matrix(matrix)
    file, siblings, _ = locate(source, _FILE_NAMES)
    start = ascii_start(file)
    for pattern, advice in _NOT_TABLES.items():
        if re.match(pattern, start):
            raise ValueError(f"{file.name} {advice}")
    ratings = read_table(file, RATINGS, columns, collect)
    ratings.titles = read_titles(file, siblings)
    return ratings


def _from_matrix(matrix: Any) -> Ratings:
    entries = sparse.coo_matrix(matrix, copy=True)
    entries.sum_duplicates()
    rated = (entries.data != 0) & ~np.isnan(entries.data)
    values = entries.data[rated].astype(np.float64)
    if values.size == 0 or not np.isfinite(values).all():
        raise ValueError("The ratings matrix must hold finite numbers, not all of them 0 or NaN.")
    users, items = (codes[rated].astype(np.int32) for codes in (entries.row, entries.col))
    user_ids, item_ids = map(range, entries.shape)
    return Ratings("the matrix", "users by items", users, items, values, True, user_ids, item_ids)


def _parse_ratings(column: Column) -> Floats:
    """Return each row's rating: NaN where it is missing, and infinity where it is malformed."""
    parsed = [_rating_or_infinity(as_text(cell)) for cell in column.cells]
    values: Floats = np.array([*parsed, np.nan])[column.codes]
    return values


def _rating_or_infinity(text: str) -> float:
    try:
        return parse_rating(text)
    except ValueError:
        return np.inf


def _are_ratings(cells: list[str]) -> bool:
    return np.inf not in map(_rating_or_infinity, cells)


def _refuse_bad_ratings(table: Table, batch: Batch, values: Floats, *, first: bool) -> None:
    """Raise an error for a malformed rating, or for an ambiguous point in the `first` batch."""
    codes, cells = batch.columns[2]
    if first and table.delimiter:
        texts = [as_text(cell) for cell in cells]
        if ambiguous := ambiguous_point(texts, table.delimiter == ";"):
            raise table.error(
                batch.numbers[int((codes == texts.index(ambiguous)).argmax())],
                f'the point in the rating "{ambiguous}" could mark decimals or thousands. '
                "Save the file without thousands separators, or as Parquet or .xlsx.",
            )
    malformed = np.flatnonzero(np.isinf(values))
    if malformed.size:
        row = int(malformed[0])
        try:
            parse_rating(as_text(cells[codes[row]]))
        except ValueError as error:
            raise table.error(batch.numbers[row], str(error)) from None


def _collect(table: Table) -> Ratings:
    """Read all of a table's batches into `Ratings`."""
    user_numbers, item_numbers = Ids(), Ids()
    parts: tuple[list[Any], ...] = ([], [], [])  # each batch's users, items and ratings
    unrated = 0
    has_values = "rating" in table.layout.positions
    for batch in table.batches:
        users = numbered(batch.columns[0], user_numbers)
        items = numbered(batch.columns[1], item_numbers)
        values = _parse_ratings(batch.columns[2]) if has_values else np.ones(users.size)
        if has_values:
            _refuse_bad_ratings(table, batch, values, first=not parts[0])
        rated = ~np.isnan(values)
        empty = (users < 0) & (items < 0) & ~(rated & has_values)
        missing_id = np.flatnonzero(((users < 0) | (items < 0)) & ~empty)
        if missing_id.size:
            role = "user" if users[missing_id[0]] < 0 else "item"
            raise table.error(batch.numbers[missing_id[0]], f"the {role} is missing.")
        unrated += int((~rated & ~empty).sum())
        keep = rated & ~empty
        arrays: tuple[Any, ...] = (users, items, values)
        for part, array in zip(parts, arrays, strict=True):
            part.append(array if keep.all() else array[keep])
    if not any(part.size for part in parts[0]):
        raise ValueError(f"{table.name} holds no ratings.")
    checks.table_size(f"The number of ratings in {table.name}", sum(map(len, parts[0])))
    users, items, values = keep_last(*map(_join, parts))
    user_ids, item_ids = user_numbers.texts(), item_numbers.texts()
    if unrated:
        rows = "1 row" if unrated == 1 else f"{unrated:,} rows"
        warnings.warn(f"{table.name}: left out {rows} with no rating.", stacklevel=2)
    users, user_ids = _drop_unused(users, user_ids)
    items, item_ids = _drop_unused(items, item_ids)
    columns, assumed = table.layout.describe(), table.layout.assumptions
    return Ratings(
        table.name, columns, users, items, values, has_values, user_ids, item_ids, assumed
    )


def _join(arrays: list[Any]) -> Any:
    joined = np.concatenate(arrays)
    arrays.clear()  # Free the batches, so that a large file isn't in memory twice.
    return joined


def _drop_unused(codes: Codes, ids: Iterable[str]) -> tuple[Codes, list[str]]:
    """Remove the ids that no rating refers to, and renumber the others."""
    ids = list(ids)
    used = np.zeros(len(ids), dtype=bool)
    used[codes] = True
    if used.all():
        return codes, ids
    renumbered = (used.cumsum() - 1).astype(np.int32)
    return renumbered[codes], [text for text, keep in zip(ids, used, strict=True) if keep]
