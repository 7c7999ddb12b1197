"""Logistic cascades with prices: new items in every round, and a click earns the item's price.

After Li et al. (2016) and Choi et al. (2023). Run: python examples/papers/prices.py [HORIZON RUNS]
"""

import sys
from functools import partial

import numpy as np

from cascade_agents import Feedback, best_list, compiled, top_k
from cascade_gym.experiments import compare


def prices(features):
    return 1 + 2.5 * features[:, 1]  # from about 0.1 to 1.9


def most_revenue(attraction, features, n_slots):
    return best_list(attraction, np.append(prices(features), 0.0), n_slots)[0]


@compiled
class Shoppers:
    def clicks(self, ranking, attraction, rng):
        attracted = rng.random(ranking.size) < attraction
        return attracted & (np.cumsum(attracted) == 1)

    def reward(self, ranking, clicks, features):
        return np.sum(prices(features)[ranking] * clicks)

    def expected_reward(self, ranking, attraction, features):
        reached = np.cumprod(np.append(1.0, 1 - attraction[:-1]))
        return np.sum(reached * attraction * prices(features)[ranking])

    def best_ranking(self, weights, n_slots, features):
        return most_revenue(weights, features, n_slots)


@compiled
class OnlineNewton:
    """Take a Newton step for each examined item, and plan with optimistic weights.

    The prior on the coefficients is normal with this `scale`. With `logistic=False`, the steps give
    ridge regression, with the noise variance of a fair coin.
    """

    def __init__(self, n_features, n_slots, logistic=True, uses_prices=True, scale=10.0):
        self.n_slots, self.logistic, self.uses_prices = n_slots, logistic, uses_prices
        self.theta, self.inverse = np.zeros(n_features), scale**2 * np.eye(n_features)

    def link(self, z):
        return 1 / (1 + np.exp(-z)) if self.logistic else z

    def act(self, features):
        width = np.sqrt((features @ self.inverse * features) @ np.ones(self.theta.size))
        optimistic = self.link(features @ self.theta + width)
        if not self.uses_prices:
            return top_k(optimistic, self.n_slots)
        return most_revenue(np.clip(optimistic, 0.0, 1.0), features, self.n_slots)

    def update(self, ranking, observation, features):
        for slot in np.flatnonzero(observation != Feedback.UNSEEN):
            x = features[ranking[slot]]
            mean = self.link(x @ self.theta)
            curvature, slope = (mean * (1 - mean), 1.0) if self.logistic else (4.0, 4.0)
            u = self.inverse @ x
            self.inverse -= np.outer(u, u * curvature / (1 + curvature * (x @ u)))
            self.theta += slope * (observation[slot] - mean) * (self.inverse @ x)


def main(horizon=20_000, runs=10):
    agents = {
        "logistic": OnlineNewton,
        "linear": partial(OnlineNewton, logistic=False),
        "logistic, ignoring prices": partial(OnlineNewton, uses_prices=False),
    }
    problem = {"link": "logistic", "click_model": Shoppers}
    results = compare(agents, "ContextualCascadeBandit-v0", problem, horizon, runs)
    print(results.latex("prices.tex"))
    results.plot("prices.png", scale="log", title="Revenue lost to each round's best list")
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
