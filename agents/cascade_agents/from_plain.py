"""Make a built-in agent of a class in `plain/` that has no tuned twin."""

import functools
import importlib
import inspect
from typing import Any

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import OwnsArrays
from cascade_agents.compiling.decorator import CHECKS_ONLY, MARK
from cascade_agents.fast.base.agent import checked_feedback

_SIZES = ("n_items", "n_slots", "n_states", "session_length")
_BUILD_IT = "Build it with make_agent(name, env)"


def from_plain(module: str, name: str, revision: int = 1) -> Any:
    """Return a subclass that refuses bad input as the tuned agents do. A run skips its checks.

    A parameter whose default is a float must be at least 0. The class checks its others itself.
    """
    members = vars(importlib.import_module(f"cascade_agents.plain.{module}")).values()
    (plain,) = (member for member in members if getattr(member, MARK, False))
    signature = inspect.signature(plain)
    is_planner = "n_states" in signature.parameters

    @functools.wraps(plain.__init__)
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        given = signature.bind(*args, **kwargs).arguments
        given["n_items"], given["n_slots"] = checks.sizes(given["n_items"], given["n_slots"])
        for key, value in given.items():
            if isinstance(signature.parameters[key].default, float):
                given[key] = checks.number(key, value, 0)
            elif key in ("seed", "horizon") and value is not None:
                given[key] = checks.whole_number(key, value, low=int(key == "horizon"))
        if is_planner:
            self._assumes_rewards = given.get("rewards") is None
            given |= _checked_sessions(given)
        plain.__init__(self, **given)
        vars(self).update({size: given[size] for size in _SIZES if size in given})

    @functools.wraps(plain.update)
    def update(self: Any, ranking: Any, observation: Any, *args: Any, **kwargs: Any) -> None:
        items, feedback = checked_feedback(ranking, observation, self.n_items, self.n_slots)
        plain.update(self, np.array(items), feedback, *args, **kwargs)

    own = {"__init__": __init__, "update": update, "round": property(lambda self: self.t)}
    own |= _planners_methods(plain, update) if is_planner else {}
    about = {"name": name, "revision": revision, "__doc__": plain.__doc__, CHECKS_ONLY: True}
    # A pickle finds it here by its name.
    globals()[plain.__name__] = type(plain.__name__, (plain, OwnsArrays), own | about)
    return globals()[plain.__name__]


def _planners_methods(plain: Any, checked_update: Any) -> dict[str, Any]:
    @functools.wraps(plain.act)
    def act(self: Any, state: Any = None, step: Any = None) -> Any:
        state = _position(self, "state", state, "n_states")
        return plain.act(self, state, _position(self, "step", step, "session_length"))

    @functools.wraps(plain.update)
    def update(
        self: Any,
        ranking: Any,
        observation: Any,
        state: Any = None,
        next_state: Any = None,
        step: Any = None,  # Any `update` may be offered it, but the model is the same at each step.
    ) -> None:
        state = _position(self, "state", state, "n_states")
        next_state = _position(self, "next_state", next_state, "n_states")
        checked_update(self, ranking, observation, state, next_state)

    return {"act": act, "update": update}


def _position(planner: Any, name: str, value: Any, size: str) -> int:
    """Check a state or a step. It may be left out only where there is just one."""
    count = getattr(planner, size)
    if value is None and count > 1:
        raise ValueError(
            f"{planner.name} has {size}={count}, so it needs {name}. Call act(state, step) and "
            "update(ranking, feedback, state, next_state), with those of the env's observations."
        )
    number = 0 if value is None else checks.whole_number(name, np.asarray(value)[()], low=0)
    if number >= count:
        raise ValueError(
            f"{name}={number} is out of range, since {planner.name} has {size}={count}. "
            f"{_BUILD_IT}, which reads the env's sizes."
        )
    return number


def check_fit(agent: Any, facts: dict[str, Any]) -> None:
    """Hold one of these agents, which may have been built by hand, to the facts of its env."""
    sizes = [
        size for size in _SIZES if getattr(agent, size, None) not in (None, facts.get(size, 1))
    ]
    if sizes:
        own = ", ".join(f"{size}={getattr(agent, size)}" for size in sizes)
        real = ", ".join(f"{size}={facts.get(size, 1)}" for size in sizes)
        raise ValueError(f"The agent is for {own}, but the env has {real}. {_BUILD_IT}.")
    if getattr(agent, "_assumes_rewards", False) and np.any(facts.get("rewards", 1) != 1):
        messages.warn(
            f"{agent.name} takes every click to earn 1, but this env has other rewards. "
            f"{_BUILD_IT}, or give it rewards=env.unwrapped.rewards."
        )


def _checked_sessions(given: dict[str, Any]) -> dict[str, Any]:
    sizes = (given.get(name, 1) for name in _SIZES)
    n_items, _, n_states, length = checks.session_sizes(*sizes)
    rewards = checks.rewards(given.get("rewards"), n_states, n_items)
    return {"n_states": n_states, "session_length": length, "rewards": rewards}
