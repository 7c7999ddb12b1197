"""An agent as a row of an experiment: its label, what decides its runs, and how it plays."""

import abc
import contextlib
import random
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from _cascade_core.arrays import Ints
from cascade_agents import AGENTS
from cascade_agents.registry import constructor_arguments, facts_of, needs_features, own_parameters
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.episode import Episode, RoundMarker, play
from cascade_gym.experiments.fingerprint import describe
from cascade_gym.experiments.problem import Seeds
from cascade_gym.experiments.user_code import SourceFile

_global_state_lock = threading.RLock()


class Entrant(abc.ABC):
    label: str
    # As it would be typed on the command line, or `None` for a class handed over in Python.
    typed: str | None
    # Whether it gets a worker process even with one job, so that a crash takes nothing else down.
    isolated = False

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
    def play(self, env: ClickEnv, seeds: Seeds, steps: Ints, marker: RoundMarker) -> Episode:
        """Play one run, from scratch."""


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
        self._built_in = agent_class in AGENTS.values()
        self.isolated = typed is not None and not self._built_in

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
        if self._built_in:
            return identity | {"agent": agent_class.name, "revision": revisions[0]}
        source = self._source[0].digest() if self._source else describe(agent_class)
        return identity | {"agent": agent_class.__name__, "revision": revisions, "source": source}

    def check(self, env: ClickEnv) -> None:
        arguments = constructor_arguments(self.agent_class, facts_of(env, 0), self._params)
        if self._built_in:
            self.agent_class(**arguments)

    def play(self, env: ClickEnv, seeds: Seeds, steps: Ints, marker: RoundMarker) -> Episode:
        # With resample=True the problem, and so the features, exist only after the reset.
        env.reset(seed=seeds.users)
        agent_class = self.agent_class
        arguments = constructor_arguments(agent_class, facts_of(env, seeds.agent), self._params)
        with contextlib.nullcontext() if self._built_in else seeded_global_state(seeds.agent):
            return play(agent_class(**arguments), env, seeds.users, steps, marker)


@contextlib.contextmanager
def seeded_global_state(seed: int) -> Iterator[None]:
    """Seed the global generators for one run of code that may use them, then put them back.

    Such an agent's figures would otherwise depend on what its worker had run before.
    """
    torch = sys.modules.get("torch")
    with _global_state_lock, contextlib.ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.manual_seed(seed)
            torch.set_num_threads(1)
        yield
