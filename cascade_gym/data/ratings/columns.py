"""Find the user, the item and the rating: in a table's columns, or in a users × items matrix."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from _cascade_core import checks
from _cascade_core.arrays import Floats
from cascade_gym.data.cells import LARGEST_STAR_RATING, is_missing, is_number, is_numeric, is_time
from cascade_gym.data.schema import Schema, TableKind, find_columns
from cascade_gym.data.tables import Table

ITEMS = "item|movie|film|book|artist|product|track|song|game|anime|business|article|joke"
# For each role of a column, patterns for its name, which are tried in order.
_NAME_PATTERNS = {
    "user": (
        r"(user|customer|reviewer|member|visitor)(id|idx|no)|uid",
        "user|customer|reviewer|username",
    ),
    "item": (
        rf"({ITEMS})(id|idx|no)|iid|isbn",
        "parentasin",  # preferred to Amazon's "asin", which is one size or colour of a product
        "asin",
        ITEMS,
        rf"({ITEMS})?(title|name)",
    ),
    "rating": (
        rf"({ITEMS}|user)?(ratings?|score)|stars?|overall|weight|plays|(play|listen)?counts?|value",
    ),
}
# Amazon's item and user ids. Its 2018 files put the item first, and its other files the user.
_ASIN = r"B[0-9A-Z]{9}|\d{9}[\dX]"
_AMAZON_USER = r"A[0-9A-Z]{8,}(_\d+)*"
_ROW_NUMBER = r"^$|unnamed\d+|index|id|x"  # names that pandas and R give to row numbers
_NEVER_A_RATING = rf"{_ROW_NUMBER}|.*(time|timestamp|date|title|name)|ts|genres?|tags?|year"
# An unused column may be the rating if its name is like "my_score", but not like "avg_score".
RATING_WORDS = "ratings?|rated|score|stars?|overall|liked|recommended"
SUMMARY_WORDS = "avg|average|mean|total|count|num|number|n|id|time|timestamp|date|at"


RATING_PER_ROW = TableKind(_NAME_PATTERNS, optional=("rating",))
RATINGS = Schema(
    content="ratings",
    main_kind=RATING_PER_ROW,
    advice='Name the columns as columns=("user", "item", "rating"), by name or by position from 0 '
    "(--set columns=0,1,2); leave out the rating if there is none.",
)


def choose_columns(table: Table) -> None:
    """Assign the roles "user", "item" and, if there is one, "rating"."""
    if table.names is not None:
        _by_name(table, table.names)
        return
    wanted = [table.n_index_columns + index for index in _without_header(table)]
    table.roles = RATING_PER_ROW.assign_in_order([[index] for index in wanted])
    swapped = ",".join(map(str, [wanted[1], wanted[0], *wanted[2:]]))
    table.notes.append(
        "It has no header, so that order of the columns was assumed: to change it, give "
        f"columns, as in --set columns={swapped}."
    )


def _by_name(table: Table, names: list[str]) -> None:
    found = RATING_PER_ROW.candidates(names)
    missing = [role for role in ("user", "item") if not found[role]]
    if missing:
        _refuse_wide(table, table.sample)
    known = {*found["user"], *found["item"], *find_columns(names, [_NEVER_A_RATING])}
    # A column with an unknown name could be the rating, so don't assume that every row is a like.
    # That doesn't apply if the unknown names could all be the missing user or item.
    if len(names) - len(known) > len(missing):
        advice = "Leave out the rating only if every row is a like."
        table.choose(found, RATING_PER_ROW.roles, advice)
    else:
        table.choose(found, RATING_PER_ROW.required)


def _refuse_wide(table: Table, by_column: list[list[str]]) -> None:
    """Raise an error if the table looks like a users × items matrix after a column of ids."""
    ids, *rest = by_column
    # Skip the first row, which may be a header of item ids.
    cells = [cell for column in rest for cell in column[1:] if not is_missing(cell)]
    is_matrix = len(rest) > 3 and all(map(is_number, cells)) and _are_stars(cells)
    if is_matrix and len(set(ids)) == len(ids):
        raise table.unclear(
            "it looks like users × items",
            "In Python, make its first column the index, as frame = pd.read_csv(path, index_col=0) "
            'does, and pass frame.rename_axis(index="user", columns="item").',
        )


def _without_header(table: Table) -> list[int]:
    """Return the indices of the user, the item and any rating in a table with no header."""
    by_column = table.sample[table.n_index_columns :]
    while by_column and not any(by_column[-1]):
        # Drop the last column if it is empty. The rating may just be blank in the first rows.
        by_column.pop()
        if len(by_column) == 2:
            rated = table.filled_sample(table.n_index_columns + 2)[table.n_index_columns :]
            if rated[0]:
                by_column = rated[:3]
    if len(by_column) < 2:
        raise table.unclear("fewer than two columns were found")
    users, items, *rest = by_column
    # The Last.fm 360K data set has a hashed user, an artist's UUID or a blank, its name, and plays.
    hashed = all(re.fullmatch("[0-9a-f]{40}", user) for user in users)
    if hashed and len(rest) == 2 and all(not item or "-" in item for item in items):
        return [0, 2, 3]
    has_fractional_ids = any(is_number(cell) and re.search("[.,]", cell) for cell in users + items)
    has_rating = bool(rest) and is_numeric(rest[0]) and not is_time(rest[0])
    # A fourth column could be the rating, if the first is a row index. Rule that out: either the
    # extra columns are times, or only the third looks like stars and the first has repeats.
    only_third_is_stars = len(rest) == 2 and _are_stars(rest[0]) and not _are_stars(rest[1])
    is_clear = all(map(is_time, rest[1:])) or (only_third_is_stars and len(set(users)) < len(users))
    if not has_fractional_ids and (not rest or (has_rating and is_clear)):
        item_is_first = _mostly(_ASIN, users) and _mostly(_AMAZON_USER, items)
        ids = [1, 0] if item_is_first else [0, 1]
        return [*ids, 2] if has_rating else ids
    if all(is_number(cell) for column in by_column for cell in column):
        numbers = [[float(cell.replace(",", ".")) for cell in column] for column in by_column]
        if problem := _find_non_ratings(np.array(numbers).T):
            reason, advice = problem
            raise table.unclear(f"it looks like users × items, but {reason}", advice)
    if users and not is_number(users[0]) and not _are_stars([column[0] for column in by_column]):
        _refuse_wide(table, by_column)  # The first row may be a header of numeric item ids.
    raise table.unclear(
        "with no header, it isn't clear which columns are the user, item and rating"
    )


def _are_stars(cells: list[str]) -> bool:
    """Return whether the cells include numbers, and none is too large for a star rating."""
    numbers = [float(cell.replace(",", ".")) for cell in cells if is_number(cell)]
    return max(numbers, default=math.inf) <= LARGEST_STAR_RATING


def _mostly(pattern: str, cells: list[str]) -> bool:
    return sum(re.fullmatch(pattern, cell) is not None for cell in cells) > 0.9 * len(cells)


MATRIX_ADVICE = (
    'If it is users × items, say so with frame.rename_axis(index="user", columns="item").'
)


def array_as_rows(source: Any, *, has_columns: bool) -> Any:
    """Return an array or a list as a DataFrame with one rating per row, or `None` for a matrix.

    `has_columns` is true if the user named the columns, which implies one rating per row.
    """
    if hasattr(source, "tocsr"):  # a sparse matrix
        return None
    try:
        array = np.asarray(source)
    except ValueError:
        return None
    if array.size == 0:
        return None
    if array.dtype.kind in "biuf":  # booleans or numbers
        is_rows = array.ndim == 2 and (has_columns or _holds_rows(array))
    else:
        has_records = bool(array.dtype.names) or isinstance(array.flat[0], dict)
        is_rows = array.ndim == 2 or has_records
    if not is_rows or array.ndim == 0:
        return None
    # Use the original list if there is one, because an array forces all columns to one type.
    return pd.DataFrame(list(source) if isinstance(source, list | tuple) else array).infer_objects()


def _holds_rows(array: Any) -> bool:
    """Return whether a numeric array has one rating per row. Raise an error if that is unclear."""
    width = array.shape[1]
    ids = np.asarray(array[:, :2], dtype=np.float64)
    if len(array) < 2 or not 2 <= width <= 4:
        return False
    if not (np.isfinite(ids) & (ids >= 0) & (ids == np.round(ids))).all():
        return False
    if width == 4:  # user, item, rating and timestamp
        return bool(array[:, 3].min() >= _EARLIEST_TIME and array[:, 2].max() < _EARLIEST_TIME)
    large_ids = ids.max() > LARGEST_STAR_RATING
    if large_ids and width == 3 and not (array[:, 2] > LARGEST_STAR_RATING).any():
        return True
    # Signs of a matrix: the supposed (user, item) pairs repeat, or zeros appear among star ratings.
    repeats_pairs = len(np.unique(ids, axis=0)) < 0.8 * len(ids)
    has_unrated = width == 3 and not array[:, 2].all() and array[:, 2].max() > 1
    if (width == 2 and not large_ids) or ids.max() <= 1 or repeats_pairs or has_unrated:
        return False
    raise ValueError(
        f"ratings={checks.brief(array)} could have one rating per row, or be a users × {width} "
        f"matrix. For rows, give columns={tuple(range(width))}. For a matrix, pass "
        "scipy.sparse.csr_array(ratings)."
    )


def unpivoted(frame: Any) -> Any:
    """Convert a users × items DataFrame to one rating per row. Return any other frame unchanged."""
    all_numbers = all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    if frame.empty or frame.index.nlevels > 1 or not all_numbers:
        return frame
    labels = frame.columns
    if labels.nlevels == 2 and labels.get_level_values(0).nunique() == 1:  # ("rating", item)
        labels = labels.droplevel(0)
    if any(RATING_PER_ROW.find_columns(list(map(str, labels)), role) for role in ("user", "item")):
        return frame
    values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    # `DataFrame.pivot` names the columns' axis. Without that, require many columns of star ratings.
    only_stars = len(labels) > 4 and not (np.abs(values) > LARGEST_STAR_RATING).any()
    if labels.name is None and not only_stars:
        return frame
    refuse_non_rating_matrix(values)
    # If the frame has NaNs, they mark the unrated items and 0 is a rating. Otherwise 0 is unrated.
    unrated = np.isnan(values)
    rows, columns = np.nonzero(~unrated if unrated.any() else values)
    ids = [frame.index[rows], labels[columns]]
    rows_are_items = RATING_PER_ROW.find_columns([str(frame.index.name)], "item")
    columns_are_users = RATING_PER_ROW.find_columns([str(labels.name)], "user")
    if rows_are_items or columns_are_users:
        ids.reverse()
    return pd.DataFrame({"user": ids[0], "item": ids[1], "rating": values[rows, columns]})


_EARLIEST_TIME = 1e8  # Numbers this large are assumed to be Unix timestamps. 1e8 is in 1973.
_NOT_RATED_CODES = (99, -99, 999, -999)
_ENOUGH_ROWS = 10  # With fewer rows, ratings can look like ids or counts by chance.


def refuse_non_rating_matrix(values: Floats) -> None:
    problem = _detect_rating_per_row(values) or _find_non_ratings(values)
    if problem:
        reason, advice = problem
        raise ValueError(
            f"The ratings aren't a plain users × items matrix: {reason}. {advice} "
            "To use them as a matrix anyway, pass scipy.sparse.csr_array(ratings)."
        )


def _find_non_ratings(values: Floats) -> tuple[str, str] | None:
    """Detect a first column of counts or ids, or a code such as 99 for "not rated".

    Return a description of the problem and advice on fixing it, or `None` if there is no problem.
    """
    if len(values) < 2 or values.shape[1] < 3:
        return None
    first, rest = values[:, 0], values[:, 1:]
    large = np.unique(rest[np.abs(rest) > LARGEST_STAR_RATING])
    code = int(large[0]) if large.size == 1 and large[0] in _NOT_RATED_CODES else None
    rated = ~np.isnan(rest) & (rest != (0 if code is None else code))
    first_is_count = np.mean(first == rated.sum(axis=1)) >= 0.9
    problems = []
    # A few rows or values could match their counts by chance, unless a code confirms the layout.
    is_convincing = code is not None or (len(first) >= _ENOUGH_ROWS and np.unique(first).size > 2)
    rest_are_stars = code is not None or not large.size
    if first_is_count and is_convincing:
        problems.append("its first column is a count of each row's ratings")
    elif rest_are_stars and _are_ids(first) and np.unique(first).size == first.size:
        problems.append("its first column holds ids")
    expression = "table[:, 1:]" if problems else "table"
    if code:
        problems.append(f'{code} stands for "not rated"')
        expression = f"np.where({expression} == {code}, np.nan, {expression})"
    if not problems:
        return None
    advice = f"Load it into a NumPy array named `table`, and pass {expression}."
    return " and ".join(problems), advice


def _detect_rating_per_row(values: Floats) -> tuple[str, str] | None:
    """Return a reason and advice if the array seems to have one rating per row, or else `None`."""
    if len(values) < 2 or values.shape[1] < 3:
        return None
    # These are lists of column indices. Times aside, the user and the item would come first.
    times = np.flatnonzero((values >= _EARLIEST_TIME).all(axis=0)).tolist()
    others = [index for index in range(values.shape[1]) if index not in times]
    ids, after_ids = others[:2], others[2:]
    stars = [
        index for index in after_ids if not (np.abs(values[:, index]) > LARGEST_STAR_RATING).any()
    ]
    mostly_stars = bool(after_ids) and len(stars) >= len(after_ids) / 2
    if times and len(ids) == 2:
        evidence = f"column {times[0]} holds times"
    elif mostly_stars and _are_ids(values[:, 0]) and _are_ids(values[:, 1]):
        evidence = "its first two columns hold ids"
    else:
        return None
    rating_candidates = stars or after_ids
    columns = (*ids, *rating_candidates[:1])
    return (
        f"{evidence}, so it seems to have one rating per row",
        f"Give the positions of the user, the item and the rating, as in columns={columns}.",
    )


def _are_ids(column: Floats) -> bool:
    is_whole = len(column) >= _ENOUGH_ROWS and bool((column == np.round(column)).all())
    return is_whole and bool(np.median(column) > LARGEST_STAR_RATING)
