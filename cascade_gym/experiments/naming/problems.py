"""An env with its arguments and horizon: what every agent of an experiment meets."""

import ast
import inspect
import os
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

import cascade_gym
from _cascade_core import checks
from cascade_gym.data import Likes, read_likes
from cascade_gym.envs import ClickEnv, RatingsCascadeBanditEnv
from cascade_gym.experiments.naming.fingerprints import describe
from cascade_gym.experiments.naming.user_code import find_class, is_users_module

DEFAULT_HORIZON = 100_000
DEFAULT_RUNS = 20
_LONGEST_ARGUMENT = 2_000


class Problem:
    """Checks the env and its arguments, and reads any ratings, once for a whole experiment."""

    def __init__(
        self, env_id: str | None, arguments: Mapping[str, Any] | None, horizon: int
    ) -> None:
        given = dict(arguments or {})
        if "horizon" in given and horizon not in (DEFAULT_HORIZON, given["horizon"]):
            raise ValueError("The horizon is given twice: leave it out of the env's arguments.")
        self.horizon = checks.horizon(given.pop("horizon", horizon))
        default = "RatingsCascadeBandit-v0" if "ratings" in given else "CascadeBandit-v0"
        self.spec = _find_spec(default if env_id is None else env_id)
        entry = self.spec.entry_point
        self._env_class: Any = load_env_creator(entry) if isinstance(entry, str) else entry
        if not (isinstance(self._env_class, type) and issubclass(self._env_class, ClickEnv)):
            raise ValueError(
                f"{self.spec.id} is not a cascade-gym env. `cascade-gym list` has them."
            )
        checks.known_parameters(self.spec.id, given, env_parameters(self._env_class))
        self.typed: dict[str, str | None] = {key: _as_typed(value) for key, value in given.items()}
        self.arguments: dict[str, Any] = self.spec.kwargs | given
        self.arguments.pop("horizon", None)
        if isinstance(model := self.arguments.get("click_model"), str) and "::" in model:
            self.arguments["click_model"], _ = find_class(*model.split("::", 1))
        self.likes: Likes | None = None
        if issubclass(self._env_class, RatingsCascadeBanditEnv):
            names = ("ratings", "n_items", "min_rating", "columns")
            self.likes = read_likes(*(self.arguments.pop(name, None) for name in names))
            self.arguments["ratings"] = self.likes

    def make(self, instance_seed: int) -> ClickEnv:
        arguments = {"instance_seed": instance_seed, "horizon": self.horizon} | self.arguments
        env: ClickEnv = self._env_class(**arguments)
        return env

    def identity(self, example: ClickEnv) -> dict[str, Any]:
        """Return all that decides the problem, as plain data."""
        identity = {key: describe(value) for key, value in self.arguments.items()} | {
            "env": self.spec.id,
            "revision": example.revision,
            "horizon": self.horizon,
            "n_items": example.n_items,
            "n_slots": example.n_slots,
        }
        if is_users_module(self._env_class.__module__):
            identity["source"] = describe(self._env_class)
        return identity


def env_parameters(env_class: type) -> list[str]:
    """List an env's own arguments, then those that it hands on to its parents."""
    names: list[str] = []
    for owner in env_class.__mro__:
        if "__init__" in vars(owner):
            parameters = inspect.signature(owner).parameters.values()
            names += [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
            if all(p.kind is not p.VAR_KEYWORD for p in parameters):
                break
    return list(dict.fromkeys(names))


def _find_spec(env_id: str) -> EnvSpec:
    if not isinstance(env_id, str):
        raise ValueError(
            f'env must be an id such as "CascadeBandit-v0", not {checks.brief(env_id)}.'
        )
    module, _, name = env_id.rpartition(":")
    if module:
        __import__(module)
    for spelling in (name, f"{name}-v0"):
        if spelling in gym.registry:
            return gym.registry[spelling]
    raise ValueError(
        f'Unknown env "{env_id}".{checks.suggestion(name, cascade_gym.ENV_IDS)} '
        "`cascade-gym list` shows them all."
    )


def _as_typed(value: Any) -> str | None:
    """Return a value as `--set` would take it, or `None` if it can't be typed."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, np.ndarray | np.generic) and value.size <= _LONGEST_ARGUMENT:
        value = value.tolist()
    text = repr(value)
    if len(text) > _LONGEST_ARGUMENT or "..." in text:
        return None
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return None
    return text
