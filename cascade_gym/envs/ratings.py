"""A cascade bandit whose users come from a ratings file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.click_models.ratings import RatingsModel
from cascade_gym.data import Likes, read_likes, svd_features
from cascade_gym.envs.base import ClickEnv, Instance


class RatingsCascadeBanditEnv(ClickEnv):
    """A cascading bandit that replays the real users of a ratings data set.

    See `ClickEnv` for the spaces and the episode end.

    ## Description

    The ratings are turned into likes, and `instance_seed` splits the users at random into two
    groups. The training group is used only to compute the item features. Each round draws one user
    from the test group, who clicks the first item in the list that they like. Users who like none
    of the items are drawn too.

    The items are numbered in the order of their ids.

    ## Rewards

    The reward is 1.0 for a click. A list's expected reward is the exact share of the test group who
    would click on it.

    The best list is too hard to find exactly, so regret is measured against a greedy list. Each of
    its slots takes the item liked by the most users who like none of the items above it. A round's
    regret can therefore be slightly negative.

    Args:
        ratings: A [file, DataFrame or users × items matrix](../ratings.md), or the result of
            `read_likes`.
        n_items: How many of the most rated items to keep, L. Ties are broken by id. The default is
            256, or all the items if there are fewer.
        n_slots: The length of a list, K.
        min_rating: The lowest rating that [counts as a like](../ratings.md#what-is-a-like). The
            default is 70% of the largest rating.
        n_features: The number of features, d.
        train_fraction: The share of users in the training group. With 0, the env has no features.
        columns: The [user, item and rating columns](../ratings.md#columns), by name or by position
            from 0. By default they are recognised by their names.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Attributes:
        item_ids: Each item's id, as text, exactly as it appears in the file.
        item_titles: Each item's title, or its id if no title is known.

    Raises:
        ValueError: If an argument is outside its range, the ratings can't be read, or
            `train_fraction` leaves the test group empty.
        FileNotFoundError: If the file doesn't exist.
    """

    def __init__(
        self,
        ratings: Any = None,
        n_items: int | None = None,
        n_slots: int = 4,
        min_rating: float | None = None,
        n_features: int = 20,
        train_fraction: float = 0.5,
        *,
        columns: Sequence[str | int] | None = None,
        **common: Any,
    ) -> None:
        fraction = checks.number("train_fraction", train_fraction, 0, 1)
        self._likes: Likes = read_likes(ratings, n_items, min_rating, columns)
        n_users, n_kept = self._likes.matrix.shape
        self.item_ids, self.item_titles = self._likes.item_ids, self._likes.item_titles
        self.n_features = checks.n_features(n_features, n_kept)
        self._n_train = int(fraction * n_users)
        if fraction > 0:  # Features need at least one training user.
            self._n_train = max(self._n_train, 1)
        if self._n_train >= n_users:
            raise ValueError(
                f"train_fraction={fraction:g} uses all {n_users:,} users to compute the features, "
                "and leaves none to show lists to. Lower train_fraction."
            )
        super().__init__(n_kept, n_slots, **common)

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        likes = self._likes.matrix
        n_users = likes.shape[0]
        in_training = rng.permutation(n_users) < self._n_train  # true for `_n_train` random users
        click_model = RatingsModel(likes[np.flatnonzero(~in_training)], self.n_slots)
        if not in_training.any():
            return Instance(click_model)
        history = likes[np.flatnonzero(in_training)]
        return Instance(click_model, svd_features(history, self.n_features, self.n_slots))

    def _item_name(self, item: int) -> str:
        title = self.item_titles[item]
        if title == self.item_ids[item]:
            return f"item {item}: id {title}"
        return f"item {item}: {title}"
