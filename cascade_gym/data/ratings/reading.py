"""Read ratings from a file, a DataFrame, an array or a matrix into one common structure."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from _cascade_core import checks
from _cascade_core.arrays import Floats
from _cascade_core.messages import counted
from cascade_gym.data.files.decoding import ascii_start
from cascade_gym.data.files.folders import FileNames, locate
from cascade_gym.data.ratings.columns import RATING_WORDS, RATINGS, SUMMARY_WORDS
from cascade_gym.data.ratings.features import checked_matrix
from cascade_gym.data.ratings.matrices import refuse_non_rating_matrix
from cascade_gym.data.ratings.repeats import Codes, keep_last
from cascade_gym.data.ratings.shapes import MATRIX_ADVICE, array_as_rows, unpivoted
from cascade_gym.data.ratings.titles import TITLES_NAME, read_titles
from cascade_gym.data.ratings.values import ambiguous_point, parse_rating
from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.frames import frame_table
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.reader import JSON_SUFFIX, TABLE_SUFFIX, read_table
from cascade_gym.data.tables.table import Batch, Table, encode_ids

_FILE_NAMES = FileNames(
    content="ratings",
    # The last three are the names in MovieLens 100K, Last.fm and RecBole's data sets.
    usual=rf"ratings?{TABLE_SUFFIX}|u\.data|user_artists\.dat|.*\.inter",
    fallbacks=(
        rf".*(rating|plays|interactions).*{TABLE_SUFFIX}",
        rf"(?!readme|licen[cs]e|tags|links|users).*{TABLE_SUFFIX}",
        rf"(?!meta).*{JSON_SUFFIX}",
    ),
    ignored=TITLES_NAME,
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
    column_summary: str  # which columns were read, as in "user=userId, item=movieId"
    users: Codes
    items: Codes
    values: Floats
    user_ids: Sequence[str] | range
    item_ids: Sequence[str] | range
    has_values: bool = True
    assumptions: Sequence[str] = ()  # what was guessed, as sentences for the user
    titles: dict[str, str] = field(default_factory=dict)  # by item id


def read_ratings(source: Any, columns: Sequence[str | int] | None) -> Ratings:
    def collect(table: Table) -> Ratings:
        ratings = _collect(table)
        if columns is None and ratings.has_values:
            # Warn of other columns that could be the rating, but not of one such as "avg_rating".
            for warning in table.layout.alternative_warnings(
                "rating", RATING_WORDS, _are_ratings, unless=SUMMARY_WORDS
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
        rows = array_as_rows(source, has_columns=columns is not None)
        if rows is not None:
            return collect(frame_table("the rows", rows, RATINGS, columns))
        if columns is not None:
            raise ValueError("columns= needs one rating per row, but the ratings are a matrix.")
        matrix = checked_matrix("ratings", source)
        if not sparse.issparse(source):
            refuse_non_rating_matrix(np.asarray(source, dtype=np.float64))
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
    return Ratings("the matrix", "users by items", users, items, values, user_ids, item_ids)


def _rating_or_infinity(cell: Any) -> float:
    """Return a cell's rating: NaN if it is missing, and infinity if it is malformed."""
    try:
        return parse_rating(as_text(cell))
    except ValueError:
        return np.inf


def _are_ratings(cells: list[str]) -> bool:
    return np.inf not in map(_rating_or_infinity, cells)


def _parse_ratings(table: Table, batch: Batch, *, is_first_batch: bool) -> Floats:
    """Return each row's rating, or NaN where it is missing. Raise an error if one is malformed."""
    _, _, column = batch.columns
    values: Floats = column.parse(_rating_or_infinity, missing=np.nan)
    if is_first_batch and table.delimiter:
        texts = [as_text(cell) for cell in column.distinct_cells]
        # "4.936" could mean 4,936 if other values look like counts. With semicolons it always
        # could, since they are the usual delimiter where decimals follow a comma.
        if ambiguous := ambiguous_point(texts, only_beside_counts=table.delimiter != ";"):
            raise table.error(
                batch.line_numbers[column.first_row_with(texts.index(ambiguous))],
                f'the point in the rating "{ambiguous}" could mark decimals or thousands. '
                "Save the file without thousands separators, or as Parquet or .xlsx.",
            )
    malformed = np.flatnonzero(np.isinf(values))
    if malformed.size:
        row = int(malformed[0])
        try:
            parse_rating(column.text(row))  # Parse it again, to get the error message.
        except ValueError as error:
            raise table.error(batch.line_numbers[row], str(error)) from None
    return values


def _collect(table: Table) -> Ratings:
    """Read all of a table's batches into `Ratings`."""
    user_numbers, item_numbers = Ids(), Ids()
    user_parts: list[Codes] = []
    item_parts: list[Codes] = []
    value_parts: list[Floats] = []
    n_unrated = 0
    has_values = "rating" in table.layout.role_columns
    for batch in table.batches:
        users = encode_ids(batch.columns[0], user_numbers)
        items = encode_ids(batch.columns[1], item_numbers)
        empty = (users < 0) & (items < 0)
        if has_values:
            values = _parse_ratings(table, batch, is_first_batch=not value_parts)
            empty &= np.isnan(values)
        else:
            values = np.ones(users.size)
        rated = ~np.isnan(values)
        missing_id = np.flatnonzero(((users < 0) | (items < 0)) & ~empty)
        if missing_id.size:
            role = "user" if users[missing_id[0]] < 0 else "item"
            raise table.error(batch.line_numbers[missing_id[0]], f"the {role} is missing.")
        n_unrated += int((~rated & ~empty).sum())
        keep = rated & ~empty
        if not keep.all():
            users, items, values = users[keep], items[keep], values[keep]
        user_parts.append(users)
        item_parts.append(items)
        value_parts.append(values)
    n_ratings = sum(map(len, value_parts))
    if not n_ratings:
        raise ValueError(f"{table.name} holds no ratings.")
    checks.table_size(f"The number of ratings in {table.name}", n_ratings)
    users, items, values = keep_last(_join(user_parts), _join(item_parts), _join(value_parts))
    user_ids, item_ids = user_numbers.texts(), item_numbers.texts()
    if n_unrated:
        rows = counted(n_unrated, "row")
        warnings.warn(f"{table.name}: left out {rows} with no rating.", stacklevel=2)
    users, user_ids = _drop_unused(users, user_ids)
    items, item_ids = _drop_unused(items, item_ids)
    columns, assumed = table.layout.describe(), table.layout.assumptions
    return Ratings(
        table.name, columns, users, items, values, user_ids, item_ids, has_values, assumed
    )


def _join(arrays: list[Any]) -> Any:
    joined = np.concatenate(arrays)
    arrays.clear()  # Free the batches, so that a large file isn't in memory twice.
    return joined


def _drop_unused(codes: Codes, ids: list[str]) -> tuple[Codes, list[str]]:
    """Remove the ids that no rating refers to, and renumber the others."""
    used = np.zeros(len(ids), dtype=bool)
    used[codes] = True
    if used.all():
        return codes, ids
    renumbered = (used.cumsum() - 1).astype(np.int32)
    return renumbered[codes], [text for text, keep in zip(ids, used, strict=True) if keep]
