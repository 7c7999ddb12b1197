"""Small problems, and the hand-written loop, for the tests that run every env and agent."""

from pathlib import Path

import gymnasium as gym
import numpy as np

import cascade_gym  # noqa: F401
from cascade_agents import AGENTS
from cascade_agents.registry import needs_features
from cascade_gym.experiments import Results

ROOT = Path(__file__).parent.parent
LINEAR = [name for name, agent in AGENTS.items() if needs_features(agent)]
# The only arguments that an id needs, or needs to show its behaviour in a short test.
EXTRAS = {
    "RatingsCascadeBandit-v0": {
        "ratings": np.random.default_rng(0).integers(0, 6, (150, 40)) // 5 * 5
    },
    "DriftingCascadeBandit-v0": {"period": 70},
}


def make(env_id, **kwargs):
    return gym.make(env_id, **EXTRAS.get(env_id, {}) | kwargs)


def hand_written_loop(agent, env, rounds, seed=0):
    """Return the lists shown and the final regret."""
    env.reset(seed=seed)
    lists = []
    for _ in range(rounds):
        ranking = agent.act()
        observation, _, _, _, info = env.step(ranking)
        agent.update(ranking, observation)
        lists.append(list(ranking))
    return lists, info["cumulative_regret"]


def assert_rate(hits, trials, chance, errors=4):
    assert abs(hits / trials - chance) <= errors * np.sqrt(chance * (1 - chance) / trials)


def made_up(finals):
    """Results with these final regrets, each reached in a straight line."""
    problem = {"env": "CascadeBandit-v0", "n_items": 4, "n_slots": 2, "horizon": 100, "seed": 0}
    rows = [
        (
            {"label": label, "key": "k", "typed": None, "current": True, "runs": len(values)},
            {
                run: {"run": run, "regret": [v / 100, v / 2, v], "seconds": 1, "versions": {}}
                for run, v in enumerate(values)
            },
        )
        for label, values in finals.items()
    ]
    return Results({"problem": problem, "about": {"arguments": {}}, "steps": [1, 50, 100]}, rows)
