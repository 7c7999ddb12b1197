"""Decide whether an array or a DataFrame has one rating per row or is a users × items matrix."""

from typing import Any

import numpy as np
import pandas as pd

from _cascade_core import checks
from cascade_gym.data.ratings.columns import RATING_PER_ROW
from cascade_gym.data.ratings.matrices import EARLIEST_TIME, refuse_non_rating_matrix
from cascade_gym.data.ratings.values import LARGEST_STAR_RATING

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


def _all_numbers(frame: Any) -> bool:
    return all(map(pd.api.types.is_numeric_dtype, frame.dtypes))


def _holds_rows(array: Any) -> bool:
    """Return whether a numeric array has one rating per row. Raise an error if that is unclear."""
    width = array.shape[1]
    ids = np.asarray(array[:, :2], dtype=np.float64)
    if len(array) < 2 or not 2 <= width <= 4:
        return False
    if not (np.isfinite(ids) & (ids >= 0) & (ids == np.round(ids))).all():
        return False
    if width == 4:  # user, item, rating and timestamp
        return bool(array[:, 3].min() >= EARLIEST_TIME and array[:, 2].max() < EARLIEST_TIME)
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
    if frame.empty or frame.index.nlevels > 1 or not _all_numbers(frame):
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
