"""`AgentSpec`, the runner's interface to any agent, and its subclasses for Python code.

The subclasses for Stable-Baselines3 (SB3) and for scripts are in `sb3.py` and `scripts.py`.

An agent's *identity* is JSON data with everything about it that affects its results. Stored runs
are reused only if it is unchanged.
"""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import gymnasium as gym

from _cascade_core import checks
from _cascade_core.isolation import isolated_copy
from cascade_agents import AGENTS, CascadeUCB1
from cascade_agents.caller import has_act_and_update
from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_agents.fast.base.agent import Agent, CountsAgent
from cascade_agents.fast.base.order import AUTO_REVISION
from cascade_agents.registry import (
    RANGES,
    agent_parameters,
    constructor_arguments,
    env_metadata,
    has_built_in_constructor,
    is_subclass,
    knows_problem,
    takes_any_parameter,
)
from cascade_gym.experiments.specs import fingerprints
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.loop_options import needs_immediate_feedback
from cascade_gym.experiments.specs.old_fingerprints import as_earlier_releases
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.source_files import SourceFile
from cascade_gym.experiments.specs.user_code import Code, mutable_defaults

# The result of playing one run.
Played = TypeVar("Played", covariant=True)


class RunError(Exception):
    """A failure of a run whose message explains it fully, so it is shown without a traceback."""


class Run(Protocol[Played]):
    """The two ways to play one run."""

    def play_agent(self, agent: Any) -> Played:
        """Call the agent's `act` and `update` in each round."""

    def play_learner(self, learner: Any) -> Played:
        """Call `learner.learn(env)`, which steps the env itself, and stop it at the horizon."""


class Parsed(NamedTuple):
    """The parts of an agent's text on the command line, such as `model.zip:deterministic=true`."""

    name: str  # the default label
    place: str  # the text without its parameters
    what: Any  # what the text refers to, which is passed to `AgentSpec.accepts`
    suffix: str  # the parameters, with their leading colon


class Inspection(NamedTuple):
    """The result of checking an agent against one env, before any run."""

    refusal: Any  # the error that every run would raise, or `None`
    identity: Mapping[str, Any] = {}
    breaks_own_ties: bool = False  # as in `AgentSpec`
    # The identities that earlier releases of cascade-gym would compute, if they were asked for.
    earlier_identities: list[dict[str, Any]] | None = None
    needs_immediate_feedback: bool = False  # as in `AgentSpec`
    knows_problem: bool = False  # as in `AgentSpec`
    trains_model: bool = False  # as in `AgentSpec`


class AgentSpec(abc.ABC):
    """One agent of an experiment: how to check it, build it, play it and fingerprint it.

    Attributes:
        label: The agent's name in tables and figures.
        typed: The text that a user types for this agent, or `None` for a class given in Python.
    """

    # Run the agent in a worker process even with one job, so that a crash can't end the command.
    isolated = False
    # Start a new process for each run, whose output goes to a log file.
    own_process = False
    # An error in the agent fails only its own runs. This is set for files that a `*` matched.
    fails_alone = False
    # The reason why the agent can't run at all, if there is one.
    failure: str | None = None
    # The agent is one of our bandit agents, which never use the global random generators.
    built_in = False
    # Some of the code is the user's, so stored runs are checked before they are reused.
    has_users_code = True
    # The agent is a user's class that sorts the items itself, so ties may not be broken at random.
    breaks_own_ties = False
    # The agent can't get its feedback in batches. None can that steps the env itself.
    needs_immediate_feedback = True
    # A function builds the agent from the run's `instance_seed`, which reveals the problem.
    knows_problem = False
    # With `save_models`, a run leaves a model: through `model_file`, or as a script saves it.
    trains_model = False
    # The classes that make up the agent: usually one, or an SB3 algorithm and its policy.
    codes: Sequence[Code] = ()
    # The constructor takes `**kwargs`, so it accepts more than `parameters` lists.
    takes_any_parameter = False
    # The default search range of each parameter, for `tune`.
    ranges: Mapping[str, Any] = {}

    def __init__(self, label: str, typed: str | None, what: Any, params: dict[str, Any]) -> None:
        """Subclasses use `what`, which is the agent itself (see `accepts`), and its `params`."""
        self.label, self.typed = label, typed

    def loaded(self) -> "AgentSpec":
        """Return the spec that can build the agent. That may import the user's file."""
        return self

    @property
    def source(self) -> SourceFile | None:
        """The user's file that defines the agent, if it was given as a file."""
        return next((code.source for code in reversed(self.codes) if code.source), None)

    @property
    def folder(self) -> str | None:
        return None if self.source is None else self.source.folder

    @staticmethod
    def parse(text: str) -> Parsed | None:
        """Parse the text if it has a syntax that belongs to this subclass, such as a command."""
        return None

    @staticmethod
    @abc.abstractmethod
    def accepts(what: Any) -> bool:
        """Say whether this subclass handles an agent: a name, a `Code` or a `Parsed.what`."""

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The agent's parameters, each with the value that was given or its default."""

    def lacks_value(self, name: str) -> bool:
        """Say whether this parameter has neither a value nor a default."""
        return self.parameters.get(name, inspect.Parameter.empty) is inspect.Parameter.empty

    @abc.abstractmethod
    def identity(self, describe: Describe) -> dict[str, Any]:
        """Return the agent's identity. `describe` turns a value into JSON data or a hash."""

    def identity_on(self, env: gym.Env[Any, Any], describe: Describe) -> dict[str, Any]:
        """Return `identity`, with any settings that apply only on this kind of env."""
        return self.identity(describe)

    def earlier_identities(self, env: gym.Env[Any, Any]) -> list[dict[str, Any]]:
        return as_earlier_releases(functools.partial(self.identity_on, env))

    def inspect(self, env: gym.Env[Any, Any], *, with_earlier: bool = False) -> Inspection:
        """Check the agent on the env. Get its identity, and optionally `earlier_identities`."""
        try:
            self.check(env)
        except ValueError as refusal:
            return Inspection(refusal)
        earlier = self.earlier_identities(env) if with_earlier else None
        identity = self.identity_on(env, fingerprints.describe)
        return Inspection(
            refusal=None,
            identity=identity,
            breaks_own_ties=self.breaks_own_ties,
            earlier_identities=earlier,
            needs_immediate_feedback=self.needs_immediate_feedback,
            knows_problem=self.knows_problem,
            trains_model=self.trains_model,
        )

    def tuning_start(self, make_env: Callable[[], Any]) -> tuple[dict[str, Any], Mapping[str, Any]]:
        """Return the `parameters` and `ranges` from which `tune` starts on this kind of env."""
        return self.parameters, self.ranges

    @abc.abstractmethod
    def check(self, env: gym.Env[Any, Any]) -> None:
        """Raise a `ValueError` if the agent can't run on this env."""

    @abc.abstractmethod
    def builder(self, metadata: dict[str, Any]) -> Callable[[], Any]:
        """Return a function that builds the agent for a run, given the env's sizes and a seed."""

    def play(self, agent: Any, run: Run[Played]) -> Played:
        return run.play_agent(agent)

    def for_measures(self, agent: Any) -> Any:
        """Return what a measure gets as its `agent`, given what `builder` built."""
        return agent

    def model_file(self, agent: Any, instance_seed: Any) -> bytes | None:
        """Return the content of a file with the model that the agent has trained, if any.

        `instance_seed` is that of the run's problem, or `None` if no seed determines the problem.
        """
        return None

    def caveats(self, problem: Problem) -> list[str]:
        """Return warnings about ways in which the results on this problem could mislead."""
        return []


class Broken(NamedTuple):
    """Takes the place of an agent that can't be loaded."""

    cause: str


class BrokenSpec(AgentSpec):
    """An agent that can't be loaded, in an experiment whose other agents should still run.

    It keeps its label, so that runs stored under that label are marked as out of date.
    """

    has_users_code = False
    needs_immediate_feedback = False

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
        """Raise nothing, since an error here would stop the other agents too."""

    def builder(self, metadata: dict[str, Any]) -> Callable[[], Any]:
        raise RunError(self.failure)


class ClassSpec(AgentSpec):
    """A user's class with `act` and `update`."""

    required_methods: tuple[str, ...] = ("act", "update")

    def __init__(self, label: str, typed: str | None, what: Code, params: dict[str, Any]) -> None:
        super().__init__(label, typed, what, params)
        for name in self.required_methods:
            if not callable(getattr(what.value, name, None)):
                raise ValueError(
                    f"{label} has no method {name}: an agent needs act() and "
                    "update(ranking, observation), or learn(env)."
                )
        self._params, self._code = params, what
        self.codes = [what]
        self.isolated = typed is not None and not self.built_in
        self.breaks_own_ties = not (self.built_in or is_subclass(what.value, Agent))
        steps_the_env = "learn" in self.required_methods
        self.needs_immediate_feedback = steps_the_env or needs_immediate_feedback(what.value)
        self.takes_any_parameter = takes_any_parameter(what.value)

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code)

    @property
    def parameters(self) -> dict[str, Any]:
        return agent_parameters(self._code.value) | self._params

    def identity(self, describe: Describe) -> dict[str, Any]:
        agent_class = self._code.value
        # Leave out newer parameters unless they are set, so that older stored runs still match.
        omitted = _parameters_added_since_first_release(agent_class) - self._params.keys()
        parameters = {key: value for key, value in self.parameters.items() if key not in omitted}
        identity = {"parameters": describe(parameters)}
        has_order_option = is_subclass(agent_class, CountsAgent)
        if has_order_option and describe(self.parameters.get("order")) == "auto":
            identity["order revision"] = AUTO_REVISION
        return identity | self._code_identity(describe)

    def _code_identity(self, describe: Describe) -> dict[str, Any]:
        agent_class = self._code.value
        source = self._code.fingerprint(describe)
        # A built-in base class gets a higher `revision` whenever a release changes its results.
        revisions = [base.revision for base in agent_class.__mro__ if base in AGENTS.values()]
        return {"agent": agent_class.__name__, "revision": revisions, "source": source}

    def check(self, env: gym.Env[Any, Any]) -> None:
        # Check only the arguments. The user's constructor may be slow or crash, so it isn't called.
        self.builder(env_metadata(env, seed=0))

    def builder(self, metadata: dict[str, Any]) -> Callable[[], Any]:
        agent_class = self._code.value
        arguments = constructor_arguments(agent_class, metadata, self._params)
        return functools.partial(
            agent_class, **isolated_copy(mutable_defaults(agent_class) | arguments)
        )


def _parameters_added_since_first_release(agent_class: type) -> set[str]:
    constructor = agent_class.__init__  # type: ignore[misc]
    if not has_built_in_constructor(agent_class):
        return set()
    return {"order", "c"} if constructor is CascadeUCB1.__init__ else {"order"}


class BuiltInSpec(ClassSpec):
    """One of our bandit agents, given by its name."""

    built_in = True
    has_users_code = False

    def __init__(self, label: str, typed: str | None, what: str, params: dict[str, Any]) -> None:
        super().__init__(label, typed, Code(AGENTS[what]), params)
        self._name, self.ranges = what, RANGES.get(what, {})

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, str) and what in AGENTS

    def _code_identity(self, describe: Describe) -> dict[str, Any]:
        return {"agent": self._name, "revision": self._code.value.revision}

    def check(self, env: gym.Env[Any, Any]) -> None:
        build = self.builder(env_metadata(env, seed=0))
        agent = build()  # The constructor checks the parameters' values.
        self.needs_immediate_feedback = needs_immediate_feedback(agent)


class FormulaSpec(ClassSpec):
    """A user's function that scores each item, which `@score_agent` has turned into a class."""

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code) and issubclass(what.value, ScoreAgent)

    def check(self, env: gym.Env[Any, Any]) -> None:
        build = self.builder(env_metadata(env, seed=0))
        build()


class FunctionSpec(ClassSpec):
    """A user's function that returns the agent. It gets the arguments that a constructor would."""

    required_methods = ()

    def __init__(self, label: str, typed: str | None, what: Code, params: dict[str, Any]) -> None:
        super().__init__(label, typed, what, params)
        self.knows_problem = knows_problem(what.value)
        if self.parameters.keys() & {"clicks", "examined"} and any(
            self.lacks_value(name) for name in self.parameters
        ):
            raise ValueError(f"{label} looks like a formula that scores an item: add @score_agent.")

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code) and not inspect.isclass(what.value)

    def _code_identity(self, describe: Describe) -> dict[str, Any]:
        # The function may return any built-in agent, so a new `revision` of any must count.
        revision = sum(agent.revision - 1 for agent in AGENTS.values())
        name = getattr(self._code.value, "__name__", None)
        return {"agent": name, "revision": revision, "source": self._code.fingerprint(describe)}

    def play(self, agent: Any, run: Run[Played]) -> Played:
        if not inspect.isclass(agent):
            if hasattr(agent, "learn") and not has_act_and_update(type(agent)):
                return run.play_learner(agent)
            if hasattr(agent, "act") and hasattr(agent, "update"):
                return run.play_agent(agent)
        raise RunError(
            f"it returned {checks.brief(agent)}, but must return an agent: an object with act and "
            "update, or with learn. If it is a formula that scores an item, add @score_agent."
        )


class LearnerSpec(ClassSpec):
    """A user's class with `learn(env)`, which steps the env itself."""

    required_methods = ("learn",)

    @staticmethod
    def accepts(what: Any) -> bool:
        can_learn = isinstance(what, Code) and callable(getattr(what.value, "learn", None))
        return can_learn and not has_act_and_update(what.value)

    def play(self, agent: Any, run: Run[Played]) -> Played:
        return run.play_learner(agent)
