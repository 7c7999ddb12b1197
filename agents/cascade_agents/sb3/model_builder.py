"""Build a Stable-Baselines3 (SB3) model, or one with its interface, from a dict of settings."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import sb3_contrib
import stable_baselines3
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv

from _cascade_core import checks
from _cascade_core.spaces import attribute
from cascade_agents.registry import takes_any_parameter
from cascade_agents.sb3.presets import ALGORITHMS

# Constructor arguments that `build_model` supplies itself.
_RESERVED_ARGUMENTS = {"self", "policy", "env", "seed", "device", "_init_setup_model"}
# Settings that cascade-gym adds to every algorithm.
_EXTRA_SETTINGS = ("preset", "policy", "wrappers", "n_envs", "net_arch")
# Each of these settings determines an SB3 argument, and exists only if the algorithm takes that.
_SHORTHANDS = {"noise": "action_noise", "rollout": "n_steps", "anneal": "learning_rate"}


class WrongSpaces(ValueError):
    """The algorithm or its policy can't take this env's spaces."""


class _OpaqueWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """Hides the wrapped env, because SB3 refuses several envs that unwrap to the same one."""

    @property
    def unwrapped(self) -> "_OpaqueWrapper":
        return self


def _outermost_wrapper(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """Hide a lane of an experiment's env. Give any other env a `Monitor`, as SB3 itself would."""
    if attribute(env, "lane") is not None:
        return _OpaqueWrapper(env)
    return env if is_wrapped(env, Monitor) else Monitor(env)


def algorithm_class(name: str) -> type:
    """Return the class of a built-in algorithm, such as "PPO-PL", from SB3 or sb3-contrib."""
    class_name = ALGORITHMS[name].class_name
    package = stable_baselines3 if hasattr(stable_baselines3, class_name) else sb3_contrib
    model_class: type = getattr(package, class_name)
    return model_class


def _constructor_defaults(model_class: type) -> dict[str, Any]:
    """Return each constructor argument's default. `**kwargs` brings in the parent's arguments."""
    defaults: dict[str, Any] = {}
    for owner in model_class.__mro__[:-1]:
        constructor = vars(owner).get("__init__")
        if constructor is None:
            continue
        owner_defaults = {
            parameter.name: parameter.default
            for parameter in inspect.signature(constructor).parameters.values()
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }
        defaults = owner_defaults | defaults  # A subclass's default wins.
        if not takes_any_parameter(constructor):
            break
    return defaults


def parameters_of(model_class: type) -> dict[str, Any]:
    """Return the settings that a user may give this algorithm, with their defaults."""
    defaults = {
        name: default
        for name, default in _constructor_defaults(model_class).items()
        if name not in _RESERVED_ARGUMENTS
    }
    shorthands = [name for name, argument in _SHORTHANDS.items() if argument in defaults]
    return dict.fromkeys([*_EXTRA_SETTINGS, *shorthands]) | defaults


def build_model(
    label: str,
    model_class: Any,
    settings: dict[str, Any],
    make_env: Callable[[], gym.Env[Any, Any]],
    seed: int | None,
    steps_per_list: int,
) -> Any:
    """Translate the settings into the algorithm's arguments, and build the model.

    `label` names the agent in errors. `steps_per_list` is the number of env steps that make one
    list of items: 1, unless a wrapper fills one slot per step.
    """
    defaults = _constructor_defaults(model_class)
    arguments = _checked_arguments(label, model_class, settings)
    n_envs = arguments.pop("n_envs")
    envs = DummyVecEnv([lambda: _outermost_wrapper(make_env())] * n_envs)
    if "rollout" in arguments:
        # `rollout` counts lists, so each update sees whole lists, all in a single batch.
        n_lists = arguments.pop("rollout")
        arguments.setdefault("n_steps", n_lists * steps_per_list)
        if "batch_size" in defaults:
            arguments.setdefault("batch_size", arguments["n_steps"] * n_envs)
    has_masks = attribute(envs.envs[0], "action_masks") is not None
    if issubclass(model_class, sb3_contrib.MaskablePPO) and not has_masks:
        raise WrongSpaces(f"{label} needs the action masks of the SlotBySlot wrapper.")
    policy = arguments.pop("policy", None) or _default_policy(model_class, envs.observation_space)
    if checks.flag("anneal", arguments.pop("anneal", False)):
        rate = arguments.get("learning_rate", defaults["learning_rate"])
        arguments["learning_rate"] = lambda progress_remaining: rate * max(progress_remaining, 0)
    if "noise" in arguments:
        zeros = np.zeros(envs.action_space.shape or ())
        sigma = zeros + arguments.pop("noise")
        arguments["action_noise"] = NormalActionNoise(mean=zeros, sigma=sigma)
    if "seed" in defaults:
        arguments["seed"] = seed
    if "device" in defaults:
        arguments["device"] = "cpu"
    try:
        model = model_class(policy, envs, **arguments)
    except (AssertionError, TypeError, ValueError, RuntimeError, NotImplementedError) as error:
        # SB3 has no exception class for an unsupported space, so look for its wording.
        error_class = WrongSpaces if "only supports" in str(error) else ValueError
        raise error_class(f"{label} refuses its parameters: {error}") from None
    is_quiet = not arguments.get("verbose") and not arguments.get("tensorboard_log")
    if is_quiet and hasattr(model, "set_logger"):
        # SB3's default logger would make a temporary folder for each run.
        model.set_logger(Logger(folder=None, output_formats=[]))
    return model


def _checked_arguments(label: str, model_class: type, settings: dict[str, Any]) -> dict[str, Any]:
    arguments: dict[str, Any] = {"n_envs": 1, **settings}
    defaults = parameters_of(model_class)
    checks.known_parameters(label, arguments, defaults)
    for key, value in arguments.items():
        is_schedule = callable(value)  # as a learning rate may be
        if key == "noise" or (type(defaults[key]) is float and not is_schedule):
            checks.number(key, value, 0)
        elif key in ("n_steps", "batch_size", "n_epochs", "buffer_size", "n_envs", "rollout"):
            limit = 4_096 if key == "n_envs" else 10**7
            arguments[key] = checks.whole_number(key, value, high=limit)
    if "net_arch" in arguments or "policy_kwargs" in arguments:
        policy_kwargs = arguments.get("policy_kwargs") or {}
        if not isinstance(policy_kwargs, dict):
            raise ValueError(f"policy_kwargs={checks.brief(policy_kwargs)} must be a dict.")
        arguments["policy_kwargs"] = dict(policy_kwargs)  # Copy it, because A2C writes into it.
    layers = arguments.pop("net_arch", None)
    if isinstance(layers, tuple):
        layers = list(layers)
    if layers is not None:
        arguments["policy_kwargs"]["net_arch"] = layers
    return arguments


def _default_policy(model_class: type, observations: gym.Space[Any]) -> str:
    """Return the name of the algorithm's policy for these observations, such as "MlpPolicy"."""
    prefix = "MultiInput" if isinstance(observations, gym.spaces.Dict) else "Mlp"
    for name in getattr(model_class, "policy_aliases", ()):
        if name.startswith(prefix):  # RecurrentPPO, for example, has "MlpLstmPolicy".
            return str(name)
    return f"{prefix}Policy"
