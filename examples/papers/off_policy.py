"""Off-policy evaluation: estimate one policy's reward from another's log, and learn from a log.

After McInerney et al. (2020) and Kiyohara et al. (2022).
Run: python examples/papers/off_policy.py [HORIZON RUNS]
"""

import itertools
import sys
from functools import partial

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from cascade_agents import CTS, Feedback, top_k
from cascade_gym.experiments import compare, run

# Each policy fills a slot with one of the remaining items, in proportion to these scores.
LOGGING, TARGET = np.linspace(2, 1, 8), np.linspace(1, 3, 8) ** 2
LISTS = np.array(list(itertools.permutations(range(8), 3)))


def prefix_chances(scores, lists):
    """Return the probability of each list's first item, of its first two, and so on."""
    shown = scores[lists]
    return np.cumprod(shown / (scores.sum() - np.cumsum(shown, axis=1) + shown), axis=1)


def slot_chances(scores, lists):
    """Return the probability that each item of each list is in its slot, whatever is above it."""
    chances = prefix_chances(scores, LISTS)[:, -1]
    return np.transpose([np.bincount(LISTS[:, k], chances)[lists[:, k]] for k in range(3)])


class Logger:
    def __init__(self, seed, estimator="RIPS"):
        self.rng, self.estimator = np.random.default_rng(seed), estimator
        self.lists, self.clicks = [], []

    def act(self):
        return top_k(np.log(LOGGING) + self.rng.gumbel(size=8), 3)

    def update(self, ranking, observation):
        self.lists.append(ranking)
        self.clicks.append(observation == Feedback.CLICK)

    def estimate(self):
        chances = slot_chances if self.estimator == "IIPS" else prefix_chances
        lists = np.array(self.lists)
        ratios = chances(TARGET, lists) / chances(LOGGING, lists)
        if self.estimator == "IPS":
            ratios = ratios[:, -1:]  # Every slot gets the ratio of the whole list.
        return (ratios * self.clicks).sum(axis=1).mean()


def error(agent, env):
    rewards = 1 - (1 - env.unwrapped.weights[LISTS]).prod(axis=1)
    return agent.estimate() - prefix_chances(TARGET, LISTS)[:, -1] @ rewards


def warm_cts(n_items, n_slots, seed, instance_seed):
    """Give CTS a log of 300 lists from its run's problem."""
    env = gym.make("CascadeBandit-v0", n_items=n_items, n_slots=3, instance_seed=instance_seed)
    log = run(Logger(seed), env, seed=seed, horizon=300, record=True).log
    agent = CTS(n_items, n_slots, seed=seed)
    for _, page in log.groupby("page"):
        agent.update(page["item"], page["feedback"])
    return agent


def main(horizon=2_000, runs=40):
    loggers = {name: partial(Logger, estimator=name) for name in ("IPS", "IIPS", "RIPS")}
    problem = {"weights": np.linspace(0.05, 0.6, 8), "n_slots": 3}
    errors = compare(loggers, None, problem, horizon, runs, measures={"error": error})
    starts = {"CTS": "CTS", "CTS, after the log": warm_cts}
    regrets = compare(starts, None, {"n_items": 8, "n_slots": 3}, horizon, runs)
    print(errors.latex("off_policy.tex", metric="error"), regrets, sep="\n")
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    errors.plot(ax=left, metric="error", title="The estimate minus the true reward")
    regrets.plot("off_policy.png", ax=right, title="A warm start")
    return errors, regrets


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
