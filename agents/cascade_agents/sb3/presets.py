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
    "PPO": Algorithm("PPO", {}),
    "A2C": Algorithm("A2C", {}),
    "TRPO": Algorithm("TRPO", {}),
    "DQN": Algorithm("DQN", {}, slot_by_slot=True),
    "MaskablePPO": Algorithm("MaskablePPO", {}, slot_by_slot=True),
    "PPO-PL": Algorithm("PPO", {}, plackett_luce=True),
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
