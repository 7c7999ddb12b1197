"""Support for Stable-Baselines3 (SB3): presets, a ranking policy, a callback and saved models."""

import importlib
from typing import TYPE_CHECKING, Any

from cascade_agents.predictor import as_predictor

if TYPE_CHECKING:
    from cascade_agents.sb3.plackett_luce import PlackettLucePolicy
    from cascade_agents.sb3.recipe import make_model
    from cascade_agents.sb3.regret_callback import RegretCallback

__all__ = ["PlackettLucePolicy", "RegretCallback", "as_predictor", "make_model"]
_LAZY_MODULES = {
    "PlackettLucePolicy": "plackett_luce",
    "RegretCallback": "regret_callback",
    "make_model": "recipe",
}


def __getattr__(name: str) -> Any:
    # These need torch. Importing them lazily lets the presets be listed without it.
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cascade_agents.sb3.presets import require_sb3

    require_sb3(name)
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
