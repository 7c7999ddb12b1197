"""Turn ratings into the users × items matrix of likes that an environment uses."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.cells import LARGEST_STAR_RATING, rank_by_id

if TYPE_CHECKING:
    from cascade_gym.data.ratings.reading import Ratings

DEFAULT_ITEMS = 256


@dataclass(frozen=True, eq=False)
class Likes:
    """The result of `read_likes`. Pass it as `ratings=` to build many envs from one read.

    Attributes:
        matrix: A sparse boolean users × items matrix. Users and items are sorted by id.
        item_ids: Each kept item's id, as text.
        item_titles: Each kept item's title, or its id where none is known.
        min_rating: The lowest rating that is a like, or `None` if every row is a like.
        total_likes: The number of likes, including those of items that were not kept.
        description: One line that says what was read.
    """

    matrix: Any = field(repr=False)
    item_ids: tuple[str, ...] = field(repr=False)
    item_titles: tuple[str, ...] = field(repr=False)
    min_rating: float | None
    total_likes: int
    description: str

    def digest(self) -> str:
        """Identify the likes and the items' ids, whatever the file's name or format.

        Returns:
            A SHA-256 hash, as hexadecimal text.
        """
        digest = hashlib.sha256(json.dumps([self.matrix.shape, self.item_ids]).encode())
        for part in (self.matrix.indptr, self.matrix.indices):
            digest.update(part.astype("<i8").tobytes())
        return digest.hexdigest()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Likes":
        return self  # It is immutable, and Gymnasium deep-copies env arguments several times.


def read_likes(
    ratings: Any,
    n_items: int | None = None,
    min_rating: float | None = None,
    columns: Sequence[str | int] | None = None,
) -> Likes:
    """Read ratings, and keep the likes of the most rated items (ties go to the lowest id).

    Args:
        ratings: A file, folder or archive, a DataFrame, array or list with one rating per row; or a
            users × items matrix or pivoted DataFrame, in which 0 or NaN means not rated.
        n_items: How many items to keep. The default is 256, or all if there are fewer.
        min_rating: The lowest rating that is a like. The default is 70% of the largest rating,
            but there is no default if ratings exceed 10. With no rating column every row is a like.
        columns: The user, item and (if any) rating columns, by name or by position from 0.

    Returns:
        The likes, which `RatingsCascadeBandit-v0` takes as `ratings=`.

    Raises:
        ValueError: If a row is malformed, it isn't clear which column is which or what a like is,
            no rating is a like, or there are fewer than `n_items` items.
        FileNotFoundError: If the file doesn't exist.
        ImportError: If a Parquet file needs `pyarrow`, or an Excel file `openpyxl`, and it is
            missing.

    Examples:
        >>> import pandas as pd
        >>> from cascade_gym.data import read_likes
        >>> rows = [("ann", "a", 5), ("ann", "b", 2), ("bob", "a", 4), ("bob", "b", 4)]
        >>> likes = read_likes(pd.DataFrame(rows, columns=["user", "item", "rating"]))
        >>> likes.item_ids, likes.min_rating
        (('a', 'b'), 3.5)
        >>> likes.matrix.toarray().tolist()
        [[True, False], [True, True]]
    """
    if ratings is None:
        raise ValueError("No ratings were given: pass ratings=PATH, or --ratings PATH.")
    if n_items is not None:
        n_items = checks.whole_number("n_items", n_items, high=checks.MAX_ITEMS)
    if min_rating is not None:
        min_rating = checks.number("min_rating", min_rating, -checks.MAX_MAGNITUDE)
    if isinstance(ratings, Likes):
        same_items = n_items in (None, len(ratings.item_ids))
        if not same_items or min_rating not in (None, ratings.min_rating) or columns is not None:
            raise ValueError(
                "These likes are already prepared: give n_items, min_rating and columns to "
                "read_likes instead."
            )
        return ratings
    # Imported here because it loads pandas, which other envs don't need.
    from cascade_gym.data.ratings.reading import read_ratings

    return _select(read_ratings(ratings, columns), n_items, min_rating)


def _select(ratings: "Ratings", n_items: int | None, min_rating: float | None) -> Likes:
    """Build the matrix of likes for the `n_items` most rated items."""
    from scipy import sparse

    n_users, n_total = len(ratings.user_ids), len(ratings.item_ids)
    if n_items is None:
        n_items = min(DEFAULT_ITEMS, n_total)
    if n_items > n_total:
        items = counted(n_total, "item")
        raise ValueError(f"n_items={n_items} is more than the {items} in {ratings.name}.")
    threshold = _threshold(ratings, min_rating)
    liked = np.ones(ratings.users.size, bool) if threshold is None else ratings.values >= threshold
    total_likes = int(liked.sum())
    if total_likes == 0:
        raise ValueError(
            f"{ratings.name} has no rating of at least min_rating={threshold:g}: "
            f"the largest is {ratings.values.max():g}."
        )

    id_rank = rank_by_id(ratings.item_ids)
    times_rated = np.bincount(ratings.items, minlength=n_total)
    kept = np.lexsort((id_rank, -times_rated))[:n_items]  # most rated first, ties by id
    # Sort by id. If sorted by popularity, the first items would be a nearly optimal ranking.
    kept = kept[np.argsort(id_rank[kept])]
    column_of = np.full(n_total, -1, dtype=np.int32)  # −1 for an item that isn't kept
    column_of[kept] = np.arange(n_items)
    liked &= (column_of >= 0)[ratings.items]
    rows = rank_by_id(ratings.user_ids)[ratings.users[liked]]
    columns = column_of[ratings.items[liked]]
    shape = (n_users, n_items)
    matrix = sparse.csr_matrix((np.ones(rows.size, bool), (rows, columns)), shape=shape)
    matrix.sort_indices()

    ids = tuple(str(ratings.item_ids[item]) for item in kept)
    rule = "every row" if threshold is None else f"rating >= {threshold:g}"
    description = (
        f"{ratings.source}: {counted(n_users, 'user')}, {counted(n_total, 'item')}, "
        f"{counted(total_likes, 'like')} ({rule}); "
        f"keeping the {counted(n_items, 'most rated item')}"
    )
    description = ". ".join([description, *(text.rstrip(".") for text in ratings.notes)])
    titles = tuple(ratings.titles.get(item_id) or item_id for item_id in ids)
    return Likes(matrix, ids, titles, threshold, total_likes, description)


def _threshold(ratings: "Ratings", min_rating: float | None) -> float | None:
    """Return the lowest rating that counts as a like, or `None` if every row is a like."""
    if not ratings.has_values:
        if min_rating is not None:
            raise ValueError(
                f"min_rating={min_rating:g} needs ratings, but {ratings.name} has none."
            )
        return None
    if min_rating is not None:
        return min_rating
    largest = float(ratings.values.max())
    if not 0 < largest <= LARGEST_STAR_RATING:
        raise ValueError(
            f"{ratings.name} has ratings up to {largest:g}, so it isn't clear what a like is. "
            "Give the lowest rating that counts as a like: min_rating=N (--set min_rating=N)."
        )
    _warn_of_outliers(ratings, largest)
    return largest * 7 / 10


def _warn_of_outliers(ratings: "Ratings", largest: float) -> None:
    """Warn if a few ratings, which may be typos, raise the default threshold for all the others."""
    n_ratings = ratings.values.size
    for top in (1, 5):  # the usual scales that end below `LARGEST_STAR_RATING`
        is_above = ratings.values > top
        n_above = int(is_above.sum())
        if n_ratings > 5 and 0 < n_above <= max(1, n_ratings // 20):
            row = int(is_above.argmax())
            user, item = ratings.user_ids[ratings.users[row]], ratings.item_ids[ratings.items[row]]
            warnings.warn(
                f"{ratings.name}: all but {n_above:,} of the {n_ratings:,} ratings are at most "
                f"{top}, but user {user!r} gave item {item!r} a {ratings.values[row]:g}. The "
                f"largest rating makes a like {largest * 7 / 10:g} or more. If the scale ends at "
                f"{top}, correct the data, or give min_rating={top * 7 / 10:g} "
                f"(--set min_rating={top * 7 / 10:g}).",
                stacklevel=2,
            )
            return
