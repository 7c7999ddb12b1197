"""An env of your own: an attacker hides the first clicks on the best items.

Run: python examples/corrupted_clicks.py [HORIZON]
"""

import sys

import gymnasium as gym
import numpy as np

from cascade_gym import Feedback
from cascade_gym.experiments import compare


class HideClicks(gym.Wrapper):
    """Report no click in place of one on a best item, until the budget is spent."""

    def __init__(self, env, budget):
        super().__init__(env)
        self.budget = self.left = budget

    def reset(self, *, seed=None, options=None):
        self.left = self.budget
        return super().reset(seed=seed, options=options)

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        clicked = np.asarray(action)[observation == Feedback.CLICK]
        if self.left > 0 and np.isin(clicked, self.unwrapped.optimal_ranking).any():
            self.left -= 1
            observation, reward = np.zeros_like(observation), 0.0
        return observation, reward, terminated, truncated, info


def corrupted(instance_seed, horizon, budget=50):
    env = gym.make("cascade_gym:CascadeBandit-v0", instance_seed=instance_seed, horizon=horizon)
    return HideClicks(env, budget)


if __name__ == "__main__":
    horizon = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    for budget in (0, 50):
        print(f"With {budget} clicks hidden:")
        print(compare(["CTS", "CascadeUCB1"], corrupted, {"budget": budget}, horizon, runs=5))
