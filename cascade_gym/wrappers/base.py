"""What the wrappers share."""

from typing import Any

import gymnasium as gym

from cascade_gym.envs import ClickEnv


class ClickWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Checks that the space it replaces is still the env's own."""

    def __init__(self, env: gym.Env[Any, Any], replaces: str, **arguments: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        name = type(self).__name__
        if not isinstance(env.unwrapped, ClickEnv):
            raise ValueError(f"{name} wraps a cascade-gym env, not {env.unwrapped}.")
        if getattr(env, replaces) != getattr(env.unwrapped, replaces):
            raise ValueError(
                f"{name} needs the env's own {replaces}, which another wrapper has changed: "
                f"apply {name} first."
            )
        self._problem = env.unwrapped
