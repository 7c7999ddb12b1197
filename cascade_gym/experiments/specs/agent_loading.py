"""Choose the subclass of `AgentSpec` for an agent, and load agents from users' files.

The main process never imports an agent's file, so that one user's code can't affect another's. It
holds a `FileSpec` instead, and asks a worker process about the agent.
"""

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
    FunctionSpec,
    Inspection,
    LearnerSpec,
)
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.parsing import as_typed, spelled
from cascade_gym.experiments.specs.sb3 import SavedModelSpec, SB3Spec
from cascade_gym.experiments.specs.scripts import ScriptSpec
from cascade_gym.experiments.specs.user_code import Code, file_code, freshly_imported

# The first class that accepts an agent is used. To support a new way of writing an agent, subclass
# `AgentSpec` and add the class here.
AGENT_KINDS: tuple[type[AgentSpec], ...] = (
    BrokenSpec,
    ScriptSpec,
    BuiltInSpec,
    SavedModelSpec,
    FunctionSpec,
    SB3Spec,
    LearnerSpec,
    FormulaSpec,
    ClassSpec,
)


def kind_of(what: Any) -> type[AgentSpec]:
    """Return the spec class for an agent: a name, a `Code`, a model's path or a command."""
    return next(kind for kind in AGENT_KINDS if kind.accepts(what))


class AgentDescription(NamedTuple):
    """What a worker found out about an agent. It holds none of the user's own objects."""

    inspections: list[Inspection]  # one for each env asked about
    error: Exception | None = None  # why the agent can't be loaded
    parameters: Mapping[str, Any] = {}
    ranges: Mapping[str, Any] = {}  # the search range of each parameter, for `tune`
    takes_any_parameter: bool = False


class FileSpec(AgentSpec):
    """A placeholder for an agent in the user's file. In a worker, `loaded` gives the real spec."""

    isolated = True
    _description: AgentDescription

    def __init__(self, label: str, typed: str | None, what: Any, params: dict[str, Any]) -> None:
        super().__init__(label, typed, what, params)
        self._what, self._params = what, params
        self._policy = _policy_file(params)
        self.codes = [code for code in (self._policy, what) if isinstance(code, Code)]

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code) and what.from_a_file

    @staticmethod
    def has_policy_file(what: Any, params: dict[str, Any]) -> bool:
        """Say whether this is a Stable-Baselines3 agent with `policy=mine.py::Policy`."""
        return kind_of(what) is SB3Spec and _policy_file(params) is not None

    def check_files(self) -> None:
        """Import the files. The agent may be a function, but an SB3 policy must be a class."""
        for code in self.codes:
            code.check(functions_too=code is self._what)

    def loaded(self) -> AgentSpec:
        self.check_files()
        kind, params = kind_of(self._what), self._params
        if kind is SB3Spec and self._policy is not None:
            params = params | {"policy": self._policy}
        return kind(self.label, self.typed, self._what, params)

    @property
    def parameters(self) -> dict[str, Any]:
        if self._description.error and not self.fails_alone:
            raise self._description.error
        return {**self._description.parameters, **self._params}

    def identity(self, describe: Describe) -> dict[str, Any]:
        return {"agent": self.typed}

    def builder(self, metadata: dict[str, Any]) -> Callable[[], Any]:
        return self.loaded().builder(metadata)

    def check(self, env: Any) -> None:
        self.loaded().check(env)

    def set_description(self, description: AgentDescription) -> None:
        self._description = description._replace(inspections=[])  # The caller keeps those.
        self.ranges = description.ranges
        self.takes_any_parameter = description.takes_any_parameter
        if description.error and self.fails_alone:
            broken = BrokenSpec(self.label, self.typed, Broken(str(description.error)), params={})
            self.failure = broken.failure


def _policy_file(params: dict[str, Any]) -> Code | None:
    policy = params.get("policy")
    if isinstance(policy, str) and "::" in policy:
        return file_code(*policy.split("::", 1))
    return None


def describe_in_worker(spec: FileSpec, envs: Sequence[Any]) -> AgentDescription:
    """Import the agent's file, and inspect the agent on each env. Only a worker may call this."""
    try:
        spec.check_files()
        with freshly_imported(spec.codes):
            loaded = spec.loaded()
            inspections = [loaded.inspect(env, with_earlier=True) for env in envs]
            parameters, ranges = loaded.parameters, loaded.ranges
            if envs:
                parameters, ranges = loaded.tuning_start(lambda: envs[0])
    except Exception as error:
        return failed_description(_as_builtin_error(error), len(envs))
    inspections = [
        Inspection(_as_builtin_error(inspection.refusal)) if inspection.refusal else inspection
        for inspection in inspections
    ]
    parameters = {name: _as_literal(value) for name, value in parameters.items()}
    return AgentDescription(inspections, None, parameters, ranges, loaded.takes_any_parameter)


def failed_description(error: Any, n_envs: int) -> AgentDescription:
    return AgentDescription([Inspection(error)] * n_envs, error)


def _as_builtin_error(error: Exception) -> Any:
    """Copy an error to a built-in type, which the main process can unpickle without the file."""
    for kind in (ValueError, ImportError):
        if isinstance(error, kind):
            return kind(str(error))
    return ValueError(f"{type(error).__name__}: {error}")


def _as_literal(value: Any) -> Any:
    """Turn a value into a literal or a label, since unpickling it might import the user's file."""
    if value is inspect.Parameter.empty or type(value) is float:
        return value
    literal = as_typed(value)
    return spelled(value) if literal is None else ast.literal_eval(literal)
