"""Base class of the public wrappers, and the `info` of a step that shows no list."""

from typing import Any

import gymnasium as gym

from _cascade_core.spaces import attribute, list_sizes
from cascade_gym.envs.old_pickles import WrapperMigration

_EMPTY_INFO = {"regret": 0.0, "expected_reward": 0.0, "click_slot": -1, "repeats": 0, "ndcg": 0.0}


def info_between_lists(last_info: dict[str, Any]) -> dict[str, Any]:
    """Return the `info` of a step or a reset that shows the user no list of items.

    It has the standard keys of the env's `last_info`, with no reward, click or new regret.
    """
    info = {key: value for key, value in _EMPTY_INFO.items() if key in last_info}
    if "cumulative_regret" in last_info:
        info["cumulative_regret"] = last_info["cumulative_regret"]
    return info


class ClickWrapper(
    WrapperMigration, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs
):
    """Base class of the wrappers that replace the action space or the observation space.

    Args:
        env: A cascade-gym env.
        replaces: `"action_space"` or `"observation_space"`. No inner wrapper may have changed it.
        **arguments: The subclass's own arguments, which Gymnasium records in `env.spec`.
    """

    def __init__(self, env: gym.Env[Any, Any], replaces: str, **arguments: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        name = type(self).__name__
        sizes = list_sizes(env.unwrapped.action_space)
        if sizes is None:
            raise ValueError(f"{name} wraps a cascade-gym env, not {env.unwrapped}.")
        is_already_replaced = getattr(env, replaces) != getattr(env.unwrapped, replaces)
        if is_already_replaced:
            raise ValueError(
                f"{name} needs the env's own {replaces}, which another wrapper has changed: "
                f"apply {name} first."
            )
        self._n_items, self._n_slots = sizes
        self._last_observation: Any = None

    def _candidate_data(self, name: str) -> Any:
        """Return the items' "features" or their "available" mask, or `None` if the env has none.

        Contextual envs give new ones in each observation. Other envs may have a fixed attribute.
        """
        if isinstance(self._last_observation, dict) and name in self._last_observation:
            return self._last_observation[name]
        return attribute(self.env, name)

    def _wraps(self, wrapper_class: type) -> bool:
        """Return whether any wrapper inside this one is a `wrapper_class`."""
        inner = self.env
        while isinstance(inner, gym.Wrapper):
            if isinstance(inner, wrapper_class):
                return True
            inner = inner.env
        return False
