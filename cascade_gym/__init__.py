"""Cascading bandits as Gymnasium environments. Importing this package registers their ids."""

import gymnasium

from _cascade_core.feedback import Feedback

__version__ = "1.0.0"
"""The version of the installed package."""
__all__ = ["ENV_IDS", "Feedback", "__version__"]

# Each family's class is NAMEEnv, in this module of `envs`.
_FAMILIES = {
    "CascadeBandit": "cascade",
    "LinearCascadeBandit": "linear",
    "SVDCascadeBandit": "linear",
    "HardCascadeBandit": "hard",
    "RatingsCascadeBandit": "ratings",
    "DriftingCascadeBandit": "drifting",
    "DependentClickBandit": "multi_click",
    "PositionBasedBandit": "multi_click",
    "DBNClickBandit": "multi_click",
    "ContextualCascadeBandit": "contextual",
    "LetorBandit": "contextual",
    "ClickLogBandit": "click_log",
    "CascadeSession": "sessions",
}
ENV_IDS = tuple(f"{family}-v0" for family in _FAMILIES)
"""The ids for `gym.make`, without their `Discrete` and `Continuous` forms."""

_VECTOR_CLASSES = {
    "CascadeBandit": "cascade_gym.envs.vector:CascadeVectorEnv",
    "LinearCascadeBandit": "cascade_gym.envs.vector:LinearCascadeVectorEnv",
    "SVDCascadeBandit": "cascade_gym.envs.vector:SVDCascadeVectorEnv",
    "HardCascadeBandit": "cascade_gym.envs.vector:HardCascadeVectorEnv",
}

for _family, _module in _FAMILIES.items():
    gymnasium.register(
        f"{_family}-v0",
        entry_point=f"cascade_gym.envs.{_module}:{_family}Env",
        vector_entry_point=_VECTOR_CLASSES.get(_family),
    )
    for _form in ("Discrete", "Continuous"):
        gymnasium.register(
            f"{_family}{_form}-v0",
            entry_point="cascade_gym.wrappers.forms:make_form",
            kwargs={"plain_id": f"{_family}-v0", "form": _form},
        )
