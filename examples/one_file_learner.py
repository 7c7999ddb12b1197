"""REINFORCE in one file, as a learner that drives the env itself.

Run: python examples/one_file_learner.py [HORIZON]
"""

import sys

import numpy as np

from cascade_gym.experiments import compare


class Reinforce:
    def __init__(self, n_items, n_slots, seed, learning_rate=0.05):
        self.n_slots, self.learning_rate = n_slots, learning_rate
        self.scores, self.rng = np.zeros(n_items), np.random.default_rng(seed)

    def learn(self, env):
        env.reset()
        baseline = 0.0
        while True:  # The env stops us after the last list.
            # Sorting after Gumbel noise fills each slot by a softmax over the items left.
            noisy = self.scores + self.rng.gumbel(size=self.scores.size)
            ranking = np.argsort(-noisy)[: self.n_slots]
            _, reward, *_ = env.step(ranking)
            self.scores += self.learning_rate * (reward - baseline) * self.gradient(ranking)
            baseline += 0.01 * (reward - baseline)

    def gradient(self, ranking):
        """Return the gradient of the list's log-probability."""
        gradient, left = np.zeros(self.scores.size), np.exp(self.scores - self.scores.max())
        for item in ranking:
            gradient -= left / left.sum()
            gradient[item] += 1
            left[item] = 0
        return gradient


if __name__ == "__main__":
    horizon = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    print(compare([Reinforce, "CTS", "Random"], horizon=horizon, runs=5))
