"""Build an SB3 model from a name and flat settings."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import sb3_contrib
import stable_baselines3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from _cascade_core import checks
from cascade_agents.sb3.plackett_luce import PlackettLucePolicy
from cascade_agents.sb3.presets import ALGORITHMS

_NOT_FOR_USERS = {"policy", "env", "seed", "device", "_init_setup_model"}
_OURS = ("preset", "n_envs", "net_arch")


class _Sealed(gym.Wrapper[Any, Any, Any, Any]):
    """Stands for a whole env. SB3 refuses several envs that unwrap to the same one."""

    @property
    def unwrapped(self) -> "_Sealed":
        return self


def build_model(
    name: str, settings: dict[str, Any], make_env: Callable[[], gym.Env[Any, Any]], seed: int
) -> Any:
    algorithm, arguments = ALGORITHMS[name], dict(settings)
    library = stable_baselines3 if hasattr(stable_baselines3, algorithm.class_name) else sb3_contrib
    model_class = getattr(library, algorithm.class_name)
    allowed = [
        key for key in inspect.signature(model_class).parameters if key not in _NOT_FOR_USERS
    ]
    checks.known_parameters(name, arguments, [*_OURS, *allowed])
    for key, parameter in inspect.signature(model_class).parameters.items():
        if key in arguments and type(parameter.default) is float:
            checks.number(key, arguments[key], 0)
        elif key in arguments and key in ("n_steps", "batch_size", "n_epochs", "buffer_size"):
            arguments[key] = checks.whole_number(key, arguments[key], high=10**7)
    n_envs = checks.whole_number("n_envs", arguments.pop("n_envs", 1), high=4_096)
    policy = PlackettLucePolicy if algorithm.plackett_luce else "MlpPolicy"
    try:
        # A copy, because A2C writes into it.
        arguments["policy_kwargs"] = dict(arguments.get("policy_kwargs") or {})
        if "net_arch" in arguments:
            layers = arguments.pop("net_arch")
            arguments["policy_kwargs"]["net_arch"] = (
                list(layers) if isinstance(layers, tuple) else layers
            )
        envs = DummyVecEnv([lambda: _Sealed(make_env())] * n_envs)
        model = model_class(policy, envs, seed=seed, device="cpu", **arguments)
    except (AssertionError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} refuses its parameters: {error}") from None
    if not arguments.get("verbose") and not arguments.get("tensorboard_log"):
        model.set_logger(Logger(None, []))  # The default makes a temporary folder for each run.
    return model
