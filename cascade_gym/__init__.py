"""Cascading bandits as Gymnasium environments. Importing this package registers their ids."""

import gymnasium

from _cascade_core.feedback import Feedback

__version__ = "1.0.0"
"""The version of the installed package."""
__all__ = ["ENV_IDS", "Feedback", "__version__"]

# Maps each env's name to its module in `cascade_gym.envs`. The env "Name" has the id "Name-v0" and
# the class `NameEnv`.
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
"""The ids for `gym.make`.

Each "Name-v0" also has two wrapped versions ("forms") with standard action spaces, which are not
listed here: "NameDiscrete-v0" and "NameContinuous-v0".
"""

# The envs that have a native vector implementation for `gym.make_vec`.
_VECTOR_CLASSES = {
    "CascadeBandit": "cascade_gym.envs.vector:CascadeVectorEnv",
    "LinearCascadeBandit": "cascade_gym.envs.vector:LinearCascadeVectorEnv",
    "SVDCascadeBandit": "cascade_gym.envs.vector:SVDCascadeVectorEnv",
    "HardCascadeBandit": "cascade_gym.envs.vector:HardCascadeVectorEnv",
}

for _name, _module in _FAMILIES.items():
    gymnasium.register(
        f"{_name}-v0",
        entry_point=f"cascade_gym.envs.{_module}:{_name}Env",
        vector_entry_point=_VECTOR_CLASSES.get(_name),
    )
    for _form in ("Discrete", "Continuous"):
        gymnasium.register(
            f"{_name}{_form}-v0",
            entry_point="cascade_gym.wrappers.forms:make_form",
            kwargs={"plain_id": f"{_name}-v0", "form": _form},
        )
