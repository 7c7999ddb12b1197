"""Each class of `plain/` with and without its mark, and beside its tuned twin.

Run: python benchmarks/classes.py [NAME...]. Times are the CPU's, and leave compiling out.
"""

import os

for library in ("OMP", "OPENBLAS", "MKL"):  # One core. This must come before NumPy's import.
    os.environ[f"{library}_NUM_THREADS"] = "1"

import statistics
import sys
import time

import gymnasium as gym
import numpy as np

from cascade_agents import AGENTS, Agent, compiled, make_agent
from cascade_agents.compiling.decorator import COMPILED_FLAG
from cascade_agents.registry import constructor_arguments, env_metadata, needs_features, plain_class
from cascade_gym.experiments import run

ROUNDS, PYTHON_ROUNDS = 20_000, 1_000


def undecorated(marked):
    return type(marked.__name__, (marked,), {COMPILED_FLAG: False})


def built(agent_class, env):
    return agent_class(**constructor_arguments(agent_class, env_metadata(env, 0), {}))


def microseconds(build, env, rounds):
    """The best of three, with the checks against Python."""
    run(build(), env, horizon=1)
    times = []
    for _ in range(3):
        agent, started = build(), time.process_time()
        run(agent, env, horizon=rounds)
        times.append(time.process_time() - started)
    return min(times) / rounds * 1e6


def row(name, n_items):
    env_id = "SVDCascadeBandit-v0" if needs_features(AGENTS[name]) else "CascadeBandit-v0"
    env, plain = gym.make(env_id, n_items=n_items, n_slots=4, horizon=100_000), plain_class(name)
    marked = microseconds(lambda: built(plain, env), env, ROUNDS)
    python = microseconds(lambda: built(undecorated(plain), env), env, PYTHON_ROUNDS)
    text = f"{name:18} {n_items:4} {python:8.1f} {marked:7.2f} {python / marked:6.1f}x"
    if issubclass(AGENTS[name], Agent):
        tuned = microseconds(lambda: make_agent(name, env, 0), env, ROUNDS)
        text += f" {tuned:6.2f} {marked / tuned:6.1f}x"
    print(text, flush=True)
    return python / marked


@compiled
class Tires:
    """Each slot is read with a falling chance."""

    def looks(self, ranking):
        return 0.8 ** np.arange(len(ranking))

    def clicks(self, ranking, attraction, rng):
        return rng.random(len(ranking)) < attraction * self.looks(ranking)

    def expected_reward(self, ranking, attraction):
        return (attraction * self.looks(ranking)).sum()

    def best_ranking(self, weights, n_slots):
        return np.argsort(-weights)[:n_slots]


def click_model():
    times = []
    for model, rounds in ((undecorated(Tires), PYTHON_ROUNDS), (Tires, ROUNDS)):
        env = gym.make("CascadeBandit-v0", click_model=model, horizon=rounds)
        times.append(microseconds(lambda env=env: make_agent("CTS", env, 0), env, rounds))
    python, marked = times
    print(f"CTS on a click model: {python:.1f} µs, {marked:.2f} marked, {python / marked:.0f}x")


if __name__ == "__main__":
    print("µs a round            L   Python  marked   gain  tuned  marked/tuned")
    for size in (16, 256):
        gains = [row(name, size) for name in sys.argv[1:] or AGENTS]
        print(f"L = {size}: geometric mean {statistics.geometric_mean(gains):.1f}x")
    click_model()
