"""Find the columns that hold the user, the item and the rating."""

import math
import re
from collections.abc import Sequence

import numpy as np

from cascade_gym.data.ratings.matrices import find_non_ratings
from cascade_gym.data.ratings.values import LARGEST_STAR_RATING
from cascade_gym.data.tables.cells import is_missing, is_number, is_numeric, is_time
from cascade_gym.data.tables.schema import (
    Choice,
    RoleColumns,
    Sample,
    Schema,
    TableKind,
    UnclearColumns,
    as_argument,
    find_columns,
    one_column_per_role,
)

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


def _choose(sample: Sample, given: RoleColumns | None) -> Choice:
    if given:
        return Choice({role: given[role] for role in RATING_PER_ROW.roles if role in given})
    if sample.names is not None:
        return Choice(_by_name(sample, sample.names))
    offset = sample.n_index_columns
    wanted = [offset + index for index in _without_header(sample.columns[offset:])]
    swapped = ",".join(map(str, [wanted[1], wanted[0], *wanted[2:]]))
    assumed = (
        "It has no header, so that order of the columns was assumed: to change it, give "
        f"columns, as in --set columns={swapped}."
    )
    role_columns = RATING_PER_ROW.assign_in_order([[index] for index in wanted])
    return Choice(role_columns, assumptions=(assumed,))


def _by_name(sample: Sample, names: list[str]) -> RoleColumns:
    found = {role: RATING_PER_ROW.find_columns(names, role) for role in RATING_PER_ROW.roles}
    if not found["item"] or not found["user"]:
        _refuse_wide(sample.columns)
    known = {*found["user"], *found["item"], *find_columns(names, [_NEVER_A_RATING])}
    unknown = [name for index, name in enumerate(names) if index not in known]
    missing = [role for role in ("user", "item") if not found[role]]
    # Unknown names that could all be the missing user or item leave no column for a rating.
    if found["rating"] or len(unknown) <= len(missing):
        return one_column_per_role(found, RATING_PER_ROW, names)
    # A column with an unknown name could be the rating, so don't assume that every row is a like.
    if missing:
        reason = f"no column is clearly the {missing[0]}"
    else:
        reason = f"it isn't clear whether {unknown[0]!r} is the rating"
    suggested: dict[str, Sequence[int | str]] = {
        role: columns[:1] or [role.upper()] for role, columns in found.items()
    }
    argument = as_argument(suggested, names)
    raise UnclearColumns(
        reason,
        f"Give {argument}. Replace each word in capitals with a column's name or position from 0. "
        "Leave out the rating only if every row is a like.",
    )


def _refuse_wide(by_column: list[list[str]]) -> None:
    """Raise an error if the table looks like a users × items matrix after a column of ids."""
    ids, *rest = by_column
    # Skip the first row, which may be a header of item ids.
    cells = [cell for column in rest for cell in column[1:] if not is_missing(cell)]
    is_matrix = len(rest) > 3 and all(map(is_number, cells)) and _are_stars(cells)
    if is_matrix and len(set(ids)) == len(ids):
        raise UnclearColumns(
            "it looks like users × items",
            "In Python, make its first column the index, as frame = pd.read_csv(path, index_col=0) "
            'does, and pass frame.rename_axis(index="user", columns="item").',
        )


def _without_header(by_column: list[list[str]]) -> list[int]:
    """Return the indices of the user, the item and any rating in a table with no header."""
    while by_column and not any(by_column[-1]):
        by_column = by_column[:-1]
    if len(by_column) < 2:
        raise UnclearColumns("fewer than two columns were found")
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
        if problem := find_non_ratings(np.array(numbers).T):
            reason, advice = problem
            raise UnclearColumns(f"it looks like users × items, but {reason}", advice)
    if users and not is_number(users[0]) and not _are_stars([column[0] for column in by_column]):
        _refuse_wide(by_column)  # The first row may be a header of numeric item ids.
    raise UnclearColumns(
        "with no header, it isn't clear which columns are the user, item and rating"
    )


def _are_stars(cells: list[str]) -> bool:
    """Return whether the cells include numbers, and none is too large for a star rating."""
    numbers = [float(cell.replace(",", ".")) for cell in cells if is_number(cell)]
    return max(numbers, default=math.inf) <= LARGEST_STAR_RATING


def _mostly(pattern: str, cells: list[str]) -> bool:
    return sum(re.fullmatch(pattern, cell) is not None for cell in cells) > 0.9 * len(cells)


RATINGS = Schema(
    content="ratings",
    main_kind=RATING_PER_ROW,
    choose=_choose,
    advice='Name the columns as columns=("user", "item", "rating"), by name or by position from 0 '
    "(--set columns=0,1,2); leave out the rating if there is none.",
)
