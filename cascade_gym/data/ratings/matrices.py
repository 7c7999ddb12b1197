"""Check that a supposed users × items matrix holds only ratings, and no ids, counts or times."""

import numpy as np

from _cascade_core.arrays import Floats
from cascade_gym.data.ratings.values import LARGEST_STAR_RATING

EARLIEST_TIME = 1e8  # Numbers this large are assumed to be Unix timestamps. 1e8 is in 1973.
_NOT_RATED_CODES = (99, -99, 999, -999)
_ENOUGH_ROWS = 10  # With fewer rows, ratings can look like ids or counts by chance.
_ROWS_TESTED = 1_000


def refuse_non_rating_matrix(values: Floats) -> None:
    values = values[:_ROWS_TESTED] if values.ndim == 2 else np.empty((0, 0))
    problem = _detect_rating_per_row(values) or find_non_ratings(values)
    if problem:
        reason, advice = problem
        raise ValueError(
            f"The ratings aren't a plain users × items matrix: {reason}. {advice} "
            "To use them as a matrix anyway, pass scipy.sparse.csr_array(ratings)."
        )


def find_non_ratings(values: Floats) -> tuple[str, str] | None:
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
    times = np.flatnonzero((values >= EARLIEST_TIME).all(axis=0)).tolist()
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
