"""An agent as a row of an experiment: its label, what decides its runs, and how to build it."""

import abc
import functools
from collections.abc import Callable
from typing import Any

from cascade_agents import AGENTS
from cascade_agents.registry import constructor_arguments, facts_of, needs_features, own_parameters
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.naming.fingerprints import describe
from cascade_gym.experiments.naming.user_code import SourceFile


class Entrant(abc.ABC):
    label: str
    # As it would be typed on the command line, or `None` for a class handed over in Python.
    typed: str | None
    # Whether it gets a worker process even with one job, so that a crash takes nothing else down.
    isolated = False
    # Whether it is one of our bandit agents, which leave the global generators alone.
    built_in = False
    # Whether what it builds has `learn(env)`, in place of `act` and `update`.
    drives_the_env = False

    @property
    def needs_features(self) -> bool:
        return False

    @abc.abstractmethod
    def identity(self) -> dict[str, Any]:
        """Return all that decides its runs on a given problem, as plain data."""

    @abc.abstractmethod
    def check(self, env: ClickEnv) -> None:
        """Raise a `ValueError` now for whatever would stop every run on this env."""

    @abc.abstractmethod
    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        """Import what it needs, and return a function that builds it for one run."""


class BanditEntrant(Entrant):
    """A class with `act` and `update`: one of ours, or the user's."""

    def __init__(
        self,
        label: str,
        typed: str | None,
        agent_class: type,
        params: dict[str, Any],
        source: tuple[SourceFile, str] | None = None,
    ) -> None:
        for method in ("act", "update"):
            if not callable(getattr(agent_class, method, None)):
                raise ValueError(
                    f"{label} has no method {method}: an agent needs act() and "
                    "update(ranking, observation)."
                )
        self.label, self.typed, self._params, self._source = label, typed, params, source
        self._class = None if source else agent_class
        self.built_in = agent_class in AGENTS.values()
        self.isolated = typed is not None and not self.built_in

    @property
    def agent_class(self) -> Any:
        return getattr(self._source[0].module(), self._source[1]) if self._source else self._class

    @property
    def needs_features(self) -> bool:
        return needs_features(self.agent_class)

    def identity(self) -> dict[str, Any]:
        agent_class = self.agent_class
        revisions = [base.revision for base in agent_class.__mro__ if base in AGENTS.values()]
        identity = {"parameters": describe(own_parameters(agent_class) | self._params)}
        if self.built_in:
            return identity | {"agent": agent_class.name, "revision": revisions[0]}
        source = self._source[0].digest() if self._source else describe(agent_class)
        return identity | {"agent": agent_class.__name__, "revision": revisions, "source": source}

    def check(self, env: ClickEnv) -> None:
        arguments = constructor_arguments(self.agent_class, facts_of(env, 0), self._params)
        if self.built_in:
            self.agent_class(**arguments)

    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        arguments = constructor_arguments(self.agent_class, facts, self._params)
        return functools.partial(self.agent_class, **arguments)
