"""The data that reports are built from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from _cascade_core.arrays import Floats, Ints
from cascade_gym.reports.latex import Verbatim, indices_of_minimum


class View(NamedTuple):
    """What a table or a figure shows, as chosen by the arguments of `latex` or `plot`."""

    metric: str = "regret"  # or "reward", or the name of a measure
    labels: Mapping[str, str] = {}  # the user's text for some of the agents
    title: str | None = None  # the user's title

    @property
    def heading(self) -> str:
        return self.metric.capitalize() if self.metric in ("regret", "reward") else self.metric

    def name_of(self, agent: str) -> str:
        return Verbatim(self.labels[agent]) if agent in self.labels else agent

    def title_or(self, default: str) -> str:
        return default if self.title is None else Verbatim(self.title)

    def best(self, means: Sequence[float]) -> list[int]:
        """Return the indices of the best means. A measure has none: either end may be better."""
        if self.metric == "reward":
            return indices_of_minimum([-mean for mean in means])
        return indices_of_minimum(means) if self.metric == "regret" else []

    @property
    def bold_note(self) -> str:
        """The sentence of a caption that explains `best`."""
        notes = {"regret": "The lowest is in bold.", "reward": "The highest is in bold."}
        return notes.get(self.metric, "Nothing is in bold, since either end may be the better one.")


DEFAULT_VIEW = View()


class Recipe(NamedTuple):
    """How to repeat an experiment."""

    code: str  # shell commands, or a Python program
    notes: Sequence[str] = ()  # sentences on what the code can't repeat


class FailedAgent(NamedTuple):
    agent: str  # its label
    problem: str  # the env, the point of a sweep, or the problem of a benchmark
    reason: str
    measure: str = ""  # its name, if only a measure failed on this agent


class Provenance(NamedTuple):
    recipe: Recipe
    seeds: set[int]
    versions: dict[str, set[str]]  # for each package, the versions that the runs used
    # For each agent, whether each of its runs used compiled code, or None if that wasn't recorded.
    compiled: dict[str, list[bool | None]]


class Comparison(NamedTuple):
    """The results of several agents on one problem."""

    problem: dict[str, Any]  # env, n_items, n_slots and horizon, among others
    arguments: dict[str, str | None]  # each env argument as text, or None if it has no text form
    summary: Any  # the DataFrame from Results.summary()
    differences: Any  # the DataFrame from Results.differences()
    steps: Ints  # the rounds at which the regret was logged
    curves: dict[str, Floats]  # each agent's cumulative regret, with shape (runs, steps)
    numbers: dict[str, Ints]  # each agent's run numbers
    current: list[str]  # the agents that are not earlier versions
    metrics: dict[str, dict[str, Floats]]  # the value in each run, by metric and then by agent
    data: str | None  # a description of the data set, if one was read
    best_list: list[
        list[str]
    ]  # [id, title] of each item in the list that run 0 is measured against
    by_query: Any  # the DataFrame from Results.by_query()
    provenance: Provenance
    state_shares: Any = ()  # the DataFrame from Results.state_shares()
    notes: Sequence[str] = ()  # what a reader must know about some of the agents
    failures: Sequence[FailedAgent] = ()


class LeaderboardData(NamedTuple):
    """The results of several agents on the leaderboard's problems."""

    title: str  # the track's
    version: int  # the version of the track's standard problems and settings
    departures: list[str]  # each way in which these runs differ from that standard
    reference: str  # the row whose regrets the scores are relative to
    baselines: dict[str, str]  # for each problem, the agent whose regret that row has
    floor: float  # a mean regret below this value is scored as if it were this value
    scores: Any  # a DataFrame of agent, score, ci_low, ci_high, and each problem's mean regret
    problems: dict[str, Comparison]
    provenance: Provenance
    failures: Sequence[FailedAgent]


class SweepData(NamedTuple):
    """The results of several agents at each point of a grid of settings."""

    keys: list[str]  # the names of the settings that vary
    problem: dict[str, Any]  # the problem at the first grid point
    # For each grid point: its settings, and each agent's value in every run, by metric and agent.
    points: list[tuple[dict[str, Any], dict[str, dict[str, Floats]]]]
    measures: list[str]  # the metrics that are measures
    summary: Any  # the DataFrame from Sweep.summary()
    provenance: Provenance
    notes: Sequence[str]  # what a reader must know about some of the agents
    failures: Sequence[FailedAgent]
