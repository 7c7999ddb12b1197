"""All that the runner knows of an agent, however it is written."""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import gymnasium as gym

from cascade_gym.experiments.specs import fingerprints
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.old_fingerprints import as_earlier_releases
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.source_files import SourceFile
from cascade_gym.experiments.specs.user_code import Code

Played = TypeVar("Played", covariant=True)


class RunError(Exception):
    """Its message says in full why a run failed, so no traceback goes with it."""


class Run(Protocol[Played]):
    """The two ways to play one run."""

    def take_turns(self, agent: Any) -> Played:
        """Call the agent's `act` and `update` in each round."""

    def let_learn(self, learner: Any) -> Played:
        """Hand the env to the learner's `learn`, and stop it at the horizon."""


class Parsed(NamedTuple):
    """An AGENT of the command line, taken apart."""

    name: str
    place: str  # how it is typed, without parameters
    what: Any  # for `accepts`
    suffix: str  # the parameters, from their colon


class Inspection(NamedTuple):
    """What is known of an agent on one env before any run."""

    refusal: Any  # the error that would stop every run, if there is one
    identity: Mapping[str, Any] = {}
    breaks_own_ties: bool = False
    earlier_identities: list[dict[str, Any]] | None = None  # unless they are worked out on demand


class AgentSpec(abc.ABC):
    """An agent as a row of an experiment.

    Attributes:
        label: The row's name.
        typed: As it would be typed on the command line, or `None` for a class given in Python.
    """

    # Whether it gets a worker process even with one job, so that a crash takes nothing else down.
    isolated = False
    # Whether each run takes a new worker over, and prints to the file `facts["log"]`.
    own_process = False
    # Whether a fault in it fails its own row and not the whole command, as when a `*` matched it.
    fails_alone = False
    # Why it can't run at all, if it can't.
    failure: str | None = None
    # Whether it is one of our bandit agents, which leave the global generators alone.
    built_in = False
    # Whether any of it is the user's, so that its stored runs are tested before they are reused.
    has_users_code = True
    # Whether it is a user's class that picks items by its own code, and so breaks its own ties.
    breaks_own_ties = False
    # The classes that it is made of.
    codes: Sequence[Code] = ()
    # Whether it takes `**kwargs`, and so more than its `parameters`.
    takes_any_parameter = False
    # Where `tune` looks, unless it is told.
    ranges: Mapping[str, Any] = {}

    def __init__(self, label: str, typed: str | None, what: Any, params: dict[str, Any]) -> None:
        self.label, self.typed = label, typed

    def loaded(self) -> "AgentSpec":
        """Return the spec that can build the agent. That may import the user's file."""
        return self

    @property
    def source(self) -> SourceFile | None:
        """The user's file that it is given as, if any."""
        return next((code.source for code in reversed(self.codes) if code.source), None)

    @property
    def folder(self) -> str | None:
        return None if self.source is None else self.source.folder

    @staticmethod
    def parse(text: str) -> Parsed | None:
        """Read a spelling of this kind's own. Names and `file.py::Class` need none."""
        return None

    @staticmethod
    @abc.abstractmethod
    def accepts(what: Any) -> bool:
        """Say whether this kind serves a name, a class's `Code`, or what a `parse` gave."""

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Each parameter that it has, with its present value."""

    def lacks_value(self, name: str) -> bool:
        """Say whether this parameter has neither a value nor a default."""
        return self.parameters.get(name, inspect.Parameter.empty) is inspect.Parameter.empty

    @abc.abstractmethod
    def identity(self, describe: Describe) -> dict[str, Any]:
        """Return all that decides its runs on a given problem, as plain data."""

    def identity_on(self, env: gym.Env[Any, Any], describe: Describe) -> dict[str, Any]:
        """Add whatever decides its runs only on an env like this one."""
        return self.identity(describe)

    def earlier_identities(self, env: gym.Env[Any, Any]) -> list[dict[str, Any]]:
        return as_earlier_releases(functools.partial(self.identity_on, env))

    def inspect(self, env: gym.Env[Any, Any], *, with_earlier: bool = False) -> Inspection:
        try:
            self.check(env)
        except ValueError as refusal:
            return Inspection(refusal)
        earlier = self.earlier_identities(env) if with_earlier else None
        identity = self.identity_on(env, fingerprints.describe)
        return Inspection(None, identity, self.breaks_own_ties, earlier)

    def tuning_start(self, example: Callable[[], Any]) -> tuple[dict[str, Any], Mapping[str, Any]]:
        """Return its `parameters` and `ranges` on the env that `example` makes."""
        return self.parameters, self.ranges

    @abc.abstractmethod
    def check(self, env: gym.Env[Any, Any]) -> None:
        """Raise a `ValueError` now for whatever would stop every run on this env."""

    @abc.abstractmethod
    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        """Import what it needs, and return a function that builds it for one run."""

    def play(self, built: Any, run: Run[Played]) -> Played:
        return run.take_turns(built)

    def caveats(self, problem: Problem) -> list[str]:
        """Say why its figures on this problem may not mean what the user thinks."""
        return []
