"""Time a `score_agent` beside the same rule as a NumPy class, over the leaderboard's problems.

Run it with python. The seconds are for one run of each problem, without compiling.
"""

import math
import time

import gymnasium as gym
import numpy as np

from cascade_agents import score_agent
from cascade_gym.experiments import run
from cascade_gym.experiments.leaderboard import PROBLEMS

HORIZON = 100_000


@score_agent
def Index(clicks, examined, t, c=1.5):
    return clicks / examined + math.sqrt(c * math.log(t) / examined)


@score_agent(unexamined_first=False)
def Draw(clicks, examined, rng):
    return rng.beta(1 + clicks, 1 + examined - clicks)


class InNumPy:
    def __init__(self, n_items, n_slots, seed):
        self.n_slots, self.rng, self.t = n_slots, np.random.default_rng(seed), 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)

    def act(self):
        scores = -self.scores()
        best = np.argpartition(scores, self.n_slots - 1)[: self.n_slots]
        return best[np.argsort(scores[best])]

    def update(self, ranking, observation):
        seen = observation != 2
        self.examined[ranking[seen]] += 1
        self.clicks[ranking[seen]] += observation[seen]
        self.t += 1


class NumPyIndex(InNumPy):
    def scores(self):
        n = np.maximum(self.examined, 1)
        bound = self.clicks / n + np.sqrt(1.5 * math.log(self.t) / n)
        return np.where(self.examined > 0, bound, np.inf)


class NumPyDraw(InNumPy):
    def scores(self):
        return self.rng.beta(1 + self.clicks, 1 + self.examined - self.clicks)


def seconds(agent_class, env):
    return run(agent_class(env.unwrapped.n_items, env.unwrapped.n_slots, seed=0), env).seconds


if __name__ == "__main__":
    envs = [gym.make(env_id, horizon=HORIZON, **setup) for env_id, setup in PROBLEMS.values()]
    for compiled, plain in ((Index, NumPyIndex), (Draw, NumPyDraw)):
        started = time.perf_counter()
        compiled(16, 2).act()
        compiling = time.perf_counter() - started
        own, theirs = np.sum([[seconds(compiled, env), seconds(plain, env)] for env in envs], 0)
        print(
            f"{compiled.name}: {own:.2f} s against NumPy's {theirs:.1f} s, {theirs / own:.1f}x. "
            f"Compiling took {compiling:.1f} s."
        )
