"""Turn the grid of a sweep into experiments.

A point of the grid is a dict of values, such as `{"n_items": 16, "agent.c": 0.5}`. Keys that start
with "agent." set a parameter of the agents. The other keys define the problem.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.specs import old_fingerprints
from cascade_gym.experiments.specs.agent_config import AgentConfig
from cascade_gym.experiments.specs.agents import AgentSpec
from cascade_gym.experiments.specs.envs import env_factory
from cascade_gym.experiments.specs.fingerprints import describe, digest
from cascade_gym.experiments.specs.loop_options import LoopOptions
from cascade_gym.experiments.specs.measures import Measure, checked_measures
from cascade_gym.experiments.specs.parsing import Spelling, spelled
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.storage import Record

AGENT_PREFIX = "agent."
Point = dict[str, Any]
# A grid: either the values of each key, which are combined in every way, or a list of points.
Over = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]


class SharedSettings(NamedTuple):
    env: Any
    env_kwargs: Mapping[str, Any] | None
    horizon: int | None
    runs: int
    seed: int
    options: LoopOptions = LoopOptions()
    measures: Sequence[Measure] = ()

    def with_hooks(self, measures: Any, stop_when: Any, update_every: Any) -> "SharedSettings":
        """Check these three arguments of `compare` and `sweep`, and return a copy that has them."""
        options = LoopOptions(stop_when, update_every)
        return self._replace(options=options, measures=checked_measures(measures))


def grid_points(over: Over) -> list[Point]:
    """Check the `over` argument, and expand it into a list of points."""
    if isinstance(over, Mapping):
        axes = [_values(key, values) for key, values in over.items()]
        _check_point_count(math.prod(map(len, axes)))
        points = [dict(zip(over, values, strict=True)) for values in itertools.product(*axes)]
    elif isinstance(over, list | tuple) and all(isinstance(point, Mapping) for point in over):
        _check_point_count(len(over))
        points = [dict(point) for point in over]
    else:
        points = []
    if not any(points):  # `over` has the wrong type, or varies nothing.
        raise ValueError(f'over={checks.brief(over)} must be like {{"n_items": [16, 64]}}.')
    seen = set()
    for point in points:
        point_hash = digest(describe(point))
        if point_hash in seen:
            raise ValueError(f"over has the point {point_title(point)} twice.")
        seen.add(point_hash)
    return points


def _values(key: str, values: Any) -> list[Any]:
    """Check the values of one key, and return them as a list with NumPy scalars converted."""
    if not isinstance(key, str) or isinstance(values, str | Mapping) or not np.iterable(values):
        raise ValueError(f"over[{key!r}]={checks.brief(values)} must be a list of values.")
    # The values may be endless. One more than the limit is enough for `_check_point_count` to fail.
    listed = list(itertools.islice(values, checks.MAX_POINTS + 1))
    if not listed:
        raise ValueError(f"over[{key!r}] has no values.")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _check_point_count(count: int) -> None:
    if count > checks.MAX_POINTS:
        raise ValueError(f"The sweep has more points than the limit of {checks.MAX_POINTS:,}.")


def point_title(point: Point, to_text: Callable[[Any], str] = spelled) -> str:
    """Return a point as text, such as "n_items=16, n_slots=2"."""
    return ", ".join(f"{key}={to_text(value)}" for key, value in point.items())


def _value_formatter(points: list[Point]) -> Spelling:
    """Return a function that writes a value as text, numbering any that look alike: f#1, f#2."""
    return Spelling(value for point in points for value in point.values())


def _hashed_name(point: Point) -> str:
    # Users' existing folders are named with this old way of hashing, so it must stay in use here.
    return f"point-{digest(old_fingerprints.describe(point))[:12]}"


def experiment_names(
    points: list[Point], name_of: Callable[[Point], str] = _hashed_name
) -> list[str]:
    """Name each point's experiment. Different points with the same name get "-2", "-3" added."""
    to_text = _value_formatter(points)
    titles_by_name: dict[str, list[str]] = {}
    names = []
    for point in points:
        name = name_of(point)
        title = point_title(dict(sorted(point.items())), to_text)
        titles = titles_by_name.setdefault(name, [])
        if title not in titles:
            titles.append(title)
        number = titles.index(title) + 1
        names.append(name if number == 1 else f"{name}-{number}")
    return names


def experiment_at(
    point: Point,
    shared: SharedSettings,
    dataset_cache: dict[Any, Any],
    name: str,
    agents: Iterable[AgentSpec] = (),
) -> Experiment:
    """Return the experiment at one point, with no agents yet.

    Args:
        point: The env's arguments, the horizon and `update_every`, where those vary. It has no
            "agent." keys.
        shared: The env, and the values that are the same at every point.
        dataset_cache: Pass the same dict for every point, so that each dataset is read once.
        name: The experiment's name.
        agents: These are used only to add a hint to the error for an unknown key.
    """
    shared_arguments = dict(shared.env_kwargs or {})
    for key in point:
        if key in shared_arguments:
            raise ValueError(f'"{key}" is set twice: for the whole sweep, and in over.')
    horizon = point.get("horizon", shared.horizon)
    arguments, options = shared_arguments | point, shared.options
    if "update_every" in point and not _env_takes(shared.env, "update_every"):
        if options.update_every != 1:
            raise ValueError('"update_every" is set twice: for the whole sweep, and in over.')
        options = dataclasses.replace(options, update_every=arguments.pop("update_every"))
    try:
        problem = Problem(shared.env, arguments, horizon, dataset_cache, options)
    except ValueError as error:
        for key in point:
            if f'has no parameter "{key}"' in str(error):
                raise ValueError(f"{error}{_hint_for_key(key, agents)}") from None
        raise
    title = point_title(point) or None
    return Experiment(
        name, problem, [], shared.runs, shared.seed, title=title, measures=shared.measures
    )


def _env_takes(env: Any, name: str) -> bool:
    return env is not None and name in env_factory(env).parameters


def _hint_for_key(key: str, agents: Iterable[AgentSpec]) -> str:
    if any(key in agent.parameters for agent in agents):
        return f' To vary the agent\'s {key}, write "{AGENT_PREFIX}{key}".'
    if key == "env":
        return " A sweep has one env: run one command for each, or use `benchmark`."
    return ""


def _override_warnings(name: str, agents: list[AgentConfig]) -> list[str]:
    """Return a warning if varying a parameter overrides a value given to one of these agents.

    If only one agent has the parameter, overriding it is clearly intended, and gets no warning.
    """
    overridden = [f'"{agent.label}"' for agent in agents if name in agent.params]
    if not overridden or len(agents) == 1:
        return []
    return [
        f"{AGENT_PREFIX}{name} replaces the {name} that you set for {' and '.join(overridden)}: at "
        f"each point, every agent with a parameter {name} gets the same value. To keep your value, "
        "run that agent with compare instead."
    ]


class Grid:
    """The experiments that cover all the points of a sweep.

    Points that differ only in the agents' parameters share one experiment, so that an agent without
    those parameters runs only once.

    Args:
        agents: The agents, before any parameter is varied.
        over: The grid.
        name_of: Returns the name of a point's experiment.
        specs: The agents' specs (their runnable form) by label, if they already exist. Agents from
            the user's files need this: their parameters are known only after `Runner.inspect`.

    Attributes:
        plan: The grid as plain data. Each of its `points` has the point's `values`, the name of its
            `experiment`, and `labels`, which maps each agent's label to its label in that
            experiment, such as "CascadeUCB1" to "CascadeUCB1:c=0.5".
        warnings: One for each varied parameter that overrides an agent's value, or may miss one.
    """

    def __init__(
        self,
        agents: list[AgentConfig],
        over: Over,
        name_of: Callable[[Point], str] = _hashed_name,
        specs: Mapping[str, AgentSpec] | None = None,
    ) -> None:
        self._specs = specs or {agent.label: agent.spec() for agent in agents}
        points = grid_points(over)
        keys = list(dict.fromkeys(key for point in points for key in point))
        # This maps a key such as "agent.c" to the parameter's name, "c".
        varied = {
            key: key.removeprefix(AGENT_PREFIX) for key in keys if key.startswith(AGENT_PREFIX)
        }
        # Each agent's parameters, by label. They aren't looked up unless one is varied.
        parameters = {
            label: spec.parameters if varied else {} for label, spec in self._specs.items()
        }
        known = dict.fromkeys(name for names in parameters.values() for name in names)
        self.warnings: list[str] = []
        for name in varied.values():
            if name not in known:
                raise ValueError(
                    f'No agent here has a parameter "{name}".{checks.suggestion(name, known)}'
                )
            affected = [agent for agent in agents if name in parameters[agent.label]]
            self.warnings += _override_warnings(name, affected)
            self.warnings += [
                f"{AGENT_PREFIX}{name} doesn't vary {label}, which may take it through **kwargs. "
                f"To vary it, name {name} among its arguments, or give it a value."
                for label, spec in self._specs.items()
                if spec.takes_any_parameter and name not in parameters[label]
            ]

        # For each experiment's name: the values that define its problem, and its agents by label.
        self._experiments: dict[str, tuple[Point, dict[str, AgentConfig]]] = {}
        self.plan: Record = {
            "keys": keys,
            "points": [],
            "agents": {agent.label: agent.typed for agent in agents},
        }
        to_text = _value_formatter(points)
        agents = [dataclasses.replace(agent, spell=to_text) for agent in agents]
        problems = [{key: point[key] for key in point if key not in varied} for point in points]
        names = experiment_names(problems, name_of)
        for point, problem, name in zip(points, problems, names, strict=True):
            _, configs = self._experiments.setdefault(name, (problem, {}))
            agent_values = {varied[key]: value for key, value in point.items() if key in varied}
            labels = {}
            for agent in agents:
                accepted = parameters[agent.label]
                changes = {key: value for key, value in agent_values.items() if key in accepted}
                config = agent.varied(changes)
                configs[config.label] = config
                labels[agent.label] = config.label
            values = {key: _json_value(value, to_text) for key, value in point.items()}
            self.plan["points"].append({"values": values, "experiment": name, "labels": labels})

    def experiments(self, shared: SharedSettings) -> list[Experiment]:
        """Build the experiments, and update the labels in `plan` to match them."""
        experiments = []
        dataset_cache: dict[Any, Any] = {}
        specs: dict[str, AgentSpec] = {}
        for name, (problem, configs) in self._experiments.items():
            experiment = experiment_at(problem, shared, dataset_cache, name, self._specs.values())
            for label, config in configs.items():
                if label not in specs:
                    specs[label] = config.spec()
            experiment.specs = [specs[label] for label in configs]
            experiments.append(experiment)
        # Building the spec can change a label: a saved model's gains the length of its training.
        spec_labels = {label: spec.label for label, spec in specs.items()}
        for point in self.plan["points"]:
            point["labels"] = {
                agent: spec_labels.get(label, label) for agent, label in point["labels"].items()
            }
        return experiments


def _json_value(value: Any, to_text: Spelling) -> Any:
    """Return a number or a string unchanged, and anything else as text."""
    return value if isinstance(value, int | float | str) else to_text(value)
