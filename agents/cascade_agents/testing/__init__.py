"""Check an agent of your own for the usual mistakes, as `check_env` does for an env."""

import functools
import inspect
from typing import Any

import numpy as np

from cascade_agents.calling import named_arguments
from cascade_agents.formulas.agent import ScoreError
from cascade_agents.registry import constructor_arguments, takes_contexts
from cascade_agents.testing.learning import check_learning
from cascade_agents.testing.player import (
    HORIZON,
    N_ITEMS,
    N_SLOTS,
    AgentMistake,
    ContextPlayer,
    Player,
)
from cascade_agents.testing.randomness import check_global_state, check_seed
from cascade_agents.testing.unseen_slots import check_unseen_slots

__all__ = ["AgentMistake", "check_agent"]


def check_agent(agent_class: Any, **params: Any) -> None:
    """Play an agent on small problems, and raise `AgentMistake` at the first mistake found.

    It looks for repeated or out-of-range items, a changed argument, global random state, an
    ignored seed, and ⋆ taken as a miss or a click. The agent must also find the one good item
    of six, wherever it is, within 16,000 rounds. One that credits a click to the whole list, as
    REINFORCE does, passes.

    Args:
        agent_class: A class with `act` and `update`, built as `compare` would build it. If it
            takes `features`, item i's are the i-th unit vector. If `act` takes them, the items
            change rows in every round.
        **params: Its own parameters.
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
    features = np.eye(N_ITEMS)

    contextual, act = takes_contexts(agent_class), inspect.getattr_static(agent_class, "act")
    # One that names `available` also gets two rows that are no candidates.
    n_rows = N_ITEMS + 2 * (contextual and bool(named_arguments(act, ("available",))))
    problem = {"n_features": N_ITEMS, "contextual": True} if contextual else {"features": features}

    def build(seed: int) -> Player:
        facts = {"n_items": n_rows, "n_slots": N_SLOTS, "horizon": HORIZON, "seed": seed, **problem}
        agent = agent_class(**constructor_arguments(agent_class, facts, params))
        return ContextPlayer(agent, n_rows) if contextual else Player(agent)

    try:
        check_global_state(build)
    except ScoreError as error:
        raise AgentMistake(str(error)) from error
    if not np.array_equal(features, np.eye(N_ITEMS)):
        raise AgentMistake("It changed its features argument. Work on a copy.")
    check_seed(build)
    check_unseen_slots(build)
    check_learning(build)
