"""Choose an algorithm's settings and wrappers for an env, and build its model.

`make_model` and the experiments both build their Stable-Baselines3 (SB3) models with a `Recipe`.
This module loads torch only when it builds one.
"""

from typing import Any

import gymnasium as gym

from _cascade_core import checks, messages
from _cascade_core.isolation import isolated_copy
from _cascade_core.spaces import context_size, session_size
from cascade_agents.registry import AGENTS, env_metadata, standard_spelling
from cascade_agents.sb3.presets import (
    ALGORITHMS,
    CONTEXTUAL_OVERRIDES,
    DEFAULT_CONTEXTUAL_OVERRIDES,
    require_sb3,
    settings_for,
)
from cascade_agents.sb3.stacks import STACKS, checked_stack, training_env_factory


class Recipe:
    """An algorithm's settings for each kind of env: its preset, with the user's parameters on top.

    Args:
        name: The name of a built-in algorithm, or `None` for a class, which has no presets.
        parameters: The user's parameters, without `policy`.

    Attributes:
        settings: The settings for a plain bandit.
        contextual_overrides: Changes to those, for an env with new candidates in every round.
        session_settings: The settings for an env with sessions.
        stack: The wrappers that the user chose, if any.
        preset_stack: The preset's wrappers for a plain bandit, if it has any.
    """

    def __init__(self, name: str | None, parameters: dict[str, Any]) -> None:
        given = dict(parameters)
        self.name = name
        self.stack = checked_stack(given.pop("wrappers", None))
        self.is_tuned = name is not None and given.get("preset", "tuned") == "tuned"
        self.contextual_overrides: dict[str, Any] = {}
        if name is None:
            checks.one_of("preset", given.pop("preset", "sb3"), ["sb3"])
            self.settings = self.session_settings = given
        else:
            if self.is_tuned:
                overrides = CONTEXTUAL_OVERRIDES.get(name, DEFAULT_CONTEXTUAL_OVERRIDES)
                self.contextual_overrides = {k: v for k, v in overrides.items() if k not in given}
            self.settings = settings_for(name, given)
            self.session_settings = settings_for(name, given, sessions=True)
        self.preset_stack = self.settings.pop("wrappers", None)

    def _settings_on(self, env: Any) -> dict[str, Any]:
        """Return the settings for this env, with any wrappers that the preset gives it."""
        if session_size(env):
            return dict(self.session_settings)
        if context_size(env):  # A preset's stack is for envs whose items never change.
            settings = self.settings | self.contextual_overrides
        else:
            settings = self.settings | {"wrappers": self.preset_stack}
        if not getattr(env, "has_lanes", True):
            # The run's env can't run in parallel, so one env collects the steps of all `n_envs`.
            n_envs = settings.pop("n_envs", 1)
            if isinstance(n_envs, int):
                for key in settings.keys() & {"rollout", "n_steps", "train_freq"}:
                    settings[key] *= n_envs
        return settings

    def build(
        self, label: str, model_class: type, policy: Any, env: Any, seed: int | None
    ) -> tuple[Any, int]:
        """Return the model, under the first stack that it accepts, and its env steps per list."""
        from cascade_agents.sb3.model_builder import WrongSpaces, build_model
        from cascade_agents.sb3.plackett_luce import PlackettLucePolicy

        if self.name is not None and ALGORITHMS[self.name].plackett_luce:
            policy = policy or PlackettLucePolicy
        settings = isolated_copy(self._settings_on(env)) | {"policy": policy}
        preset_stack = settings.pop("wrappers", None)
        # If the user's own wrappers have changed the env's spaces, the preset's may not fit them.
        is_wrapped = _spaces_of(env) != _spaces_of(env.unwrapped)
        if self.stack or (preset_stack and not is_wrapped):
            stacks = [self.stack or preset_stack]
        else:
            stacks = [preset_stack, *STACKS] if preset_stack else STACKS
        n_slots = env_metadata(env, seed)["n_slots"]
        refusals = []
        for stack in stacks:
            steps = n_slots if "SlotBySlot" in stack or _fills_slots(env) else 1
            try:
                make_env = training_env_factory(env, stack, settings.get("n_envs", 1) != 1)
                model = build_model(label, model_class, settings, make_env, seed, steps)
            except ValueError as refusal:
                refusals.append(refusal)
                continue
            if steps > 1 and settings.get("gamma") == 0:
                messages.warn(
                    f"{label} fills a list slot by slot, and the reward comes with the last slot. "
                    "With gamma=0 the earlier slots get no credit for it, so give gamma=1."
                )
            # SB3 saves a model's attributes with it, and `SavedModel` reads these two.
            model.session_size = session_size(env)
            model.wrapper_stack = None if is_wrapped else stack
            return model, steps
        if len(stacks) > 1 and preset_stack:
            del refusals[0]
        if is_wrapped:  # The later errors are about wrappers that the user didn't ask for.
            raise refusals[0]
        # An error other than mismatched spaces, such as a bad setting, is the more useful one.
        raise next((error for error in refusals if not isinstance(error, WrongSpaces)), refusals[0])


def _fills_slots(env: gym.Env[Any, Any]) -> bool:
    return isinstance(env.action_space, gym.spaces.Discrete)


def _spaces_of(env: gym.Env[Any, Any]) -> tuple[Any, Any]:
    return env.observation_space, env.action_space


def make_model(
    name: str, env: gym.Env[Any, Any], seed: int | None = None, **parameters: Any
) -> Any:
    """Build an untrained Stable-Baselines3 (SB3) model, with the preset and wrappers of `compare`.

    A preset has several envs. Each is a copy of `env` with the same problem and its own clicks, so
    `env` itself is stepped only with `n_envs=1`. `model.get_env()` returns them, wrapped.

    Args:
        name: The algorithm's name, such as `"PPO-PL"`. Case and hyphens don't matter.
        env: The env to train on. Sessions and contexts have presets of their own.
        seed: The seed of the model and of the clicks. SB3 also gives it to the global generators
            of Python, NumPy and torch. With `None` the numbers differ each time.
        **parameters: Changes to the preset, such as `learning_rate=0.01`, or another `preset`,
            `policy` or `wrappers`.

    Returns:
        The SB3 model. Its `learn` counts env steps, and under `SlotBySlot` a list takes K of those.
        The file that its `save` writes works as an agent.

    Raises:
        ValueError: If the name or a parameter is unknown, a value is outside its range, or the
            algorithm doesn't fit the env.
        ImportError: If the `sb3` extra isn't installed.
    """
    if not isinstance(name, str) or ":" in name:
        raise ValueError(
            f"name={checks.brief(name)} must be one of {', '.join(ALGORITHMS)}, since only those "
            "have presets. Give any parameters as keyword arguments."
        )
    name = standard_spelling(name, [*ALGORITHMS, *AGENTS])
    if name in AGENTS:
        raise ValueError(
            f'{name} is a bandit agent: build it with cascade_agents.make_agent("{name}", env). '
            f"make_model takes {', '.join(ALGORITHMS)}."
        )
    if not isinstance(env, gym.Env):
        raise ValueError(
            f"env={checks.brief(env)} must be a single env, as from gym.make. For several envs, "
            "pass n_envs."
        )
    if seed is not None:
        seed = checks.whole_number("seed", seed, low=0, high=2**32 - 1)
    require_sb3(name)
    from cascade_agents.sb3.model_builder import algorithm_class

    policy = parameters.pop("policy", None)
    recipe = Recipe(name, parameters)
    if _fills_slots(env) and recipe.settings.get("gamma") == 0 and "gamma" not in parameters:
        recipe.settings["gamma"] = 1  # The reward of the last slot must reach the earlier ones.
    model, _ = recipe.build(name, algorithm_class(name), policy, env, seed)
    if seed is None:
        model.get_env().seed()  # Otherwise the copies of a seeded env would have the same clicks.
    return model
