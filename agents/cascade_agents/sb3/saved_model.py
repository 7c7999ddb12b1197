"""Load a saved Stable-Baselines3 (SB3) model, whichever algorithm trained it."""

import inspect
import io
from typing import Any

import gymnasium as gym
import sb3_contrib
import stable_baselines3
from sb3_contrib.ars.policies import ARSPolicy
from stable_baselines3.common.save_util import load_from_zip_file

from _cascade_core import messages
from _cascade_core.spaces import context_size, list_sizes, session_size
from cascade_agents.sb3.candidates import has_candidates
from cascade_agents.sb3.plackett_luce import PlackettLucePolicy, shares_weights


class SavedModel:
    """The contents of a model's `.zip` file.

    Loading unpickles parts of the file, so it runs whatever code the file's author put there.

    Attributes:
        stack: The wrappers that it was trained under, if cascade-gym built it and so knows them.
        instance_seed: The seed of the problem that it was trained on, if an experiment saved it.
    """

    def __init__(self, name: str, content: bytes) -> None:
        self._name, self._content = name, content
        try:
            loaded: Any = load_from_zip_file(io.BytesIO(content), device="cpu")
            self._data, parameters, _ = loaded
            self._weights = parameters["policy"]
            self._policy_class = self._data["policy_class"]
            self.spaces = self._data["observation_space"], self._data["action_space"]
            self.training_steps = int(self._data["num_timesteps"])
            self.stack = self._data.get("wrapper_stack")
            self.instance_seed = self._data.get("instance_seed")
            self._session_size = tuple(self._data.get("session_size") or ())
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

    # A flat observation has S + H + 1 entries for the S states and the H lists of a session. So the
    # spaces of 4 states and 10 lists equal those of 6 states and 8 lists, and `fits` accepts both.

    def check_recorded_sessions(self, env: gym.Env[Any, Any]) -> None:
        """Raise a `ValueError` if the model says that it was trained on other sessions."""
        if self._session_size and self._session_size != session_size(env):
            raise ValueError(self._other_sessions(self._session_size, env))

    def check_episode_lengths(self, env: gym.Env[Any, Any], wrapped: gym.Env[Any, Any]) -> None:
        """Check the sessions of a model that didn't record them, by its last training episodes.

        SB3 saves the lengths of those if the env had a `Monitor`, as it does by default.
        """
        size = session_size(env)
        is_known = self._session_size or isinstance(self.spaces[0], gym.spaces.Dict)
        if is_known or size is None or self.training_steps == 0:
            return
        # Under `SlotBySlot`, the `Monitor` may have counted either slots or lists.
        is_slot_by_slot = isinstance(wrapped.action_space, gym.spaces.Discrete)
        _, n_slots = list_sizes(env.action_space) or (0, 1)
        steps_per_list = {1, n_slots} if is_slot_by_slot else {1}
        lengths = {episode["l"] for episode in self._data.get("ep_info_buffer") or ()}
        possible = []
        # Episodes that vary in length, or that are single lists, need not be whole sessions.
        if len(lengths) == 1 and lengths != {max(steps_per_list)}:
            [length] = lengths
            n_lists = sorted(length // steps for steps in steps_per_list if length % steps == 0)
            possible = [(sum(size) - lists, lists) for lists in n_lists if lists < sum(size)]
        how_to_say = "set model.session_size = (n_states, session_length) before you save it"
        if possible and size not in possible:
            raise ValueError(
                f"{self._other_sessions(possible[0], env)} Those sizes were inferred from the "
                f"length of its training episodes. If they are wrong, {how_to_say}."
            )
        if possible != [size]:
            messages.warn(
                f"{self._name} doesn't show whether it was trained with {_sessions_text(size)}. If "
                f"it wasn't, it misreads its observations. To have that checked, {how_to_say}."
            )

    def _other_sessions(self, trained_size: tuple[int, ...], env: gym.Env[Any, Any]) -> str:
        return (
            f"{self._name} was trained with {_sessions_text(trained_size)}, but this env has "
            f"{_sessions_text(session_size(env))}. Give it the sizes that it was trained with."
        )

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

    def model_for(self, env: gym.Env[Any, Any]) -> Any:
        """Load the whole model, with a policy for this env's spaces."""
        model = self._algorithm().load(io.BytesIO(self._content), device="cpu")
        if self.spaces != (env.observation_space, env.action_space):
            model.observation_space, model.action_space = env.observation_space, env.action_space
            model.policy = self.policy_for(env)
        return model

    def _algorithm(self) -> Any:
        """Infer the model's class, which SB3 doesn't save, from its policy and its attributes."""
        exported = [*vars(stable_baselines3).values(), *vars(sb3_contrib).values()]

        def likeness(algorithm: type) -> tuple[int, int]:
            parameters = inspect.signature(algorithm).parameters.keys()
            return len(parameters & self._data.keys()), -len(parameters)

        for policy_class in self._policy_class.__mro__:  # the most specific class first
            algorithms = [
                value
                for value in exported
                if policy_class in getattr(value, "policy_aliases", {}).values()
            ]
            if algorithms:
                return max(algorithms, key=likeness)
        raise ValueError(f"{self._name} is from no algorithm of SB3 or sb3-contrib.")


def _sessions_text(size: tuple[int, ...] | None) -> str:
    return f"n_states={size[0]} and session_length={size[1]}" if size else "no sessions"
