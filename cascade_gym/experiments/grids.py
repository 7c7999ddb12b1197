"""The points of a sweep, as experiments for one runner."""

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
from cascade_gym.experiments.specs.fingerprints import describe, digest
from cascade_gym.experiments.specs.parsing import Spelling, spelled
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.storage import Record

AGENT = "agent."
Point = dict[str, Any]
# Each key's values, for all their combinations; or the points themselves.
Over = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]


class Setting(NamedTuple):
    """What all points have in common."""

    env: Any
    env_kwargs: Mapping[str, Any] | None
    horizon: int | None
    runs: int
    seed: int


def points_of(over: Over) -> list[Point]:
    if isinstance(over, Mapping):
        axes = [_values(key, values) for key, values in over.items()]
        _refuse_too_many(math.prod(map(len, axes)))
        points = [dict(zip(over, values, strict=True)) for values in itertools.product(*axes)]
    elif isinstance(over, list | tuple) and all(isinstance(point, Mapping) for point in over):
        _refuse_too_many(len(over))
        points = [dict(point) for point in over]
    else:
        points = []
    if not any(points):
        raise ValueError(f'over={checks.brief(over)} must be like {{"n_items": [16, 64]}}.')
    seen = set()
    for point in points:
        if (key := digest(describe(point))) in seen:
            raise ValueError(f"over has the point {title_of(point)} twice.")
        seen.add(key)
    return points


def _values(key: str, values: Any) -> list[Any]:
    if not isinstance(key, str) or isinstance(values, str | Mapping) or not np.iterable(values):
        raise ValueError(f"over[{key!r}]={checks.brief(values)} must be a list of values.")
    listed = list(itertools.islice(values, checks.MAX_POINTS + 1))
    if not listed:
        raise ValueError(f"over[{key!r}] has no values.")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _refuse_too_many(count: int) -> None:
    if count > checks.MAX_POINTS:
        raise ValueError(f"The sweep has more points than the limit of {checks.MAX_POINTS:,}.")


def title_of(point: Point, spell: Callable[[Any], str] = spelled) -> str:
    return ", ".join(f"{key}={spell(value)}" for key, value in point.items())


def folder_of(problem: Point) -> str:
    return f"point-{digest(old_fingerprints.describe(problem))[:12]}"


def folders_of(problems: list[Point], name_of: Callable[[Point], str] = folder_of) -> list[str]:
    """Name each point's experiment. Points that differ never share a name."""
    spell = Spelling(value for problem in problems for value in problem.values())
    titles: dict[str, dict[str, int]] = {}
    names = []
    for problem in problems:
        alike = titles.setdefault(name := name_of(problem), {})
        number = alike.setdefault(title_of(dict(sorted(problem.items())), spell), len(alike) + 1)
        names.append(name if number == 1 else f"{name}-{number}")
    return names


def experiment_at(
    problem: Point,
    setting: Setting,
    already_read: dict[Any, Any],
    name: str,
    agents: Iterable[AgentSpec] = (),
) -> Experiment:
    """Return the experiment at a point of the env's, with no agents yet. `agents` are for hints."""
    arguments = dict(setting.env_kwargs or {})
    for key in problem.keys() & arguments.keys():
        raise ValueError(f'"{key}" is set twice: for the whole sweep, and in over.')
    arguments |= problem
    horizon = problem.get("horizon", setting.horizon)
    try:
        posed = Problem(setting.env, arguments, horizon, already_read)
    except ValueError as error:
        for key in problem:
            if f'has no parameter "{key}"' in str(error):
                raise ValueError(f"{error}{_hint_for_key(key, agents)}") from None
        raise
    return Experiment(name, posed, [], setting.runs, setting.seed, title=title_of(problem) or None)


def _hint_for_key(key: str, agents: Iterable[AgentSpec]) -> str:
    if any(key in agent.parameters for agent in agents):
        return f' To vary the agent\'s {key}, write "{AGENT}{key}".'
    if key == "env":
        return " A sweep has one env: run one command for each, or use `benchmark`."
    return ""


def _replaced_values(name: str, owners: list[AgentConfig]) -> list[str]:
    """Warn only among several `owners`: a lone agent's value is no more than a starting point."""
    replaced = [f'"{agent.label}"' for agent in owners if name in agent.params]
    if not replaced or len(owners) == 1:
        return []
    return [
        f"{AGENT}{name} replaces the {name} that you set for {' and '.join(replaced)}: at each "
        "point, all agents that have it get the same value. To keep yours, run that agent with "
        "compare."
    ]


class Grid:
    """Points that differ only in an agent's parameter are one experiment, so nothing runs twice.

    Attributes:
        plan: As plain data, each point's `values`, `experiment`, and agents' `labels` in it.
        warnings: Where the points replace values that the agents were given.
    """

    def __init__(
        self,
        agents: list[AgentConfig],
        over: Over,
        name_of: Callable[[Point], str] = folder_of,
        specs: Mapping[str, AgentSpec] | None = None,
    ) -> None:
        """`specs` are the agents' own, by label. One from a file must have been inspected."""
        self._specs = specs or {agent.label: agent.spec() for agent in agents}
        points = points_of(over)
        keys = list(dict.fromkeys(key for point in points for key in point))
        varied = {key: key.removeprefix(AGENT) for key in keys if key.startswith(AGENT)}
        has = {label: spec.parameters if varied else {} for label, spec in self._specs.items()}
        known = {name: None for parameters in has.values() for name in parameters}
        for name in set(varied.values()) - known.keys():
            raise ValueError(
                f'No agent here has a parameter "{name}".{checks.suggestion(name, known)}'
            )
        self.warnings: list[str] = []
        for name in varied.values():
            self.warnings += _replaced_values(name, [a for a in agents if name in has[a.label]])
        self._cells: dict[str, tuple[Point, dict[str, AgentConfig]]] = {}
        self.plan: Record = {
            "keys": keys,
            "points": [],
            "agents": {a.label: a.typed for a in agents},
        }
        spell = Spelling(value for point in points for value in point.values())
        agents = [dataclasses.replace(agent, spell=spell) for agent in agents]
        problems = [{key: point[key] for key in point if key not in varied} for point in points]
        for point, problem, name in zip(
            points, problems, folders_of(problems, name_of), strict=True
        ):
            _, row = self._cells.setdefault(name, (problem, {}))
            labels = {}
            for agent in agents:
                own = [key for key in point if varied.get(key) in has[agent.label]]
                config = agent.varied({varied[key]: point[key] for key in own})
                row[config.label], labels[agent.label] = config, config.label
            values = {key: _plain(value, spell) for key, value in point.items()}
            self.plan["points"].append({"values": values, "experiment": name, "labels": labels})

    def experiments(self, setting: Setting) -> list[Experiment]:
        found = []
        stored_as: dict[str, str] = {}
        already_read: dict[Any, Any] = {}
        made: dict[str, AgentSpec] = {}
        for name, (problem, row) in self._cells.items():
            found.append(experiment_at(problem, setting, already_read, name, self._specs.values()))
            for label in row.keys() - made.keys():
                made[label] = row[label].spec()
            found[-1].specs = [made[label] for label in row]
            stored_as |= dict(zip(row, (spec.label for spec in found[-1].specs), strict=True))
        for point in self.plan["points"]:  # A saved model's label says how long it was trained.
            point["labels"] = {
                own: stored_as.get(label, label) for own, label in point["labels"].items()
            }
        return found


def _plain(value: Any, spell: Spelling) -> Any:
    """Keep what JSON can hold and a table can show."""
    return value if isinstance(value, int | float | str) else spell(value)
