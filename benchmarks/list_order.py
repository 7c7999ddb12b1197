"""`order=auto` against the default order. Run: python benchmarks/list_order.py [RUNS]"""

import sys

import gymnasium as gym
import numpy as np

from cascade_agents import make_agent
from cascade_gym.experiments import run

SLOTS = np.arange(4)
CASCADES = {
    "L = 16, K = 2": ("CascadeBandit-v0", {"n_items": 16, "n_slots": 2}),
    "L = 128, K = 4": ("CascadeBandit-v0", {"n_items": 128}),
    "L = 1024, K = 4": ("CascadeBandit-v0", {"n_items": 1024}),
    "L = 2048, K = 2": ("CascadeBandit-v0", {"n_items": 2048, "n_slots": 2}),
    "Beta weights": ("CascadeBandit-v0", {"beta_prior": (1, 8)}),
    "hard, K = 8": ("HardCascadeBandit-v0", {"n_items": 64, "n_slots": 8, "epsilon": 0.2}),
    "K = 16": ("CascadeBandit-v0", {"n_items": 128, "n_slots": 16, "levels": (0.06, 0.03, 0.015)}),
    "linear": ("LinearCascadeBandit-v0", {"n_items": 256}),
    "drift": ("DriftingCascadeBandit-v0", {"n_items": 16, "n_slots": 2, "period": 10_000}),
}
BIASED = {
    f"{name}, {weights}": (env_id, users | levels)
    for weights, levels in (("levels", {}), ("Beta weights", {"beta_prior": (1, 8)}))
    for name, env_id, users in (
        *(
            (f"examination {g}^k", "PositionBasedBandit-v0", {"examination": g**SLOTS})
            for g in (0.9, 0.6, 0.3)
        ),
        *(
            (f"read on {g}", "DBNClickBandit-v0", {"satisfaction": 1, "persistence": g})
            for g in (0.9, 0.7, 0.4)
        ),
    )
}


def measure(env_id, setup, order, runs):
    """Return each run's regret, its seconds, and whether it ended in the order of the scores."""
    rows = []
    for seed in range(runs):
        env = gym.make(
            env_id, instance_seed=seed, horizon=100_000, **{"n_items": 32, "n_slots": 4} | setup
        )
        agent = make_agent("CascadeKL-MOSS", env, seed, order=order)
        episode = run(agent, env, seed)
        rows.append(
            (episode.regret, episode.seconds, agent._order is None or not agent._order.mode[0])
        )
    return np.array(rows).T


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    for name, problem in (CASCADES | BIASED).items():
        plain, auto = (measure(*problem, order, runs) for order in ("score", "auto"))
        medians = np.median(plain[0]), np.median(auto[0])
        changes, time = auto[2].sum(), auto[1].sum() / plain[1].sum()
        print(
            f"{name:34} median {medians[0]:6.0f} {medians[1]:6.0f} {medians[1] / medians[0]:5.2f}x,"
            f" changed in {changes:.0f} of {runs}, {time:.2f}x the time",
            flush=True,
        )
