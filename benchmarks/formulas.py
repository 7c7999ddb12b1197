"""Time a `score_agent` beside the same rule as a NumPy class, over the leaderboard's problems.

Run it with python. The seconds are for one run of each problem, without compiling. With the
argument `check`, it times whole runs with and without the check against Python.
"""

import math
import sys
import time

import gymnasium as gym
import numpy as np

from cascade_agents import score_agent
from cascade_gym.experiments import run
from cascade_gym.experiments.specs.tracks import PROBLEMS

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


def cost_of_check(agent_class, envs, repeats):
    """Return the least CPU seconds for building and running, with the check and without."""

    class Unchecked(agent_class):
        def _subject(self):
            return None

    def whole(which, env):
        started = time.process_time()
        seconds(which, env)
        return time.process_time() - started

    times = [
        [[whole(agent_class, env), whole(Unchecked, env)] for _ in range(repeats)] for env in envs
    ]
    return np.min(times, axis=1).sum(axis=0)


def report_check(envs):
    cases = {"the leaderboard": (envs, 2)}
    for n_items, horizon in ((16, HORIZON), (16, 1_000), (2048, 5_000), (2048, 100)):
        env = gym.make("CascadeBandit-v0", n_items=n_items, horizon=horizon)
        cases[f"L = {n_items}, T = {horizon:,}"] = [env], 9
    for agent_class in (Index, Draw):
        for name, case in cases.items():
            checked, bare = cost_of_check(agent_class, *case)
            print(
                f"{agent_class.name}, {name}: the check adds {checked / bare - 1:.0%} "
                f"to {bare * 1e3:.1f} ms."
            )


def report_speed(envs):
    for compiled, plain in ((Index, NumPyIndex), (Draw, NumPyDraw)):
        started = time.perf_counter()
        compiled(16, 2).act()
        compiling = time.perf_counter() - started
        own, theirs = np.sum([[seconds(compiled, env), seconds(plain, env)] for env in envs], 0)
        print(
            f"{compiled.name}: {own:.2f} s against NumPy's {theirs:.1f} s, {theirs / own:.1f}x. "
            f"Compiling took {compiling:.1f} s."
        )


if __name__ == "__main__":
    envs = [gym.make(env_id, horizon=HORIZON, **setup) for env_id, setup in PROBLEMS.values()]
    (report_check if sys.argv[1:] == ["check"] else report_speed)(envs)
