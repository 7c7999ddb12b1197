"""Stable-Baselines3's side: a ranking policy, and the algorithms as online learners."""

from typing import TYPE_CHECKING, Any

from cascade_agents.predictor import as_predictor

if TYPE_CHECKING:
    from cascade_agents.sb3.plackett_luce import PlackettLucePolicy

__all__ = ["PlackettLucePolicy", "as_predictor"]


def __getattr__(name: str) -> Any:
    # The presets are listed without torch, so it is loaded only when the policy is asked for.
    if name != "PlackettLucePolicy":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cascade_agents.sb3.presets import require_sb3

    require_sb3(name)
    from cascade_agents.sb3.plackett_luce import PlackettLucePolicy

    return PlackettLucePolicy
