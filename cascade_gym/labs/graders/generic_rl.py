"""Graders for lab 5, on general-purpose RL agents such as proximal policy optimization (PPO).

Each `check_NAME` function grades the exercise NAME. A `mistakes` dict maps each hint to the wrong
solution that earns it. Below, L is the number of items, K the number of slots, and `s` the items'
scores.
"""

import itertools
import warnings
from typing import Any

import numpy as np

from cascade_gym.envs import CascadeBanditEnv
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.labs.grading import NotYet, expect, matches

# The student's PPO settings pass if a short training run succeeds with either seed.
TRIAL_STEPS = 2_048
TRIAL_SEEDS = (0, 1)
LEARNING_RATE_RANGE = (0.005, 0.2)


def check_repeat_chance(answer: Any) -> None:
    """The answer is the chance that a list repeats an item, if each slot is drawn uniformly."""

    def all_distinct(n_items: int, n_slots: int) -> float:
        return float(np.prod(1 - np.arange(n_slots) / n_items))

    mistakes = {
        "That is the chance of no repeat.": all_distinct,
        "The top slot has nothing above it to repeat.": lambda L, K: 1 - all_distinct(L, K + 1),
        "A sum over pairs counts a list with two repeats twice.": lambda L, K: K * (K - 1) / 2 / L,
    }
    cases = [(16, 2), (4, 3), (10, 5), (7, 1)]
    expect(answer, lambda n_items, n_slots: 1 - all_distinct(n_items, n_slots), cases, mistakes)


def check_bandit_settings(answer: Any) -> None:
    settings = answer()
    if not isinstance(settings, dict):
        raise NotYet("Return a dict of PPO's arguments.")
    if settings.keys() & {"seed", "device"}:
        raise NotYet("Leave out `seed` and `device`: the lab's `train` passes those itself.")
    # The fallback values below are Stable-Baselines3's defaults.
    gamma = settings.get("gamma", 0.99)
    if not matches(gamma, 0):
        raise NotYet(f"gamma is {gamma}, but in a bandit a list has no effect on later rewards.")
    layers = settings.get("policy_kwargs", {}).get("net_arch", [64, 64])
    has_hidden_layers = any(layers.values()) if isinstance(layers, dict) else bool(layers)
    if has_hidden_layers:
        raise NotYet(
            f"net_arch is {layers}, but the best list doesn't depend on the observation, so the "
            "policy needs no hidden layers."
        )
    n_steps = settings.get("n_steps", 2_048)
    if n_steps > 512:
        raise NotYet(f"n_steps is {n_steps}, so PPO updates too seldom: try at most 512.")
    rate = settings.get("learning_rate", 0.0003)
    if callable(rate):
        rate = rate(1)  # A schedule takes the remaining fraction of training, which starts at 1.
    low, high = LEARNING_RATE_RANGE
    if not low <= rate <= high:
        effect = "hardly moves" if rate < low else "locks on to whatever was clicked first"
        raise NotYet(f"With learning_rate={rate} the policy {effect}: try {low} to {high}.")
    ratios = []
    for seed in TRIAL_SEEDS:
        ratios.append(_regret_ratio_after_training(answer(), seed))
        if ratios[-1] < 0.9:
            return
    raise NotYet(
        f"After {TRIAL_STEPS:,} steps with {settings}, PPO's lists still have {min(ratios):.0%} of "
        "the regret of random lists. Good settings get well below 90%."
    )


def _regret_ratio_after_training(settings: dict[str, Any], seed: int) -> float:
    """Train PPO briefly, and return its regret divided by that of a uniformly random policy."""
    from cascade_agents.sb3.presets import require_sb3

    require_sb3("This check")
    from stable_baselines3 import PPO
    from stable_baselines3.common.logger import Logger

    env = CascadeBanditEnv(n_items=8, n_slots=2, levels=(0.4, 0.2, 0.1))
    with seeded_global_state(seed), warnings.catch_warnings():
        # The student already sees these warnings when training in the notebook.
        warnings.simplefilter("ignore", UserWarning)
        model = PPO("MlpPolicy", env, seed=seed, device="cpu", **settings)
        model.set_logger(Logger(folder=None, output_formats=[]))
        model.learn(TRIAL_STEPS)
        # Sample 1,000 lists. A policy should ignore its observation here, so zeros will do.
        learned_lists, _ = model.predict(np.zeros((1_000, env.n_slots), dtype=np.int64))

    def regret(rankings: Any) -> float:
        rewards = [env.expected_reward(ranking) for ranking in rankings]
        return env.optimal_reward - float(np.mean(rewards))

    all_lists = itertools.product(range(env.n_items), repeat=env.n_slots)
    return regret(learned_lists) / regret(all_lists)


def _plackett_luce(strengths: Any, ranking: Any, replace: bool = False) -> float:
    """Return a list's probability if each slot draws an item in proportion to its strength."""
    shown = strengths[ranking]
    used_above = np.cumsum(shown) - shown
    available = strengths.sum() if replace else strengths.sum() - used_above
    return float(np.prod(shown / available))


def check_list_chance(answer: Any) -> None:
    scores = np.log([4.0, 2, 1.5, 0.5])
    mistakes = {
        "Each slot's softmax leaves out the items above it.": (
            lambda s, ranking: _plackett_luce(np.exp(s), ranking, replace=True)
        ),
        "The softmax is over e to the scores.": _plackett_luce,
        "Items that are never shown are in each softmax too.": (
            lambda s, ranking: _plackett_luce(np.exp(s[ranking]), np.arange(ranking.size))
        ),
    }
    cases = [(scores, np.array(ranking)) for ranking in ([0, 1], [2, 0, 1], [3])]
    expect(answer, lambda scores, ranking: _plackett_luce(np.exp(scores), ranking), cases, mistakes)


def _unscaled(observation: Any, power: int = 2, offset: int = 1) -> tuple[Any, Any]:
    """Recover each item's examinations N and clicks from the `ClickCounts` wrapper's observation.

    The observation's first half is 1 − 1/√(N + 1), and its second half is clicks / N. The defaults
    of `power` and `offset` are correct, and other values are mistakes.
    """
    confidence, rate = np.split(observation, 2)
    examined = (1 - confidence) ** -power - offset
    return examined, rate * examined


def check_unscale(answer: Any) -> None:
    mistakes = {
        "That is N + 1.": lambda observation: _unscaled(observation, offset=0),
        "Undo the root too.": lambda observation: _unscaled(observation, power=1),
        "examined comes first.": lambda observation: _unscaled(observation)[::-1],
        "The second half is clicks / N: return the clicks.": (
            lambda observation: (_unscaled(observation)[0], np.split(observation, 2)[1])
        ),
    }
    cases = [(np.array([0.5, 0, 0.75, 1 / 3, 0, 0.2]),), (np.array([0.9, 2 / 3, 1 / 9, 0.25]),)]
    expect(answer, lambda observation: _unscaled(observation), cases, mistakes, tolerance=1e-3)
