"""Make the spec for an agent: at once, or in a worker if it comes from the user's file."""

import ast
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from cascade_gym.experiments.specs.agents import (
    AgentSpec,
    Broken,
    BrokenSpec,
    BuiltInSpec,
    ClassSpec,
    FormulaSpec,
    Inspection,
    LearnerSpec,
)
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.parsing import as_typed, spelled
from cascade_gym.experiments.specs.sb3 import SavedModelSpec, SB3Spec
from cascade_gym.experiments.specs.scripts import ScriptSpec
from cascade_gym.experiments.specs.user_code import Code, as_just_imported, file_code

# The ways of writing an agent. A new one is a subclass of `AgentSpec`, and a line here.


# The first that accepts an agent serves it.
AGENT_KINDS: tuple[type[AgentSpec], ...] = (
    BrokenSpec,
    ScriptSpec,
    BuiltInSpec,
    SavedModelSpec,
    SB3Spec,
    LearnerSpec,
    FormulaSpec,
    ClassSpec,
)


def kind_of(what: Any) -> type[AgentSpec]:
    return next(kind for kind in AGENT_KINDS if kind.accepts(what))


# An agent from the user's file, which only a worker process ever imports.


class Answer(NamedTuple):
    """What a worker found out about the agent. None of it is the user's own objects."""

    inspections: list[Inspection]  # one for each env asked about
    error: Exception | None = None  # why it can't be loaded
    parameters: Mapping[str, Any] = {}
    ranges: Mapping[str, Any] = {}
    takes_any_parameter: bool = False


class FileSpec(AgentSpec):
    """Stands for the spec that `loaded` gives in a worker. `Runner.inspect` asks one about it."""

    isolated = True
    _answer: Answer

    def __init__(self, label: str, typed: str | None, what: Any, params: dict[str, Any]) -> None:
        super().__init__(label, typed, what, params)
        self._what, self._params, self._policy = what, params, _policy_file(params)
        self.codes = [code for code in (self._policy, what) if isinstance(code, Code)]

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code) and what.from_a_file

    @staticmethod
    def has_policy_file(what: Any, params: dict[str, Any]) -> bool:
        """Say whether this is an SB3 agent with a parameter such as `policy=mine.py::Policy`."""
        return kind_of(what) is SB3Spec and _policy_file(params) is not None

    def loaded(self) -> AgentSpec:
        for code in self.codes:
            code.check()
        kind, params = kind_of(self._what), self._params
        if kind is SB3Spec and self._policy is not None:
            params = params | {"policy": self._policy}
        return kind(self.label, self.typed, self._what, params)

    @property
    def parameters(self) -> dict[str, Any]:
        if self._answer.error and not self.fails_alone:
            raise self._answer.error
        return {**self._answer.parameters, **self._params}

    def identity(self, describe: Describe) -> dict[str, Any]:
        return {"agent": self.typed}

    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        return self.loaded().builder(facts)

    def check(self, env: Any) -> None:
        self.loaded().check(env)

    def take(self, answer: Answer) -> None:
        self._answer, self.ranges = answer._replace(inspections=[]), answer.ranges
        self.takes_any_parameter = answer.takes_any_parameter
        if answer.error and self.fails_alone:
            self.failure = BrokenSpec(self.label, self.typed, Broken(str(answer.error)), {}).failure


def _policy_file(params: dict[str, Any]) -> Code | None:
    policy = params.get("policy")
    return file_code(*policy.split("::", 1)) if isinstance(policy, str) and "::" in policy else None


def answer_for(spec: FileSpec, envs: Sequence[Any]) -> Answer:
    """Import the agent's file, and inspect the agent on each env. Only a worker may call this."""
    try:
        for code in spec.codes:
            code.check()
        with as_just_imported(spec.codes):
            loaded = spec.loaded()
            inspections = [loaded.inspect(env, with_earlier=True) for env in envs]
            parameters, ranges = loaded.parameters, loaded.ranges
            if envs:
                parameters, ranges = loaded.tuning_start(lambda: envs[0])
    except Exception as error:
        return failed_answer(_plain_error(error), len(envs))
    inspections = [
        found._replace(refusal=found.refusal and _plain_error(found.refusal))
        for found in inspections
    ]
    parameters = {name: _plain(value) for name, value in parameters.items()}
    return Answer(inspections, None, parameters, ranges, loaded.takes_any_parameter)


def failed_answer(error: Any, n_envs: int) -> Answer:
    return Answer([Inspection(error)] * n_envs, error)


def _plain_error(error: Exception) -> Any:
    for kind in (ValueError, ImportError):
        if isinstance(error, kind):
            return kind(str(error))
    return ValueError(f"{type(error).__name__}: {error}")


def _plain(value: Any) -> Any:
    """An object of the user's class would bring its module with it."""
    if value is inspect.Parameter.empty or type(value) is float:
        return value
    typed = as_typed(value)
    return spelled(value) if typed is None else ast.literal_eval(typed)
