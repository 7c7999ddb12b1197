"""The SB3 agents by name, with their tuned settings, and the ranges that `tune` searches."""

import importlib
from typing import Any, NamedTuple

from _cascade_core import checks


class Algorithm(NamedTuple):
    class_name: str
    tuned: dict[str, Any]
    ranges: dict[str, Any]
    plackett_luce: bool = False


_RATE, _ENTROPY = {"learning_rate": (0.001, 0.2, "log")}, {"ent_coef": (0.0003, 0.1, "log")}
_PPO = _RATE | _ENTROPY | {"n_epochs": (1, 10), "clip_range": (0.1, 0.6)}
_OFF_POLICY = {"gamma": 0, "net_arch": [32], "n_envs": 64, "train_freq": 1, "buffer_size": 200_000}

ALGORITHMS = {
    "PPO": Algorithm(
        "PPO",
        {
            "gamma": 0,
            "net_arch": [],
            "n_envs": 64,
            "n_steps": 2,
            "n_epochs": 8,
            "learning_rate": 0.02,
            "ent_coef": 0.02,
            "clip_range": 0.2,
            "batch_size": 128,
        },
        _PPO,
    ),
    "A2C": Algorithm(
        "A2C",
        {
            "gamma": 0,
            "net_arch": [],
            "n_envs": 32,
            "n_steps": 1,
            "learning_rate": 0.08,
            "ent_coef": 0.012,
            "use_rms_prop": False,
        },
        _RATE | _ENTROPY,
    ),
    "TRPO": Algorithm(
        "TRPO",
        {
            "gamma": 0,
            "net_arch": [],
            "n_envs": 64,
            "n_steps": 4,
            "target_kl": 0.1,
            "cg_damping": 0.1,
            "cg_max_steps": 5,
            "n_critic_updates": 3,
            "learning_rate": 0.02,
            "batch_size": 256,
        },
        {"target_kl": (0.005, 0.5, "log"), "cg_damping": (0.003, 1.0, "log")},
    ),
    "DQN": Algorithm(
        "DQN",
        {
            "gamma": 1,
            "net_arch": [32],
            "n_envs": 128,
            "train_freq": 1,
            "batch_size": 256,
            "buffer_size": 200000,
            "learning_rate": 0.003,
            "target_update_interval": 500,
            "exploration_fraction": 0.05,
            "exploration_final_eps": 0,
        },
        {"learning_rate": (0.0001, 0.03, "log"), "exploration_fraction": (0.01, 0.5, "log")},
    ),
    "MaskablePPO": Algorithm(
        "MaskablePPO",
        {
            "n_envs": 128,
            "n_steps": 2,
            "n_epochs": 4,
            "learning_rate": 0.05,
            "ent_coef": 0.03,
            "clip_range": 0.4,
            "gamma": 1,
            "gae_lambda": 1,
            "net_arch": [],
            "batch_size": 256,
        },
        _PPO,
    ),
    "PPO-PL": Algorithm(
        "PPO",
        {
            "gamma": 0,
            "net_arch": [],
            "n_envs": 64,
            "n_steps": 2,
            "n_epochs": 8,
            "learning_rate": 0.02,
            "ent_coef": 0.015,
            "clip_range": 0.4,
            "batch_size": 128,
        },
        _PPO,
        plackett_luce=True,
    ),
    "SAC": Algorithm(
        "SAC",
        _OFF_POLICY | {"learning_rate": 0.01, "ent_coef": 0.003},
        {"learning_rate": (0.0003, 0.03, "log"), "ent_coef": (0.0001, 0.03, "log")},
    ),
    "TD3": Algorithm(
        "TD3",
        _OFF_POLICY | {"learning_rate": 0.003, "noise": 0.3},
        {"learning_rate": (0.0003, 0.03, "log"), "noise": (0.05, 1.0, "log")},
    ),
}


def settings_for(name: str, params: dict[str, Any]) -> dict[str, Any]:
    """Lay the user's parameters over the preset that they ask for."""
    own = dict(params)
    preset = own.pop("preset", "tuned")
    checks.one_of("preset", preset, ("tuned", "sb3"))
    settings = dict(ALGORITHMS[name].tuned) if preset == "tuned" else {}
    # SB3 counts these for each env. Whoever sets one alone means it for a single env.
    if own.keys() & {"n_steps", "train_freq"}:
        settings.pop("n_envs", None)
    return settings | own


def require_sb3(user: str) -> None:
    try:
        for package in ("stable_baselines3", "sb3_contrib"):
            importlib.import_module(package)
    except ImportError:
        raise ImportError(
            f'{user} needs the sb3 extra: run `pip install ".[sb3]"` in the cascade-gym folder.'
        ) from None
