"""Load the policy of a saved Stable-Baselines3 (SB3) model, whichever algorithm trained it."""

import io
from typing import Any

import gymnasium as gym
from sb3_contrib.ars.policies import ARSPolicy
from stable_baselines3.common.save_util import load_from_zip_file

from _cascade_core.spaces import context_size, list_sizes
from cascade_agents.sb3.candidates import has_candidates
from cascade_agents.sb3.plackett_luce import PlackettLucePolicy, shares_weights


class SavedModel:
    """The contents of a model's `.zip` file.

    Loading unpickles parts of the file, so it runs whatever code the file's author put there.
    """

    def __init__(self, name: str, content: bytes) -> None:
        try:
            loaded: Any = load_from_zip_file(io.BytesIO(content), device="cpu")
            self._data, parameters, _ = loaded
            self._weights = parameters["policy"]
            self._policy_class = self._data["policy_class"]
            self.spaces = self._data["observation_space"], self._data["action_space"]
            self.training_steps = int(self._data["num_timesteps"])
        except Exception as error:  # A damaged or foreign file can raise nearly anything.
            raise ValueError(
                f"{name} is not a saved Stable-Baselines3 model, or needs newer libraries "
                f"({error!r})."
            ) from None

    def fits(self, env: gym.Env[Any, Any]) -> bool:
        """Return whether the policy can play on this env's spaces."""
        env_spaces = env.observation_space, env.action_space
        saved_observations: Any = self.spaces[0]
        # A Plackett–Luce policy whose items share one network fits any number of items or slots.
        if issubclass(self._policy_class, PlackettLucePolicy):
            if has_candidates(saved_observations):
                same_features = context_size(env) == saved_observations["features"].shape[-1]
                takes_lists = bool(list_sizes(env.action_space))
                return has_candidates(env.observation_space) and takes_lists and same_features
            if shares_weights(*self.spaces):
                return shares_weights(*env_spaces)
        return bool(self.spaces == env_spaces)

    def policy_for(self, env: gym.Env[Any, Any]) -> Any:
        """Build the policy for this env's spaces, and load the saved weights into it."""
        settings = dict(self._data["policy_kwargs"])
        if self._data.get("use_sde"):  # SB3 saves this policy argument outside `policy_kwargs`.
            settings["use_sde"] = True
        arguments: list[Any] = [env.observation_space, env.action_space]
        if not issubclass(self._policy_class, ARSPolicy):
            arguments.append(lambda _: 0.0)  # a learning-rate schedule: required, but never used
        policy = self._policy_class(*arguments, **settings)
        policy.load_state_dict(self._weights)
        return policy
