"""A user's code of the third release. Any edit changes its fingerprint."""

import gymnasium as gym
import numpy as np

from cascade_agents import compiled, top_k
from cascade_gym.data import read_likes
from cascade_gym.theory import cts_shape
from cascade_gym.wrappers import ClickCounts


@compiled
class Sampler:
    def __init__(self, n_items, n_slots, seed=None):
        self.n_slots, self.rng = n_slots, np.random.default_rng(seed)
        self.clicks, self.misses = np.ones(n_items), np.ones(n_items)

    def draw(self):
        return self.rng.beta(self.clicks, self.misses)

    def act(self):
        return top_k(self.draw(), self.n_slots)

    def update(self, ranking, observation):
        self.clicks[ranking] += observation == 1
        self.misses[ranking] += observation == 0


class NamesOurs(Sampler):
    """Its fingerprint has those of a function and a class of `cascade_gym`."""

    def __init__(self, n_items, n_slots, seed=None):
        super().__init__(n_items, n_slots, seed)
        self.misses += len(cts_shape.__name__ + ClickCounts.__name__)


@compiled
class Impatient:
    def clicks(self, ranking, attraction, rng):
        return rng.random(len(ranking)) < attraction / np.arange(1, len(ranking) + 1)

    def expected_reward(self, ranking, attraction):
        return (attraction / np.arange(1, len(ranking) + 1)).sum()

    def best_ranking(self, weights, n_slots):
        return np.argsort(-weights, kind="stable")[:n_slots]


def likes_env(horizon):
    ratings = 5 * (np.random.default_rng(0).random((60, 9)) < np.linspace(0.05, 0.5, 9))
    arguments = {"ratings": read_likes(ratings), "n_slots": 2, "n_features": 3, "horizon": horizon}
    return gym.make("cascade_gym:RatingsCascadeBandit-v0", **arguments)
