"""Call any agent's `act` and `update` with the further arguments that they name."""

import inspect
from collections.abc import Callable
from typing import Any


class Caller:
    """Offers `act` the `features` and `available`, and `update` the `reward` and `features`."""

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        self._for_act = named_arguments(agent.act, ("features", "available"))
        # The first two are the list and its feedback, whatever they are called.
        self._for_update = named_arguments(agent.update, ("reward", "features"), after=2)

    def act(self, features: Any, available: Any) -> Any:
        if not self._for_act:
            return self.agent.act()
        offered = {"features": features, "available": available}
        return self.agent.act(**{name: offered[name] for name in self._for_act})

    def update(self, ranking: Any, observation: Any, reward: Any, features: Any) -> None:
        if not self._for_update:
            self.agent.update(ranking, observation)
            return
        offered = {"reward": reward, "features": features}
        self.agent.update(
            ranking, observation, **{name: offered[name] for name in self._for_update}
        )


def named_arguments(
    method: Callable[..., Any], offered: tuple[str, ...], after: int = 0
) -> list[str]:
    try:
        names = list(inspect.signature(method).parameters)
    except (TypeError, ValueError):  # A method in C may have no signature.
        return []
    return [name for name in names[after:] if name in offered]
