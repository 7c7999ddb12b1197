"""The built-in Stable-Baselines3 (SB3) agents: their presets, and the ranges that `tune` searches.

A preset is a dict of hyperparameters. A range is a list of choices, a tuple `(low, high)`, or a
tuple `(low, high, "log")` for a logarithmic scale. Most keys are SB3's arguments. The others are:

- `wrappers`: the names of the wrappers to put around the env, joined by "+".
- `rollout`: the number of lists that each env shows between updates.
- `anneal`: whether the learning rate falls linearly to 0.
- `noise`: the standard deviation of the action noise.

"PPO-PL" is PPO with a Plackett–Luce policy, which draws a list without repeated items.
"""

import importlib
from typing import Any, NamedTuple

from _cascade_core import checks

# `preset=small`, which was tuned only for 16 items, 2 slots and 100,000 rounds.
SMALL: dict[str, dict[str, Any]] = {
    "PPO": {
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
    "A2C": {
        "gamma": 0,
        "net_arch": [],
        "n_envs": 32,
        "n_steps": 1,
        "learning_rate": 0.08,
        "ent_coef": 0.012,
        "use_rms_prop": False,
    },
    "TRPO": {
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
    "DQN": {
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
    "MaskablePPO": {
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
    "PPO-PL": {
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
}


# The default presets for envs with sessions, in which the user's state changes from list to list.
# With gamma=1, a list's return includes the rewards of the rest of its session.
_SESSION_BASE: dict[str, Any] = {"gamma": 1, "n_envs": 16, "wrappers": "FlattenObservation"}
_SESSION_ON_POLICY = _SESSION_BASE | {"gae_lambda": 0.5, "net_arch": [], "rollout": 10}
_SESSION_PPO = _SESSION_ON_POLICY | {
    "n_epochs": 4,
    "learning_rate": 0.03,
    "anneal": True,
    "ent_coef": 0.002,
    "clip_range": 0.3,
}
_SESSION_REPLAY = _SESSION_BASE | {
    "n_envs": 64,
    "train_freq": 1,
    "batch_size": 256,
    "buffer_size": 200_000,
    "net_arch": [32],
    "learning_rate": 0.002,
    "tau": 0.05,
}
_SESSION_SCORES = _SESSION_REPLAY | {"wrappers": "FlattenObservation+ScoresAction"}

SESSIONS: dict[str, dict[str, Any]] = {
    "PPO": _SESSION_PPO | {"ent_coef": 0.004, "gae_lambda": 0.2},
    "PPO-PL": _SESSION_PPO,
    # The remaining presets have not been tuned by a search.
    "MaskablePPO": _SESSION_PPO | {"wrappers": "SlotBySlot", "gae_lambda": 0.7},
    "A2C": _SESSION_ON_POLICY
    | {
        "rollout": 2,
        "use_rms_prop": False,
        "learning_rate": 0.02,
        "anneal": True,
        "ent_coef": 0.005,
    },
    "TRPO": _SESSION_ON_POLICY
    | {"rollout": 20, "n_critic_updates": 10, "learning_rate": 0.03, "target_kl": 0.05},
    "DQN": _SESSION_REPLAY
    | {
        "wrappers": "SlotBySlot",
        "tau": 1,
        "target_update_interval": 1000,
        "exploration_fraction": 0.15,
        "exploration_final_eps": 0.01,
    },
    "SAC": _SESSION_SCORES | {"ent_coef": 0.002},
    "TD3": _SESSION_SCORES | {"noise": 0.2},
}

_SESSION_GRADIENT_RANGES: dict[str, Any] = {
    "learning_rate": (0.003, 0.1, "log"),
    "ent_coef": (0.0003, 0.03, "log"),
    "gae_lambda": (0.0, 1.0),
    "rollout": [2, 5, 10, 20],
}
_SESSION_REPLAY_RANGES: dict[str, Any] = {
    "learning_rate": (0.0003, 0.01, "log"),
    "net_arch": [[16], [32], [64]],
}
# The ranges for envs with sessions. Each includes its preset's value, which `tune` tries first.
SESSION_RANGES: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("PPO", "PPO-PL", "MaskablePPO", "A2C"), _SESSION_GRADIENT_RANGES),
    "TRPO": {"gae_lambda": (0.0, 1.0), "rollout": [10, 20, 40], "target_kl": (0.01, 1.0, "log")},
    "DQN": _SESSION_REPLAY_RANGES | {"exploration_fraction": (0.05, 0.5, "log")},
    "SAC": _SESSION_REPLAY_RANGES | {"ent_coef": (0.0001, 0.03, "log")},
    "TD3": _SESSION_REPLAY_RANGES | {"noise": (0.05, 1.5, "log")},
}


class Algorithm(NamedTuple):
    """An algorithm's SB3 class, with its settings for envs without sessions."""

    class_name: str
    tuned: dict[str, Any]  # the default preset
    ranges: dict[str, Any]
    plackett_luce: bool = False  # whether it uses `PlackettLucePolicy`


def _weight_decay(rate: float) -> dict[str, Any]:
    return {"optimizer_kwargs": {"weight_decay": rate}}


# A bandit has no state, so the networks are linear and future rewards are ignored.
_STATELESS: dict[str, Any] = {"gamma": 0, "net_arch": [], "n_envs": 64}
# For algorithms that fill one slot per step. With gamma=1, each slot gets its list's whole reward.
_SLOT_BY_SLOT = _STATELESS | {"gamma": 1}
_REPLAY = {"train_freq": 1, "batch_size": 256, "buffer_size": 200_000}
_GRADIENT_RANGES = {"learning_rate": (0.003, 0.3, "log"), "ent_coef": (0.001, 0.1, "log")}
_PPO_RANGES = _GRADIENT_RANGES | {
    "rollout": [1, 2, 4],
    "n_epochs": (1, 8),
    "clip_range": (0.1, 0.8),
}
_OFF_POLICY_RANGES = {"learning_rate": (0.0003, 0.03, "log"), "net_arch": [[16], [32], [64]]}

ALGORITHMS = {
    "PPO": Algorithm(
        "PPO",
        _STATELESS
        | {
            "rollout": 2,
            "n_epochs": 3,
            "learning_rate": 0.0627,
            "ent_coef": 0.0168,
            "clip_range": 0.406,
        },
        _PPO_RANGES,
    ),
    "A2C": Algorithm(
        "A2C",
        _STATELESS
        | {
            "n_envs": 16,
            "rollout": 1,
            "use_rms_prop": False,
            "learning_rate": 0.0425,
            "ent_coef": 0.00257,
        },
        _GRADIENT_RANGES | {"ent_coef": (0.0003, 0.03, "log"), "n_envs": [16, 32, 64, 128]},
    ),
    "TRPO": Algorithm(
        "TRPO",
        _STATELESS
        | {
            "n_critic_updates": 3,
            "learning_rate": 0.02,
            "rollout": 2,
            "target_kl": 1.59,
            "cg_damping": 2.45,
            "cg_max_steps": 4,
        },
        {
            "rollout": [2, 4, 8, 16],
            "target_kl": (0.02, 2.0, "log"),
            "cg_damping": (0.003, 3.0, "log"),
            "cg_max_steps": (1, 8),
        },
    ),
    "DQN": Algorithm(
        "DQN",
        _SLOT_BY_SLOT
        | _REPLAY
        | {
            "n_envs": 16,
            "batch_size": 512,
            "target_update_interval": 100,
            "exploration_final_eps": 0,
            "learning_rate": 0.00231,
            "net_arch": [16],
            "exploration_fraction": 0.15,
            "policy_kwargs": _weight_decay(0.0003),
        },
        _OFF_POLICY_RANGES
        | {
            "learning_rate": (0.0003, 0.01, "log"),
            "exploration_fraction": (0.05, 0.5, "log"),
            "policy_kwargs": [_weight_decay(rate) for rate in (0.0001, 0.0003, 0.001, 0.003)],
        },
    ),
    "MaskablePPO": Algorithm(
        "MaskablePPO",
        _SLOT_BY_SLOT
        | {
            "gae_lambda": 1,
            "rollout": 2,
            "n_epochs": 1,
            "learning_rate": 0.0776,
            "ent_coef": 0.00159,
            "clip_range": 0.435,
        },
        _PPO_RANGES,
    ),
    "PPO-PL": Algorithm(
        "PPO",
        _STATELESS
        | {
            "wrappers": "ClickCounts",  # This lets one network serve any number of items.
            "rollout": 1,
            "n_epochs": 1,
            "learning_rate": 0.0132,
            "ent_coef": 0.00837,
            "clip_range": 0.761,
        },
        _PPO_RANGES | {"learning_rate": (0.0005, 0.03, "log"), "n_epochs": (1, 4)},
        plackett_luce=True,
    ),
    "SAC": Algorithm(
        "SAC",
        _STATELESS | _REPLAY | {"learning_rate": 0.00173, "net_arch": [32], "ent_coef": 0.000796},
        _OFF_POLICY_RANGES | {"ent_coef": (0.00003, 0.01, "log")},
    ),
    "TD3": Algorithm(
        "TD3",
        _STATELESS | _REPLAY | {"learning_rate": 0.00169, "net_arch": [32], "noise": 0.124},
        _OFF_POLICY_RANGES | {"noise": (0.05, 1.5, "log")},
    ),
}


# Changes to the default presets on envs that have new candidates in every round.
CONTEXTUAL_OVERRIDES: dict[str, dict[str, Any]] = {
    "PPO-PL": {
        "rollout": 2,
        "n_epochs": 4,
        "learning_rate": 0.025,
        "policy_kwargs": {"item_width": 16},
        "ent_coef": 0.000215,
        "anneal": True,
        "clip_range": 0.2,
    },
}
# The changes for every algorithm that has no entry above.
DEFAULT_CONTEXTUAL_OVERRIDES: dict[str, Any] = {"net_arch": [64], "learning_rate": 0.001}


def settings_for(name: str, params: dict[str, Any], sessions: bool = False) -> dict[str, Any]:
    """Return the preset that `params` selects, updated with the rest of `params`."""
    overrides = dict(params)
    preset = overrides.pop("preset", "tuned")
    tuned = SESSIONS[name] if sessions else ALGORITHMS[name].tuned
    presets = {"tuned": tuned, "sb3": {}}  # "sb3" keeps all of SB3's own defaults.
    if name in SMALL:
        presets["small"] = SMALL[name]
    checks.one_of("preset", preset, presets)
    settings = dict(presets[preset])
    # SB3 counts these steps per env. A user who sets one without `n_envs` expects a single env.
    if overrides.keys() & {"n_steps", "train_freq"}:
        settings.pop("n_envs", None)
        settings.pop("rollout", None)
    return settings | overrides


def require_sb3(needed_by: str) -> None:
    """Raise an `ImportError` that says how to install SB3, if it is missing."""
    try:
        for package in ("stable_baselines3", "sb3_contrib"):
            importlib.import_module(package)
    except ImportError:
        raise ImportError(
            f'{needed_by} needs the sb3 extra: run `pip install ".[sb3]"` in the cascade-gym '
            "folder."
        ) from None
