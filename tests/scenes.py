"""Small problems, and the hand-written loop, for the tests that run every env and agent."""

import importlib.util
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import cascade_gym  # noqa: F401
from cascade_agents import AGENTS, Agent
from cascade_agents.compiling.decorator import COMPILED_FLAG
from cascade_agents.registry import constructor_arguments, env_metadata, needs_features
from cascade_gym.data import read_clicks, read_letor
from cascade_gym.experiments import Results

ROOT = Path(__file__).parent.parent
HAS_SB3 = importlib.util.find_spec("stable_baselines3") is not None
NEED_TORCH = ("PlackettLucePolicy", "RegretCallback", "make_model")
LINEAR = [name for name, agent in AGENTS.items() if needs_features(agent)]
ONLY_PLAIN = [name for name, agent in AGENTS.items() if not issubclass(agent, Agent)]


def _queries():
    """Twenty queries of 2 to 11 documents, whose first feature follows the grade."""
    rng = np.random.default_rng(0)
    rows = [
        f"{grade} qid:{query} 1:{grade + rng.random()} 2:{rng.random()} 3:{rng.random()}\n"
        for query in range(20)
        for grade in rng.integers(3, size=2 + query // 2)
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "train.txt").write_text("".join(rows))
        Path(folder, "test.txt").write_text("".join(rows[::2]))
        return read_letor(folder)


def _clicks():
    """A hundred pages for each of eight queries, with 10 of 32 items on each."""
    rng = np.random.default_rng(0)
    rows = [
        (page, page % 8, item, slot, rng.random() < item / 70)
        for page in range(800)
        for slot, item in enumerate(rng.permutation(32)[:10])
    ]
    return read_clicks(rows)


# The only arguments that an id needs, or needs to show its behaviour in a short test.
EXTRAS = {
    "RatingsCascadeBandit-v0": {
        "ratings": np.random.default_rng(0).integers(0, 6, (150, 40)) // 5 * 5
    },
    "DriftingCascadeBandit-v0": {"period": 70},
    "ClickLogBandit-v0": {"clicks": _clicks(), "model": "dbn", "min_shown": 3},
    "LetorBandit-v0": {"data": _queries(), "n_slots": 4},
}
CONTEXTUAL = ("ContextualCascadeBandit-v0", "LetorBandit-v0")
SESSIONS = "CascadeSession-v0"


def is_available(name):
    """Say whether a public name, dotted or not, can be used with the extras that are installed."""
    return HAS_SB3 or name.rpartition(".")[2] not in NEED_TORCH


def feedback_of(observation):
    return observation["feedback"] if isinstance(observation, dict) else observation


def plain(observation):
    """Return an observation as lists, which compare with ==."""
    parts = observation.values() if isinstance(observation, dict) else [observation]
    return [part.tolist() for part in parts]


def make(env_id, **kwargs):
    return gym.make(env_id, **EXTRAS.get(env_id, {}) | kwargs)


def built(agent_class, env, seed=0, **params):
    return agent_class(**constructor_arguments(agent_class, env_metadata(env, seed), params))


def undecorated(decorated):
    return type(decorated.__name__, (decorated,), {COMPILED_FLAG: False})


def hand_written_loop(agent, env, rounds, seed=0):
    """Return the lists shown and the final regret."""
    observation, _ = env.reset(seed=seed)
    lists = []
    for _ in range(rounds):
        candidates = ()
        if isinstance(observation, dict):
            candidates = observation["features"], observation["available"]
        ranking = agent.act(*candidates)
        observation, _, _, _, info = env.step(ranking)
        agent.update(ranking, feedback_of(observation))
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
