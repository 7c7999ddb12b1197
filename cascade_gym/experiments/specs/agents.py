"""What the runner knows of an agent, and the specs of the agents that are Python classes."""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import gymnasium as gym

from _cascade_core.isolation import own_copy
from cascade_agents import AGENTS, CascadeUCB1
from cascade_agents.caller import takes_turns
from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_agents.fast.base.agent import Agent, CountsAgent
from cascade_agents.fast.base.order import AUTO_REVISION
from cascade_agents.registry import (
    RANGES,
    constructor_arguments,
    facts_of,
    has_our_constructor,
    own_parameters,
    takes_any_parameter,
)
from cascade_gym.experiments.specs import fingerprints
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.old_fingerprints import as_earlier_releases
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.source_files import SourceFile
from cascade_gym.experiments.specs.user_code import Code, mutable_defaults

# All that the runner knows of an agent, however it is written.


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


# An agent that can't be loaded, where the others should run all the same.


class Broken(NamedTuple):
    cause: str


class BrokenSpec(AgentSpec):
    """It keeps its row, so that a folder marks the stored runs of its label as earlier ones."""

    has_users_code = False

    def __init__(self, label: str, typed: str | None, what: Broken, params: dict[str, Any]) -> None:
        super().__init__(label, typed, what, params)
        self.failure = f'The agent "{label}" failed before its first run: {what.cause}'

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Broken)

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    def identity(self, describe: Describe) -> dict[str, Any]:
        return {"agent": None}

    def check(self, env: gym.Env[Any, Any]) -> None:
        """It stops no other agent."""

    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        raise RunError(self.failure)


# A user's class with `act` and `update`.


class ClassSpec(AgentSpec):
    methods: tuple[str, ...] = ("act", "update")

    def __init__(self, label: str, typed: str | None, what: Code, params: dict[str, Any]) -> None:
        super().__init__(label, typed, what, params)
        for name in self.methods:
            if not callable(getattr(what.value, name, None)):
                raise ValueError(
                    f"{label} has no method {name}: an agent needs act() and "
                    "update(ranking, observation), or learn(env)."
                )
        self._params, self._code, self.codes = params, what, [what]
        self.isolated = typed is not None and not self.built_in
        self.breaks_own_ties = not (self.built_in or issubclass(what.value, Agent))
        self.takes_any_parameter = takes_any_parameter(what.value)

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code)

    @property
    def parameters(self) -> dict[str, Any]:
        return own_parameters(self._code.value) | self._params

    def identity(self, describe: Describe) -> dict[str, Any]:
        agent_class = self._code.value
        unused = _later_parameters(agent_class) - self._params.keys()
        parameters = {key: value for key, value in self.parameters.items() if key not in unused}
        identity = {"parameters": describe(parameters)}
        if issubclass(agent_class, CountsAgent):
            is_auto = describe(self.parameters.get("order")) == "auto"
            identity |= {"order revision": AUTO_REVISION} if is_auto else {}
        return identity | self._code_identity(describe)

    def _code_identity(self, describe: Describe) -> dict[str, Any]:
        agent_class, source = self._code.value, self._code.fingerprint(describe)
        revisions = [base.revision for base in agent_class.__mro__ if base in AGENTS.values()]
        return {"agent": agent_class.__name__, "revision": revisions, "source": source}

    def check(self, env: gym.Env[Any, Any]) -> None:
        # Its constructor may be slow, or crash, so that waits for the worker.
        self.builder(facts_of(env, 0))

    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        agent_class = self._code.value
        arguments = constructor_arguments(agent_class, facts, self._params)
        return functools.partial(agent_class, **own_copy(mutable_defaults(agent_class) | arguments))


def _later_parameters(agent_class: type) -> set[str]:
    """Name those that came after format 1. Left at their defaults, they change no stored run."""
    constructor = agent_class.__init__  # type: ignore[misc]
    if not has_our_constructor(agent_class):
        return set()
    return {"order", "c"} if constructor is CascadeUCB1.__init__ else {"order"}


# One of our bandit agents, by its name.


class BuiltInSpec(ClassSpec):
    built_in, has_users_code = True, False

    def __init__(self, label: str, typed: str | None, what: str, params: dict[str, Any]) -> None:
        super().__init__(label, typed, Code(AGENTS[what]), params)
        self._name, self.ranges = what, RANGES.get(what, {})

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, str) and what in AGENTS

    def _code_identity(self, describe: Describe) -> dict[str, Any]:
        return {"agent": self._name, "revision": self._code.value.revision}

    def check(self, env: gym.Env[Any, Any]) -> None:
        self.builder(facts_of(env, 0))()


# A user's function with `@score_agent`.


class FormulaSpec(ClassSpec):
    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code) and issubclass(what.value, ScoreAgent)

    def check(self, env: gym.Env[Any, Any]) -> None:
        self.builder(facts_of(env, 0))()


# A user's class with `learn(env)`, which steps the env itself.


class LearnerSpec(ClassSpec):
    methods = ("learn",)

    @staticmethod
    def accepts(what: Any) -> bool:
        can_learn = isinstance(what, Code) and callable(getattr(what.value, "learn", None))
        return can_learn and not takes_turns(what.value)

    def play(self, built: Any, run: Run[Played]) -> Played:
        return run.let_learn(built)
