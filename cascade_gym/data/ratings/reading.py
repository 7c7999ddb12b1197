"""Read ratings from a file, a DataFrame, an array or a matrix, with any titles beside the file."""

import io
import itertools
import math
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from _cascade_core import checks
from _cascade_core.arrays import Floats
from _cascade_core.messages import counted
from cascade_gym.data import delimited, files
from cascade_gym.data.cells import as_text, is_missing, is_number, repeated_pairs
from cascade_gym.data.formats import JSON_SUFFIX, TABLE_SUFFIX, read_table
from cascade_gym.data.ratings.columns import (
    MATRIX_ADVICE,
    RATING_WORDS,
    RATINGS,
    SUMMARY_WORDS,
    array_as_rows,
    choose_columns,
    refuse_non_rating_matrix,
    unpivoted,
)
from cascade_gym.data.ratings.features import checked_matrix
from cascade_gym.data.schema import normalize_name
from cascade_gym.data.tables import THOUSANDS_ADVICE, NumberParser, Table, UnclearColumns

Codes = NDArray[np.int32]  # each rating's user or item, as a number from 0

_AMBIGUOUS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)  # such as "1,250"
_TITLES_NAME = r"(movies?|artists|items|titles|(bx-)?books)\.(csv|tsv|dat)|.*\.item"
_FILE_NAMES = files.FileNames(
    content="ratings",
    # The last three are the names in MovieLens 100K, Last.fm and RecBole's data sets.
    usual=rf"ratings?{TABLE_SUFFIX}|u\.data|user_artists\.dat|.*\.inter",
    fallbacks=(
        rf".*(rating|plays|interactions).*{TABLE_SUFFIX}",
        rf"(?!readme|licen[cs]e|tags|links|users).*{TABLE_SUFFIX}",
        rf"(?!meta).*{JSON_SUFFIX}",
    ),
    ignored=_TITLES_NAME,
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
    source: str  # the name with the columns that were read, as in "a.csv (user=uid, item=isbn)"
    users: Codes
    items: Codes
    values: Floats
    user_ids: Sequence[str] | range
    item_ids: Sequence[str] | range
    has_values: bool = True
    notes: Sequence[str] = ()  # what was guessed or merged, as sentences for the summary line
    titles: dict[str, str] = field(default_factory=dict)  # by item id


def read_ratings(source: Any, columns: Sequence[str | int] | None) -> Ratings:
    if isinstance(source, pd.DataFrame):
        frame = unpivoted(source) if columns is None else source
        try:
            return read_table(frame, RATINGS, columns, _collect)
        except UnclearColumns as error:
            raise ValueError(f"{error} {MATRIX_ADVICE}") from None
    if not isinstance(source, str | os.PathLike):
        rows = array_as_rows(source, has_columns=columns is not None)
        if rows is not None:
            return read_table(rows, RATINGS, columns, _collect, frame_name="the rows")
        if columns is not None:
            raise ValueError("columns= needs one rating per row, but the ratings are a matrix.")
        matrix = checked_matrix("ratings", source)
        if not sparse.issparse(source):
            refuse_non_rating_matrix(np.asarray(source, dtype=np.float64))
        return _from_matrix(matrix)
    file, siblings, _ = files.locate(source, _FILE_NAMES)
    start = files.ascii_start(file)
    for pattern, advice in _NOT_TABLES.items():
        if re.match(pattern, start):
            raise ValueError(f"{file.name} {advice}")
    ratings = read_table(file, RATINGS, columns, _collect)
    ratings.titles = _read_titles(file, siblings)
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
    return Ratings(
        "the matrix", "the matrix (users by items)", users, items, values, user_ids, item_ids
    )


def _collect(table: Table) -> Ratings:
    if not table.user_named_columns:
        choose_columns(table)
    has_values = "rating" in table.roles
    numbers = NumberParser(_parse_ratings, mark="." if table.delimiter else "")
    columns = table.read(table.used, dict.fromkeys(table.roles.get("rating", ()), numbers))
    users, items = (
        table.id_column(role, columns[table.roles[role][0]]) for role in ("user", "item")
    )
    is_filled = (users.codes >= 0) | (items.codes >= 0)
    if has_values:
        values = columns[table.roles["rating"][0]]
        _refuse_bad_ratings(table, values, numbers)
        is_filled |= ~np.isnan(values)
    else:
        values = np.ones(is_filled.size)
    kept = table.rows_with_ids(["user", "item"], columns, is_filled)
    del columns, is_filled  # Free the memory, as there may be many millions of ratings.
    if n_unrated := int(np.isnan(values)[kept].sum()):
        table.warnings.append(f"left out {counted(n_unrated, 'row')} with no rating.")
        kept &= ~np.isnan(values)
    if not kept.any():
        raise table.empty()
    if not kept.all():
        users, items, values = users.select(kept), items.select(kept), values[kept]
    del kept
    if has_values:
        # Warn of other columns that could be the rating, but not of one such as "avg_rating".
        table.warn_of_alternatives("rating", RATING_WORDS, _are_ratings, unless=SUMMARY_WORDS)
    return Ratings(
        table.name,
        table.describe(),
        *_merge_repeats(users.codes, items.codes, values, table),
        users.distinct_cells,
        items.distinct_cells,
        has_values,
        table.notes,
    )


def _refuse_bad_ratings(table: Table, values: Floats, numbers: NumberParser) -> None:
    # "4.936" could mean 4,936 if other values look like counts. With semicolons it always could,
    # since they are the usual delimiter where decimals follow a comma.
    numbers.check(table, values, "the rating", only_beside_counts=table.delimiter != ";")
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        text = table.text(table.roles["rating"][0], row)
        quoted = f'"{checks.brief(text)[1:-1]}"'  # Replace the quotes of `repr` with double quotes.
        if _AMBIGUOUS_COMMA.fullmatch(text):
            raise table.error(row, f"the comma in the rating {quoted} {THOUSANDS_ADVICE}")
        raise table.error(row, f"the rating {quoted} is not a number.")


def _parse_ratings(cells: list[Any]) -> list[float]:
    """Return each cell's rating: NaN if it is missing, and infinity if it is malformed."""

    def parse(text: str) -> float:
        if is_missing(text):
            return math.nan
        if text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        if is_number(text) and not _AMBIGUOUS_COMMA.fullmatch(text):
            return float(text.replace(",", "."))
        return math.inf

    return [parse(as_text(cell)) for cell in cells]


def _are_ratings(cells: list[str]) -> bool:
    return not np.isinf(_parse_ratings(cells)).any()


def _merge_repeats(
    users: Codes, items: Codes, values: Floats, table: Table
) -> tuple[Codes, Codes, Floats]:
    """Keep one row for each user and item: the last rating, or any click if all values are 0 or 1.

    A new rating replaces the old one, but showing an item again doesn't undo a click on it.
    """
    repeated = repeated_pairs(users, items)
    if not repeated.size:
        return users, items, values
    pair_of_row = pd.Series(users.astype(np.int64) << 32 | items, copy=False)
    repeated_rows = pair_of_row[pair_of_row.isin(repeated)]
    del pair_of_row
    rule = ", keeping the last rating"
    if ((values == 0) | (values == 1)).all():
        rule = "" if values.all() else ", keeping any click"
        # Sort the clicks last, so that they are kept.
        repeated_rows = repeated_rows.iloc[np.argsort(values[repeated_rows.index], kind="stable")]
    table.notes.append(f"Merged {counted(repeated.size, 'repeated row')}{rule}")
    keep = np.ones(users.size, dtype=bool)
    keep[repeated_rows.index[repeated_rows.duplicated(keep="last")]] = False
    by_pair = pd.Series(values[repeated_rows.index]).groupby(repeated_rows.to_numpy())
    if n_cancelled := int(((by_pair.last() == 0) & (by_pair.max() > 0)).sum()):
        column = table.pandas_column(table.roles["rating"][0])
        table.warnings.append(
            f"a later row with 0 cancelled {counted(n_cancelled, 'rating')}, as the last row of a "
            "user and an item counts. If 0 means no rating or no click, move those rows up in "
            f'pandas: frame = frame.iloc[({column} != 0).argsort(kind="stable")]. If the values '
            "count clicks, also give min_rating=1."
        )
    return users[keep], items[keep], values[keep]


def _read_titles(ratings: files.Source, siblings: list[files.Source]) -> dict[str, str]:
    """Map item ids to titles. Titles are only for display, so a bad file just gives a warning."""
    found = files.with_name(siblings, _TITLES_NAME)
    if not found:
        return {}
    # If a folder has several, prefer the same suffix: ratings.dat goes with movies.dat.
    suffix = Path(ratings.normalized_name).suffix
    same_suffix = [file for file in found if Path(file.normalized_name).suffix == suffix]
    source = (same_suffix or found)[0]
    try:
        return files.with_text(source, _titles)
    except (ValueError, OSError) as error:
        warnings.warn(
            f"Showing ids, as the titles in {source.name} can't be read: {error}", stacklevel=2
        )
        return {}


def _titles(text: io.TextIOWrapper) -> dict[str, str]:
    sample = files.whole_lines(text, delimited.SAMPLE_CHARACTERS, first_line=1)
    lines = itertools.chain(io.StringIO(sample), text)
    rows = (cells for _, cells in delimited.split_rows(lines, delimited.find_delimiter(sample)))
    first = next(rows, [])
    names = [normalize_name(cell) for cell in first]
    title_column = next((i for i, name in enumerate(names) if name.endswith(("title", "name"))), 1)
    id_column = next((i for i, name in enumerate(names) if name.endswith(("id", "isbn"))), 0)
    if first and first[0].isdigit():  # The file has no header.
        id_column, title_column = 0, 1
    return {
        cells[id_column]: cells[title_column]
        for cells in itertools.chain([first], rows)
        if len(cells) > max(title_column, id_column)
    }
