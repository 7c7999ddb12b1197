"""Put an agent and an env back to how they stood, so that a run can be played again."""

import collections
import copyreg
import functools
import random
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import global_random
from _cascade_core.user_modules import is_users_module
from cascade_agents.compiling.mark import is_marked
from cascade_agents.fast.base.agent import Agent
from cascade_gym.envs.base import is_bare


class Checkpoint:
    """Restores in place, so that whatever else refers to these objects stays right.

    It sees into arrays, containers, generators, wrappers and the user's own objects. Our click
    models need no saving: `reset` starts them afresh from the env's generator.
    """

    def __init__(self, agent: Any, env: gym.Env[Any, Any]) -> None:
        self._undo: list[Callable[[], Any]] = [
            functools.partial(global_random.set_state, global_random.get_state())
        ]
        pending = [agent, env.unwrapped.np_random]
        if not is_bare(env) or is_users_module(type(env.unwrapped).__module__):
            pending.append(env)
        seen = {}
        while pending:
            value = pending.pop()
            if not isinstance(value, int | float | str) and id(value) not in seen:
                seen[id(value)] = value
                pending += self._save(value)

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def _save(self, value: Any) -> list[Any]:
        """Save one object, and return those that it holds."""

        def later(undo: Callable[..., Any], *arguments: Any) -> None:
            self._undo.append(functools.partial(undo, *arguments))

        if isinstance(value, np.ndarray):
            if value.flags.writeable:
                later(np.copyto, value, value.copy())
        elif isinstance(value, tuple):
            return list(value)
        elif isinstance(value, dict):
            later(value.clear)
            later(value.update, dict(value))
            return list(value.values())
        elif isinstance(value, list | collections.deque | set):
            later(value.clear)
            later(value.update if isinstance(value, set) else value.extend, list(value))
            return list(value)
        elif isinstance(value, np.random.Generator):
            later(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            later(value.set_state, value.get_state(legacy=False))
        elif isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
            later(value.setstate, value.getstate())
        elif _may_have_state(value):
            slots = [name for name in copyreg._slotnames(type(value)) if hasattr(value, name)]  # type: ignore[attr-defined]
            for name in slots:
                later(object.__setattr__, value, name, getattr(value, name))
            of_class = vars(type(value)).values() if is_marked(value) else ()
            held = [getattr(value, name) for name in slots]
            return [getattr(value, "__dict__", None), *held, *of_class]
        return []


def _may_have_state(value: Any) -> bool:
    module = type(value).__module__
    if not isinstance(module, str):  # as for a function from some versions of Cython
        return False
    return (
        isinstance(value, Agent | gym.Env | gym.Space)
        or module.startswith("gymnasium.wrappers")
        or is_users_module(module)
        or is_marked(value)
    )
