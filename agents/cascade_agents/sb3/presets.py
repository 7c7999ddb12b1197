"""The SB3 agents by name, with their tuned settings, and the ranges that `tune` searches."""

import importlib
from typing import Any, NamedTuple

from _cascade_core import checks

# `preset=small`: settings tuned for L = 16, K = 2 and T = 100,000 alone.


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


# The default presets where users have a state. All look ahead to the end of the session.


_AHEAD: dict[str, Any] = {"gamma": 1, "n_envs": 16, "wrappers": "FlattenObservation"}
_ON_POLICY = _AHEAD | {"gae_lambda": 0.5, "net_arch": [], "rollout": 10}
_SESSION_PPO = _ON_POLICY | {
    "n_epochs": 4,
    "learning_rate": 0.03,
    "anneal": True,
    "ent_coef": 0.002,
    "clip_range": 0.3,
}
_SESSION_REPLAY = _AHEAD | {
    "n_envs": 64,
    "train_freq": 1,
    "batch_size": 256,
    "buffer_size": 200_000,
    "net_arch": [32],
    "learning_rate": 0.002,
    "tau": 0.05,
}
_SCORES = _SESSION_REPLAY | {"wrappers": "FlattenObservation+ScoresAction"}

SESSIONS: dict[str, dict[str, Any]] = {
    "PPO": _SESSION_PPO | {"ent_coef": 0.004, "gae_lambda": 0.2},
    "PPO-PL": _SESSION_PPO,
    # The rest have had no search.
    "MaskablePPO": _SESSION_PPO | {"wrappers": "SlotBySlot", "gae_lambda": 0.7},
    "A2C": _ON_POLICY
    | {
        "rollout": 2,
        "use_rms_prop": False,
        "learning_rate": 0.02,
        "anneal": True,
        "ent_coef": 0.005,
    },
    "TRPO": _ON_POLICY
    | {"rollout": 20, "n_critic_updates": 10, "learning_rate": 0.03, "target_kl": 0.05},
    "DQN": _SESSION_REPLAY
    | {
        "wrappers": "SlotBySlot",
        "tau": 1,
        "target_update_interval": 1000,
        "exploration_fraction": 0.15,
        "exploration_final_eps": 0.01,
    },
    "SAC": _SCORES | {"ent_coef": 0.002},
    "TD3": _SCORES | {"noise": 0.2},
}

_GRADIENT_RANGES: dict[str, Any] = {
    "learning_rate": (0.003, 0.1, "log"),
    "ent_coef": (0.0003, 0.03, "log"),
    "gae_lambda": (0.0, 1.0),
    "rollout": [2, 5, 10, 20],
}
_REPLAY_RANGES: dict[str, Any] = {
    "learning_rate": (0.0003, 0.01, "log"),
    "net_arch": [[16], [32], [64]],
}
# Where `tune` looks. Each holds its preset, which is the first trial.
SESSION_RANGES: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("PPO", "PPO-PL", "MaskablePPO", "A2C"), _GRADIENT_RANGES),
    "TRPO": {"gae_lambda": (0.0, 1.0), "rollout": [10, 20, 40], "target_kl": (0.01, 1.0, "log")},
    "DQN": _REPLAY_RANGES | {"exploration_fraction": (0.05, 0.5, "log")},
    "SAC": _REPLAY_RANGES | {"ent_coef": (0.0001, 0.03, "log")},
    "TD3": _REPLAY_RANGES | {"noise": (0.05, 1.5, "log")},
}


# The default presets.


class Algorithm(NamedTuple):
    class_name: str
    tuned: dict[str, Any]
    ranges: dict[str, Any]
    plackett_luce: bool = False


def _decay(rate: float) -> dict[str, Any]:
    return {"optimizer_kwargs": {"weight_decay": rate}}


# A bandit has no state to carry, so the networks are linear and no reward is passed back in time.
_STATELESS: dict[str, Any] = {"gamma": 0, "net_arch": [], "n_envs": 64}
# These fill a list slot by slot, and every slot gets the whole of its round's reward.
_BY_SLOT = _STATELESS | {"gamma": 1}
_REPLAY = {"train_freq": 1, "batch_size": 256, "buffer_size": 200_000}
_GRADIENT = {"learning_rate": (0.003, 0.3, "log"), "ent_coef": (0.001, 0.1, "log")}
_PPO_RANGES = _GRADIENT | {"rollout": [1, 2, 4], "n_epochs": (1, 8), "clip_range": (0.1, 0.8)}
_OFF_POLICY = {"learning_rate": (0.0003, 0.03, "log"), "net_arch": [[16], [32], [64]]}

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
        _GRADIENT | {"ent_coef": (0.0003, 0.03, "log"), "n_envs": [16, 32, 64, 128]},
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
        _BY_SLOT
        | _REPLAY
        | {
            "n_envs": 16,
            "batch_size": 512,
            "target_update_interval": 100,
            "exploration_final_eps": 0,
            "learning_rate": 0.00231,
            "net_arch": [16],
            "exploration_fraction": 0.15,
            "policy_kwargs": _decay(0.0003),
        },
        _OFF_POLICY
        | {
            "learning_rate": (0.0003, 0.01, "log"),
            "exploration_fraction": (0.05, 0.5, "log"),
            "policy_kwargs": [*map(_decay, (0.0001, 0.0003, 0.001, 0.003))],
        },
    ),
    "MaskablePPO": Algorithm(
        "MaskablePPO",
        _BY_SLOT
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
            "wrappers": "ClickCounts",  # One network then serves all items, whatever their number.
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
        _OFF_POLICY | {"ent_coef": (0.00003, 0.01, "log")},
    ),
    "TD3": Algorithm(
        "TD3",
        _STATELESS | _REPLAY | {"learning_rate": 0.00169, "net_arch": [32], "noise": 0.124},
        _OFF_POLICY | {"noise": (0.05, 1.5, "log")},
    ),
}


# Changes to the tuned presets where each round has its own candidates.
CONTEXTS: dict[str, dict[str, Any]] = {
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
UNTUNED_CONTEXTS: dict[str, Any] = {"net_arch": [64], "learning_rate": 0.001}


def settings_for(name: str, params: dict[str, Any], sessions: bool = False) -> dict[str, Any]:
    """Lay the user's parameters over the preset that they ask for."""
    own = dict(params)
    preset = own.pop("preset", "tuned")
    presets = {"tuned": SESSIONS[name] if sessions else ALGORITHMS[name].tuned, "sb3": {}}
    presets |= {"small": SMALL[name]} if name in SMALL else {}
    checks.one_of("preset", preset, presets)
    settings = dict(presets[preset])
    # SB3 counts these for each env. Whoever sets one alone means it for a single env.
    if own.keys() & {"n_steps", "train_freq"}:
        settings.pop("n_envs", None)
        settings.pop("rollout", None)
    return settings | own


def require_sb3(user: str) -> None:
    try:
        for package in ("stable_baselines3", "sb3_contrib"):
            importlib.import_module(package)
    except ImportError:
        raise ImportError(
            f'{user} needs the sb3 extra: run `pip install ".[sb3]"` in the cascade-gym folder.'
        ) from None
