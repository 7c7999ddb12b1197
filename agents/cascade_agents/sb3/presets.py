"""The SB3 agents by name, with the settings that `benchmarks/tune_sb3.py` found."""

import importlib
from typing import Any, NamedTuple

from _cascade_core import checks


class Algorithm(NamedTuple):
    class_name: str
    tuned: dict[str, Any]
    slot_by_slot: bool = False
    plackett_luce: bool = False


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
        slot_by_slot=True,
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
        slot_by_slot=True,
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
        plackett_luce=True,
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
