"""The figures of docs/sessions.md. Run: python benchmarks/sessions.py [speed | regret]

`regret` takes about 15 minutes of one core, and resumes.
"""

import sys
import time

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from cascade_agents import make_agent
from cascade_gym.experiments import compare, load, run
from cascade_gym.experiments.results import relabelled
from cascade_gym.reports.comparison import state_shares_figure

ENV, OUT = "CascadeSession-v0", "results/sessions"
SIZES = ("n_items", "n_slots", "n_states", "session_length")
# Drawn at random for the finished presets: L from 12 to 32, K 2 or 3, S 3 to 6 and H 6 to 20.
HELD_OUT = [(13, 3, 3, 15), (31, 2, 3, 16), (27, 2, 3, 6)]
PLANNERS = ["CascadingPS", "CascadingVI", "CascadingVI:scale=0.1", "CascadingVI:scale=0.01"]
BY_RUNS = {
    20: [*PLANNERS, "CTS", "Random"],
    5: ["PPO-PL", "PPO", "PPO:gamma=0"],
    2: ["A2C", "TRPO", "MaskablePPO", "DQN", "SAC", "TD3"],
}
PLOTTED = ["CascadingPS", "PPO-PL", "CTS", "PPO:gamma=0", "Random"]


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
    for runs, agents in BY_RUNS.items():
        compare(agents, ENV, horizon=100_000, runs=runs, out=f"{OUT}/default")
    print(results := load(f"{OUT}/default"))
    picture(results)
    for number, sizes in enumerate(HELD_OUT):
        problem, out = dict(zip(SIZES, sizes, strict=True)), f"{OUT}/held{number}"
        print(sizes, compare(["PPO-PL", "CTS", "CascadingPS"], ENV, problem, 100_000, 5, out=out))


def picture(results):
    shown = relabelled(results, {label: label for label in PLOTTED})
    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    shown.plot(ax=left)
    shares = shown.state_shares().groupby("agent", sort=False)
    state_shares_figure({label: own.share.to_numpy() for label, own in shares}, right)
    figure.savefig("docs/images/sessions.png", dpi=110)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "regret"]:
        {"speed": speed, "regret": regret}[part]()
