"""The built-in agents that run their class from `plain/`, as they have no version in `fast/`.

Each class here adds input checks to its plain class, so that it rejects bad input as the other
built-in agents do. An experiment that compiles the agent uses the plain class's methods directly.
"""

import functools
import inspect
from typing import Any, TypeVar

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import OwnsArrays
from cascade_agents.compiling.decorator import ONLY_VALIDATES_ARGUMENTS
from cascade_agents.fast.base.agent import checked_feedback
from cascade_agents.plain import cascading_ps, cascading_vi, glr_cascade_kl_ucb, pbm_ucb

_Class = TypeVar("_Class", bound=type)
_SIZES = ("n_items", "n_slots", "n_states", "session_length")
_USE_MAKE_AGENT = "Build it with make_agent(name, env)"


def _checks_only(agent_class: _Class) -> _Class:
    """Tell the compiler to skip this class's own methods, since they only check their input."""
    setattr(agent_class, ONLY_VALIDATES_ARGUMENTS, True)
    return agent_class


def _checked_init(plain_init: Any) -> Any:
    """Wrap a plain class's `__init__` so that it first checks its arguments.

    This covers the sizes, `seed`, `horizon`, `rewards`, and each parameter with a float default,
    which must be at least 0. The plain class must check any other parameter itself.
    """
    signature = inspect.signature(plain_init)

    @functools.wraps(plain_init)
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        given = signature.bind(self, *args, **kwargs).arguments
        given["n_items"], given["n_slots"] = checks.sizes(given["n_items"], given["n_slots"])
        for name, value in given.items():
            if isinstance(signature.parameters[name].default, float):
                given[name] = checks.number(name, value, 0)
            elif name == "seed" and value is not None:
                given[name] = checks.whole_number(name, value, low=0)
            elif name == "horizon" and value is not None:
                given[name] = checks.whole_number(name, value, low=1)
        if "n_states" in signature.parameters:
            self._assumes_rewards = given.get("rewards") is None  # See `check_fit`.
            given |= _checked_session_arguments(given)
        plain_init(**given)
        # The checks need the sizes later, and a plain class may not store them all.
        vars(self).update({size: given[size] for size in _SIZES if size in given})

    return __init__


def _checked_session_arguments(given: dict[str, Any]) -> dict[str, Any]:
    sizes = (given.get(name, 1) for name in _SIZES)  # The last two are optional, and default to 1.
    n_items, _, n_states, length = checks.session_sizes(*sizes)
    rewards = checks.rewards(given.get("rewards"), n_states, n_items)
    return {"n_states": n_states, "session_length": length, "rewards": rewards}


def _checked_update(plain_update: Any) -> Any:
    """Wrap a plain class's `update` so that it first checks the list and its feedback."""

    @functools.wraps(plain_update)
    def update(self: Any, ranking: Any, observation: Any, *args: Any, **kwargs: Any) -> None:
        items, feedback = checked_feedback(ranking, observation, self.n_items, self.n_slots)
        plain_update(self, np.array(items), feedback, *args, **kwargs)

    return update


def _checked_session_act(plain_act: Any) -> Any:
    """Wrap `act(state, step)` so that it first checks both arguments."""

    @functools.wraps(plain_act)
    def act(self: Any, state: Any = None, step: Any = None) -> Any:
        state = _checked_index(self, "state", state, "n_states")
        step = _checked_index(self, "step", step, "session_length")
        return plain_act(self, state, step)

    return act


def _checked_session_update(plain_update: Any) -> Any:
    """Wrap `update(ranking, observation, state, next_state)` so that it first checks all four."""
    checked_update = _checked_update(plain_update)

    @functools.wraps(plain_update)
    def update(
        self: Any,
        ranking: Any,
        observation: Any,
        state: Any = None,
        next_state: Any = None,
        step: Any = None,  # Accepted but ignored, since the model is the same at every step.
    ) -> None:
        state = _checked_index(self, "state", state, "n_states")
        next_state = _checked_index(self, "next_state", next_state, "n_states")
        checked_update(self, ranking, observation, state, next_state)

    return update


def _checked_index(agent: Any, name: str, value: Any, size_name: str) -> int:
    """Check a state or step against the agent's size `size_name`. If that is 1, `None` means 0."""
    size = getattr(agent, size_name)
    if value is None and size > 1:
        raise ValueError(
            f"{agent.name} has {size_name}={size}, so it needs {name}. Call act(state, step) and "
            "update(ranking, feedback, state, next_state), with values from the env's observations."
        )
    # Indexing with () turns a 0-dimensional array into a scalar.
    index = 0 if value is None else checks.whole_number(name, np.asarray(value)[()], low=0)
    if index >= size:
        raise ValueError(
            f"{name}={index} is out of range, since {agent.name} has {size_name}={size}. "
            f"{_USE_MAKE_AGENT}, which reads the env's sizes."
        )
    return index


@_checks_only
class _FromPlain(OwnsArrays):
    """Base class that supplies `revision` and `round`, which every built-in agent has."""

    revision = 1

    @property
    def round(self: Any) -> Any:
        return self.t  # The plain class counts the rounds.


@_checks_only
class PBMUCB(pbm_ucb.PBMUCB, _FromPlain):
    __doc__ = pbm_ucb.PBMUCB.__doc__
    name = "PBM-UCB"
    __init__ = _checked_init(pbm_ucb.PBMUCB.__init__)
    update = _checked_update(pbm_ucb.PBMUCB.update)


@_checks_only
class GLRCascadeKLUCB(glr_cascade_kl_ucb.GLRCascadeKLUCB, _FromPlain):
    __doc__ = glr_cascade_kl_ucb.GLRCascadeKLUCB.__doc__
    name = "GLR-CascadeKL-UCB"
    __init__ = _checked_init(glr_cascade_kl_ucb.GLRCascadeKLUCB.__init__)
    update = _checked_update(glr_cascade_kl_ucb.GLRCascadeKLUCB.update)


@_checks_only
class CascadingPS(cascading_ps.CascadingPS, _FromPlain):
    __doc__ = cascading_ps.CascadingPS.__doc__
    name = "CascadingPS"
    __init__ = _checked_init(cascading_ps.CascadingPS.__init__)
    act = _checked_session_act(cascading_ps.CascadingPS.act)
    update = _checked_session_update(cascading_ps.CascadingPS.update)


@_checks_only
class CascadingVI(cascading_vi.CascadingVI, _FromPlain):
    __doc__ = cascading_vi.CascadingVI.__doc__
    name = "CascadingVI"
    __init__ = _checked_init(cascading_vi.CascadingVI.__init__)
    act = _checked_session_act(cascading_vi.CascadingVI.act)
    update = _checked_session_update(cascading_vi.CascadingVI.update)


def check_fit(agent: Any, metadata: dict[str, Any]) -> None:
    """Check that an agent of this module, which the user may have built by hand, matches the env.

    Raise `ValueError` if a size differs. Warn if the agent wrongly assumes that all rewards are 1.
    """
    env_size = {size: metadata.get(size, 1) for size in _SIZES}  # 1 for an env without sessions
    mismatched = [
        size for size in _SIZES if getattr(agent, size, None) not in (None, env_size[size])
    ]
    if mismatched:
        agent_text = ", ".join(f"{size}={getattr(agent, size)}" for size in mismatched)
        env_text = ", ".join(f"{size}={env_size[size]}" for size in mismatched)
        raise ValueError(
            f"The agent is for {agent_text}, but the env has {env_text}. {_USE_MAKE_AGENT}."
        )
    if getattr(agent, "_assumes_rewards", False) and np.any(metadata.get("rewards", 1) != 1):
        messages.warn(
            f"{agent.name} assumes that every click earns 1, but this env has other rewards. "
            f"{_USE_MAKE_AGENT}, or give it rewards=env.unwrapped.rewards."
        )
