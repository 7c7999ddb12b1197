"""Diverse lists: an item attracts only through the topics that the items above it leave open.

After Hiranandani et al. (2019). Run: python examples/papers/diverse_lists.py [HORIZON RUNS]
"""

import sys

import gymnasium as gym
import numpy as np

from cascade_agents import Feedback, compiled
from cascade_gym.experiments import compare

THETA = np.array([0.6, 0.4, 0.0])  # the users' interest in each topic
COVERAGE = np.array([[0.5, 0, 0]] * 2 + [[0, 0.5, 0]] + [[0, 0, 1]] * 50)  # items × topics


def gains(features, ranking):
    """Return how much of each topic the item in each slot adds to those above it."""
    result, uncovered = features[ranking], np.ones(features.shape[1])
    for slot in range(ranking.size):
        result[slot] *= uncovered
        uncovered *= 1 - features[ranking[slot]]
    return result


def greedy_list(features, n_slots, mean, inverse):
    """Fill each slot with the item whose gain g has the highest g·mean + √(gᵀ·inverse·g)."""
    ranking, uncovered = np.zeros(n_slots, np.int64), np.ones(mean.size)
    for slot in range(n_slots):
        gain = features * uncovered
        bound = gain @ mean + np.sqrt((gain @ inverse * gain) @ np.ones(mean.size))
        bound[ranking[:slot]] = -np.inf
        ranking[slot] = np.argmax(bound)
        uncovered *= 1 - features[ranking[slot]]
    return ranking


@compiled
class BoredByRepeats:
    def clicks(self, ranking, attraction, rng, features):
        attracted = rng.random(ranking.size) < gains(features, ranking) @ THETA * (ranking >= 0)
        return attracted & (np.cumsum(attracted) == 1)

    def expected_reward(self, ranking, attraction, features):
        return 1 - np.prod(1 - gains(features, ranking) @ THETA * (ranking >= 0))

    def best_ranking(self, weights, n_slots, features):
        return greedy_list(features, n_slots, THETA, np.zeros((3, 3)))


@compiled
class CascadeLSB:
    """CascadeLinUCB on the gains."""

    def __init__(self, n_features, n_slots):
        self.n_slots, self.inverse, self.b = n_slots, np.eye(n_features), np.zeros(n_features)

    def act(self, features):
        return greedy_list(features, self.n_slots, self.inverse @ self.b, self.inverse)

    def update(self, ranking, observation, features):
        for gain, code in zip(gains(features, ranking), observation):  # noqa: B905
            if code != Feedback.UNSEEN:
                u = self.inverse @ gain
                self.inverse -= np.outer(u, u / (1 + gain @ u))
                self.b += code * gain


def topics(instance_seed, horizon):
    shuffled = np.random.default_rng(instance_seed).permutation(COVERAGE)
    problem = {"features": shuffled, "beta": THETA, "click_model": BoredByRepeats}
    return gym.make("LinearCascadeBandit-v0", n_slots=2, horizon=horizon, **problem)


def main(horizon=20_000, runs=10):
    results = compare([CascadeLSB, "CascadeLinUCB"], topics, horizon=horizon, runs=runs)
    print(results.latex("diverse_lists.tex"))
    results.plot("diverse_lists.png", title="53 items on three topics, K = 2")
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
