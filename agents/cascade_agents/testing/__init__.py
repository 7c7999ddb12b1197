"""Check an agent of your own for the usual mistakes, as `check_env` does for an env."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from _cascade_core.arrays import Floats
from cascade_agents.caller import named_arguments
from cascade_agents.compiling.score_python import ScoreError
from cascade_agents.registry import constructor_arguments, takes_any_parameter, takes_contexts
from cascade_agents.testing.behaviour import (
    check_global_state,
    check_learning,
    check_seed,
    check_unseen_slots,
)
from cascade_agents.testing.player import (
    HORIZON,
    AgentMistake,
    Build,
    ContextPlayer,
    Player,
    takes_observation_as_reward,
)
from cascade_agents.testing.users import Users, users_of

__all__ = ["AgentMistake", "check_agent"]


def check_agent(
    agent_class: Any, env: Any = None, env_kwargs: Mapping[str, Any] | None = None, **params: Any
) -> None:
    """Play an agent on small problems, and raise `AgentMistake` at the first mistake found.

    It looks for repeated or out-of-range items, a changed argument, global random state, an
    ignored seed, and ⋆ taken as a miss or a click. The agent must also find the one good item
    of six, wherever it is, within 16,000 rounds. One that credits a click to the whole list, as
    REINFORCE does, passes.

    Args:
        agent_class: A class with `act` and `update`, built as `compare` would build it. If it takes
            `features`, item i's are the i-th unit vector. If `act` takes them, the items change
            rows in every round.
        env: The users that it is meant for, if they are no cascade: an id such as
            `"PositionBasedBandit-v0"`, or a class or function that takes `weights` and `n_slots`.
            It may then count ⋆ as a miss. `"CascadeSession-v0"` gives cascade users with one
            state and sessions of one list, so planning is not checked.
        env_kwargs: The env's arguments, such as `click_model` or `n_slots`, but not its weights.
        **params: Its own parameters. If it has one named `env` or `env_kwargs`, that argument goes
            to it, unless a `functools.partial` has set the parameter.

    Raises:
        ValueError: If the env can't be used, or a parameter is unknown or missing.
        AgentMistake: At the first mistake. The message says what is wrong and how to mend it.

    Examples:
        >>> from cascade_agents.testing import AgentMistake, check_agent
        >>> class Stuck:
        ...     def act(self):
        ...         return [0, 0]
        ...
        ...     def update(self, ranking, observation):
        ...         pass
        >>> try:
        ...     check_agent(Stuck)
        ... except AgentMistake as mistake:
        ...     print(mistake)
        act() returned [0, 0], with a repeated item, which wastes a slot.
    """
    if isinstance(agent_class, functools.partial):
        agent_class, params = agent_class.func, agent_class.keywords | params
    if not isinstance(agent_class, type):
        raise AgentMistake("check_agent takes the class itself, since it builds several agents.")
    for method in ("act", "update"):
        if not callable(getattr(agent_class, method, None)):
            raise AgentMistake(
                f"It has no method {method}: it needs act() and update(ranking, observation)."
            )
    where = {"env": env, "env_kwargs": env_kwargs}
    for name, parameter in _constructor_parameters(agent_class).items():
        if name in where and name not in params:
            value = where.pop(name)
            if value is not None or parameter.default is parameter.empty:
                params[name] = value
    users = users_of(where.get("env"), where.get("env_kwargs"))
    n_items, n_slots = users.n_items, users.n_slots
    features = np.eye(n_items)

    contextual, act = takes_contexts(agent_class), inspect.getattr_static(agent_class, "act")
    # One that names `available` also gets two rows that are no candidates.
    n_rows = n_items + 2 * (contextual and bool(named_arguments(act, ("available",))))
    problem = {"n_features": n_items, "contextual": True} if contextual else {"features": features}

    def build(seed: int) -> Player:
        facts = {"n_items": n_rows, "n_slots": n_slots, "horizon": HORIZON, "seed": seed, **problem}
        facts |= {"rewards": np.ones((1, n_rows))} if users.has_rewards else {}
        agent = agent_class(**constructor_arguments(agent_class, facts, params))
        return ContextPlayer(agent, users, n_rows) if contextual else Player(agent, users)

    try:
        _check_play(build, users, features)
    except AgentMistake as mistake:
        if takes_observation_as_reward(agent_class):
            mistake.args = (
                "The second argument of update() is the observation, whatever it is called: for "
                "each slot 0 (no click), 1 (click) or 2 (unseen). For the reward, write "
                f"update(self, ranking, observation, reward). As it is: {mistake}",
            )
        raise


def _check_play(build: Build, users: Users, features: Floats) -> None:
    try:
        check_global_state(build, users)
    except ScoreError as error:
        raise AgentMistake(str(error)) from error
    if not np.array_equal(features, np.eye(users.n_items)):
        raise AgentMistake("It changed its features argument. Work on a copy.")
    check_seed(build, users)
    check_unseen_slots(build, users)
    check_learning(build, users)


def _constructor_parameters(agent_class: type) -> dict[str, inspect.Parameter]:
    """Include those of its parents, as far as it hands `**kwargs` on."""
    found: dict[str, inspect.Parameter] = {}
    for owner in agent_class.__mro__[:-1]:
        found = {**inspect.signature(owner).parameters, **found}
        if not takes_any_parameter(owner):
            break
    return found
