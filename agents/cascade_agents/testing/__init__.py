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
from cascade_agents.testing.click_models import ClickModel, make_click_model
from cascade_agents.testing.player import (
    HORIZON,
    AgentMistake,
    ContextPlayer,
    Player,
    PlayerFactory,
    takes_observation_as_reward,
)

__all__ = ["AgentMistake", "check_agent"]


def check_agent(
    agent_class: Any, env: Any = None, env_kwargs: Mapping[str, Any] | None = None, **params: Any
) -> None:
    """Play an agent on small problems, and raise `AgentMistake` at the first mistake found.

    It looks for repeated or out-of-range items, a changed argument, global random state, an
    ignored seed, and an unseen slot (one below the last click, coded 2) counted as a rejection or a
    click. The agent must also find the one good item of six, wherever it is, within 16,000 rounds.
    An agent that credits a click to the whole list, as REINFORCE does, passes.

    Args:
        agent_class: A class with `act` and `update`, built as `compare` would build it. If its
            constructor takes `features`, item i has the i-th unit vector. If `act` takes
            `features`, the items change rows in every round.
        env: The env that the agent is meant for, if its click model is not the cascade: an id such
            as `"PositionBasedBandit-v0"`, or a class or function that takes `weights` and
            `n_slots`. The agent may then count an unseen slot as a miss. `"CascadeSession-v0"`
            gives the cascade model with one state and sessions of one list, so planning is not
            checked.
        env_kwargs: The env's arguments, such as `click_model` or `n_slots`, but not its weights.
        **params: The agent's own parameters. If the agent has a parameter named `env` or
            `env_kwargs`, that argument goes to the agent instead, unless a `functools.partial` has
            already set the parameter.

    Raises:
        ValueError: If the env can't be used, or a parameter is unknown or missing.
        AgentMistake: At the first mistake. The message says what is wrong and how to fix it.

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
                f"The agent has no method {method}. It needs act() and "
                "update(ranking, observation)."
            )
    env_arguments = {"env": env, "env_kwargs": env_kwargs}
    # If the agent has a parameter with one of these names, the argument is meant for the agent.
    for name, parameter in _constructor_parameters(agent_class).items():
        if name in env_arguments and name not in params:
            value = env_arguments.pop(name)
            is_required = parameter.default is parameter.empty
            if value is not None or is_required:
                params[name] = value
    click_model = make_click_model(env_arguments.get("env"), env_arguments.get("env_kwargs"))
    n_items = click_model.n_items
    features = np.eye(n_items)

    contextual = takes_contexts(agent_class)  # whether it can rank new candidates in every round
    n_rows = n_items
    if contextual and named_arguments(inspect.getattr_static(agent_class, "act"), ("available",)):
        n_rows += 2  # Add unavailable rows, to check that the agent avoids them.

    def build(seed: int) -> Player:
        metadata: dict[str, Any] = {
            "n_items": n_rows,
            "n_slots": click_model.n_slots,
            "horizon": HORIZON,
            "seed": seed,
        }
        if contextual:
            metadata |= {"n_features": n_items, "contextual": True}
        else:
            metadata["features"] = features
        if click_model.has_rewards:
            metadata["rewards"] = np.ones((1, n_rows))
        agent = agent_class(**constructor_arguments(agent_class, metadata, params))
        if contextual:
            return ContextPlayer(agent, click_model, n_rows)
        return Player(agent, click_model)

    try:
        _run_checks(build, click_model, features)
    except AgentMistake as mistake:
        if takes_observation_as_reward(agent_class):
            mistake.args = (
                "The second argument of update() is the observation, whatever it is called: for "
                "each slot 0 (no click), 1 (click) or 2 (unseen). For the reward, write "
                f"update(self, ranking, observation, reward). The failed check: {mistake}",
            )
        raise


def _run_checks(build: PlayerFactory, click_model: ClickModel, features: Floats) -> None:
    try:
        check_global_state(build, click_model)
    except ScoreError as error:
        raise AgentMistake(str(error)) from error
    if not np.array_equal(features, np.eye(click_model.n_items)):
        raise AgentMistake("The agent changed its features argument. Work on a copy.")
    check_seed(build, click_model)
    check_unseen_slots(build, click_model)
    check_learning(build, click_model)


def _constructor_parameters(agent_class: type) -> dict[str, inspect.Parameter]:
    """Return the constructor's parameters. `**kwargs` brings in those of the parent class."""
    parameters: dict[str, inspect.Parameter] = {}
    for owner in agent_class.__mro__[:-1]:
        parameters = {**inspect.signature(owner).parameters, **parameters}
        if not takes_any_parameter(owner):
            break
    return parameters
