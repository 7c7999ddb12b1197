"""The env that replays a ratings data set."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cascade_gym.data import read_likes
from scenes import assert_rate, make

ID = "RatingsCascadeBandit-v0"
# A row per user, in which 4 or 5 stars is a like. Everyone who likes item 1 also likes item 0, so
# the best pair is not the two most liked items.
STARS = np.array([[5, 5, 0], [5, 4, 0], [4, 5, 1], [5, 0, 0], [0, 2, 5], [1, 0, 0]])


def test_users_click_the_first_item_they_like_and_those_who_like_none_count():
    env = make(ID, ratings=STARS, n_slots=2, train_fraction=0).unwrapped
    assert env.weights * 6 == pytest.approx([4, 3, 1])
    assert (env.optimal_ranking.tolist(), env.optimal_reward) == ([0, 2], 5 / 6)
    assert (env.expected_reward([1, 0]), env.features) == (4 / 6, None)
    env.reset(seed=0)
    slots = [env.step([1, 0])[4]["click_slot"] for _ in range(9_000)]
    for slot, probability in {0: 3 / 6, 1: 1 / 6, -1: 2 / 6}.items():  # −1 means no click.
        assert_rate(slots.count(slot), len(slots), probability)


def test_features_and_clicks_come_from_different_users():
    # Each item has one fan, who is either among the training users or among those who click.
    env = make(ID, ratings=np.eye(10), n_features=10).unwrapped
    has_features, is_liked = env.features.any(axis=1), env.weights > 0
    assert has_features.sum() == 5
    assert (has_features != is_liked).all()


def test_the_most_rated_items_are_kept_with_ties_by_id():
    rows = [(1, "10", 5), (1, "9", 5), (1, "007", 1), (2, "007", 1), (1, "a", 5)]
    frame = pd.DataFrame(rows, columns=["user", "item", "rating"])
    assert read_likes(frame, n_items=2).item_ids == ("007", "9")
    assert read_likes(frame[::-1], n_items=3).item_ids == ("007", "9", "10")


@pytest.mark.parametrize(("largest", "threshold"), [(5, 3.5), (10, 7), (1, 0.7)])
def test_the_default_like_is_seventy_percent_of_the_largest(largest, threshold):
    likes = read_likes([[largest, threshold, threshold - 0.01]])
    assert likes.matrix.toarray().tolist() == [[True, True, False]]


def test_dense_and_sparse_matrices_and_frames_give_one_problem():
    users, items = STARS.nonzero()
    frame = pd.DataFrame({"user": users, "item": items, "rating": STARS[users, items]})
    sources = [sparse.csc_array(STARS), np.where(STARS, STARS, np.nan), STARS.tolist(), frame]
    for source in sources:
        assert (read_likes(source).matrix.toarray() == (STARS >= 4)).all()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"ratings": None}, "No ratings were given"),
        ({"ratings": STARS * 100}, "min_rating"),
        ({"ratings": STARS, "min_rating": 6}, "the largest is 5"),
        ({"ratings": STARS, "n_items": 4}, "more than the 3 items"),
        ({"ratings": STARS, "train_fraction": 1}, "leaves none"),
        ({"ratings": [1, 2]}, "users × items matrix"),
        ({"ratings": [[np.inf]]}, "finite"),
        ({"ratings": read_likes(STARS), "n_items": 2}, "already prepared"),
    ],
)
def test_bad_ratings(kwargs, message):
    with pytest.raises(ValueError, match=message):
        make(ID, n_slots=1, **kwargs)


@pytest.mark.parametrize(
    ("file", "min_rating", "likes", "greedy_ids", "greedy_reward", "most_liked_reward"),
    [
        (
            "movietweetings-100k/ratings.dat",
            7,
            72_771,
            "1300854 0770828 1853728 1408101",
            0.222484,
            0.216443,
        ),
        ("ml-latest-small/ratings.csv", 4, 48_580, "318 260 356 296", 0.760656, 0.714754),
    ],
)
def test_real_ratings_match_a_separate_calculation(
    real_data, file, min_rating, likes, greedy_ids, greedy_reward, most_liked_reward
):
    assert read_likes(real_data / file, min_rating=min_rating).total_likes == likes
    env = make(ID, ratings=real_data / file, min_rating=min_rating, train_fraction=0).unwrapped
    assert [env.item_ids[item] for item in env.optimal_ranking] == greedy_ids.split()
    assert env.optimal_reward == pytest.approx(greedy_reward, abs=1e-6)
    most_liked = np.argsort(env.weights)[-4:]
    assert env.expected_reward(most_liked) == pytest.approx(most_liked_reward, abs=1e-6)
