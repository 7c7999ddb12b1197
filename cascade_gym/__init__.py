"""Cascading bandits as Gymnasium environments. Importing this package registers their ids."""

import dataclasses
from typing import Any

import gymnasium

from _cascade_core.feedback import Feedback

__version__ = "1.0.0"
"""The version of the installed package."""
__all__ = ["ENV_IDS", "Feedback", "__version__", "make_vec"]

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

# The envs for which `gym.make_vec` returns the native vector env. Don't add more: Gymnasium refuses
# `wrappers=` and `vector_kwargs=` for an id that has a vector entry point.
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


def make_vec(
    env_id: str, num_envs: int = 1, **kwargs: Any
) -> gymnasium.vector.VectorEnv[Any, Any, Any]:
    """Make a native vector env, which steps all its sub-envs in one call of compiled code.

    It gives the same results as Gymnasium's `SyncVectorEnv` from the same seeds.

    Args:
        env_id: One of `ENV_IDS`.
        num_envs: The number of sub-envs.
        **kwargs: The env's arguments, and `max_episode_steps`, as for `gym.make`.

    Returns:
        The vector env.

    Raises:
        ValueError: If the id is not in `ENV_IDS`, or an argument is outside its range. Also for a
            custom `click_model`, `wrappers`, `vector_kwargs` or `vectorization_mode`, which need
            `gym.make_vec`.

    Examples:
        >>> import cascade_gym
        >>> envs = cascade_gym.make_vec("CascadeSession-v0", 3)
        >>> observations, infos = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, infos = envs.step([[0, 1]] * 3)
        >>> observations["step"].tolist()
        [1, 1, 1]
    """
    from _cascade_core import checks

    plain_id = str(env_id).removeprefix("cascade_gym:")
    if plain_id not in ENV_IDS:
        raise ValueError(
            f"make_vec needs one of cascade_gym.ENV_IDS, not {checks.brief(env_id)}."
            f"{checks.suggestion(plain_id, ENV_IDS)} For any other id, use gym.make_vec."
        )
    for name in ("wrappers", "vector_kwargs", "vectorization_mode", "autoreset_mode"):
        if name in kwargs:
            raise ValueError(
                f"The native vector env takes no {name}. Wrap it in Gymnasium's vector wrappers, "
                'or use gym.make_vec(..., vectorization_mode="sync").'
            )
    entry_point = "cascade_gym.envs.vector:CascadeVectorEnv"
    spec = dataclasses.replace(gymnasium.spec(plain_id), vector_entry_point=entry_point)
    return gymnasium.make_vec(spec, num_envs, env_id=plain_id, **kwargs)
