"""Call an agent's `act` and `update` with the optional arguments that their signatures ask for."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from _cascade_core.jit import inherits_methods
from cascade_agents.fast.base.contexts import ContextAgent

_SESSION_ARGUMENTS = ("state", "step", "next_state")
_ACT_ARGUMENTS = ("features", "available", "state", "step")
_UPDATE_ARGUMENTS = ("reward", "features", "available", *_SESSION_ARGUMENTS)


class Caller:
    """Calls an agent's methods, and passes each one only the optional arguments that it names.

    `act` may name `features`, `available`, `state` and `step`. `update` may also name `reward` and
    `next_state`. `contextual` says whether the env has new candidates in every round, and
    `sessions` whether its user has a state that changes from list to list. Without sessions,
    `state`, `step` and `next_state` keep the agent's defaults, and are 0 if they have no default.

    Attributes:
        for_act: The names of the optional arguments that are passed to `act`.
        for_update: The same for `update`.
    """

    def __init__(self, agent: Any, contextual: bool, sessions: bool = False) -> None:
        self.agent = agent

        def arguments_for(method_name: str, offered: tuple[str, ...], skip: int = 0) -> list[str]:
            if not contextual and inherits_methods(agent, ContextAgent, method_name):
                return []  # A built-in agent got the env's fixed features in its constructor.
            method = getattr(agent, method_name)
            names = named_arguments(method, offered, skip)
            if sessions:
                return names
            return [
                name for name in names if name not in _SESSION_ARGUMENTS or requires(method, name)
            ]

        self.for_act = arguments_for("act", _ACT_ARGUMENTS)
        # The first two parameters are the list and its feedback, whatever they are called.
        self.for_update = arguments_for("update", _UPDATE_ARGUMENTS, skip=2)

    def act(self, inputs: Mapping[str, Any]) -> Any:
        """Call `act`. `inputs` maps names such as `features` to this round's values."""
        return self.agent.act(**{name: inputs.get(name, 0) for name in self.for_act})

    def update(
        self,
        ranking: Any,
        observation: Any,
        reward: Any,
        inputs: Mapping[str, Any],
        next_state: int = 0,
    ) -> None:
        values = {**inputs, "reward": reward, "next_state": next_state}
        optional = {name: values.get(name, 0) for name in self.for_update}
        self.agent.update(ranking, observation, **optional)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In pickles from an earlier release, the attribute names start with an underscore.
        vars(self).update({name.lstrip("_"): value for name, value in state.items()})


def named_arguments(
    method: Callable[..., Any], offered: tuple[str, ...], skip: int = 0
) -> list[str]:
    """Return the method's parameters that are in `offered`, leaving out its first `skip` ones."""
    try:
        names = list(inspect.signature(method).parameters)
    except (TypeError, ValueError):  # A method in C may have no signature.
        return []
    return [name for name in names[skip:] if name in offered]


def requires(function: Any, name: str) -> bool:
    """Return whether the function has a parameter of this name with no default."""
    if not function or not named_arguments(function, (name,)):
        return False
    return inspect.signature(function).parameters[name].default is inspect.Parameter.empty


def has_act_and_update(agent_class: Any) -> bool:
    """Return whether the class has this package's `act()` and `update(ranking, observation)`.

    A deep RL agent may have unrelated methods with the same names, so the signatures are checked.
    """
    try:
        offered: tuple[str, ...] = ("features", "available")
        # Many RL agents have `act(state)`, so accept it only if `update` takes `ranking`.
        if requires(agent_class.update, "ranking"):
            offered += ("state", "step")
        for_act = dict.fromkeys(named_arguments(agent_class.act, offered))
        # Binding raises `TypeError` if a call with these placeholder arguments would.
        inspect.signature(agent_class.act).bind("self", **for_act)
        inspect.signature(agent_class.update).bind_partial("self", "ranking", "observation")
    except (TypeError, AttributeError):
        return False
    return True
