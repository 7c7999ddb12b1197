"""The figures of docs/sessions.md. Run: python benchmarks/sessions.py [speed | regret]

`regret` takes a few minutes of one core, and resumes. rl_track.py draws the page's picture.
"""

import sys
import time

import gymnasium as gym
import numpy as np

from cascade_agents import make_agent
from cascade_gym.experiments import compare, run

ENV, OUT = "CascadeSession-v0", "results/sessions"
SIZES = ("n_items", "n_slots", "n_states", "session_length")
# Drawn at random for the finished presets: L from 12 to 32, K 2 or 3, S 3 to 6 and H 6 to 20.
HELD_OUT = [(13, 3, 3, 15), (31, 2, 3, 16), (27, 2, 3, 6)]


def cpu_seconds(work, *arguments, **options):
    times = []
    for _ in range(6):  # The first compiles.
        started = time.process_time()
        work(*arguments, **options)
        times.append(time.process_time() - started)
    return np.median(times[1:])


def speed():
    for n_items in (1_000, 10_000, 100_000):
        seconds = cpu_seconds(gym.make, ENV, n_items=n_items, n_states=20)
        print(f"Building the env at L = {n_items:,} and S = 20: {seconds:.3f} s")
    env = gym.make(ENV, horizon=100_000)
    ps, cts = (
        cpu_seconds(lambda name: run(make_agent(name, env, 0), env), name)
        for name in ("CascadingPS", "CTS")
    )
    print(f"100,000 lists: CascadingPS {ps:.3f} s, CTS {cts:.3f} s, {ps / cts:.1f} times")


def regret():
    print(compare(["PPO:gamma=0", "CTS"], ENV, horizon=100_000, runs=5, out=f"{OUT}/default"))
    for number, sizes in enumerate(HELD_OUT):
        problem, out = dict(zip(SIZES, sizes, strict=True)), f"{OUT}/held{number}"
        print(sizes, compare(["PPO-PL", "CTS", "CascadingPS"], ENV, problem, 100_000, 5, out=out))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "regret"]:
        {"speed": speed, "regret": regret}[part]()
