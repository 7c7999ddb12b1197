"""Your own click model, in plain Python. Run: python examples/custom_users.py [ROUNDS]

Or: cascade-gym compare --set click_model=examples/custom_users.py::ImpatientUsers
"""

import sys

import numpy as np

from cascade_gym.experiments import compare


class ImpatientUsers:
    """Cascade users who read on after a miss only with probability `patience`.

    `attraction` holds the weight of the item in each slot, and `ranking` the items themselves.
    """

    def __init__(self, patience=0.7):
        self.patience = patience

    def clicks(self, ranking, attraction, rng):
        """Play one user: return a 0 or 1 for each slot."""
        clicks = np.zeros(len(ranking), dtype=int)
        for slot, chance in enumerate(attraction):
            if rng.random() < chance:
                clicks[slot] = 1
                break
            if rng.random() >= self.patience:
                break
        return clicks

    def expected_reward(self, ranking, attraction):
        """Return the mean number of clicks."""
        reaches = np.cumprod([1, *((1 - attraction[:-1]) * self.patience)])
        return float(reaches @ attraction)

    def best_ranking(self, weights, n_slots):
        """Return the list that regret is measured against."""
        return np.argsort(-weights)[:n_slots]


if __name__ == "__main__":
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    problem = {"n_slots": 3, "click_model": ImpatientUsers(patience=0.6)}
    print(compare(["CTS", "CascadeUCB1", "TopRank"], env_kwargs=problem, horizon=rounds, runs=4))
