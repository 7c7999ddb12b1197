"""`Results`: the regret of each agent in each run, and the tables made from it."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints
from cascade_gym.experiments import old_formats
from cascade_gym.experiments.result_base import ResultBase
from cascade_gym.experiments.storage import Record, Store
from cascade_gym.reports import statistics
from cascade_gym.reports.contents import Comparison, Provenance, reproduce_command

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table

SUMMARY_COLUMNS = (
    "agent",
    "runs",
    "regret_mean",
    "regret_std",
    "regret_median",
    "ci_low",
    "ci_high",
    "seconds_per_run",
    "reward_mean",
    "best_share",
)


class AgentRuns(NamedTuple):
    """One agent's runs on one problem. The arrays and sequences have an entry for each run."""

    typed: str | None  # the agent's command-line text, or `None` if it was given as a Python object
    current: bool  # False if these are the runs of an earlier version of the agent
    asked: int  # the number of runs that the last command requested
    numbers: Ints  # the run numbers, from 0
    curves: Floats  # cumulative regret, as runs × logged steps
    seconds: Floats
    # The fields below have defaults so that pickles of earlier releases, which lack them, open.
    rewards: Floats = np.zeros(0)  # cumulative reward, as runs × logged steps; NaN if not stored
    best_rounds: Floats = np.zeros(0)  # the number of rounds with no regret
    measures: Sequence[dict[str, Any]] = ()  # extra metrics that only some envs and agents give
    compiled: Sequence[bool | None] = ()  # whether the compiled loop was used; `None` if not stored

    @property
    def final(self) -> Floats:
        """The total regret of each run."""
        return self.curves[:, -1]


class Origin(NamedTuple):
    """How results were produced, so that a report can say how to reproduce them."""

    env: str | None  # the env's command-line text, or `None` if it has none
    arguments: dict[str, str | None]  # the same for each of the env's arguments
    versions: dict[str, set[str]]  # the versions of each package, over all runs
    data: str | None  # a description of the dataset, if there is one
    best_list: list[list[str]]  # for a ratings env, the id and title of each item in the best list


def _make_origin(problem: Record, about: Record, versions: dict[str, set[str]]) -> Origin:
    """Build an `Origin` from the `problem` and the description (`about`) in a stored manifest."""
    about = old_formats.upgrade_about(about, problem)
    best_list = about.get("best_list", [])
    return Origin(about["env"], about["arguments"], versions, about["data"], best_list)


def _agent_runs(entry: Record, records: list[Record]) -> AgentRuns:
    """Combine an agent's entry in the manifest (an experiment's JSON index) with its runs."""
    return AgentRuns(
        typed=entry["typed"],
        current=entry["current"],
        asked=entry["runs"],
        numbers=np.array([record["run"] for record in records]),
        curves=np.array([record["regret"] for record in records]),
        seconds=np.array([record["seconds"] for record in records]),
        rewards=np.array([record["reward"] for record in records]),
        best_rounds=np.array([record["best_rounds"] for record in records]),
        measures=[record["measures"] for record in records],
        compiled=[record["compiled"] for record in records],
    )


class Results(ResultBase):
    """The results of `compare` or `load`. A notebook displays them as a table.

    Its `plot` shows each agent's mean regret against the round, with a 95% band. With fewer than
    five runs, it shows the runs in place of the band. The default scale is `"linear"`.

    Attributes:
        agents: The agents' labels, lowest mean regret first.
        problem: A dict of the env's id and arguments, the horizon and the seed.
        steps: The rounds at which each run's regret was logged.
        runs: A dict from each label, in the order given, to that agent's runs. Those have the
            arrays `numbers`, `final` (the regret at the end), `best_rounds` (the rounds with no
            regret) and `seconds`, with an entry for each run. `curves` and `rewards` have the
            cumulative regret and reward, as runs × steps. `measures` has a dict for each run, with
            any of `"ndcg_mean"`, `"test_ndcg"`, `"query"`, `"state_shares"` and `"agent"`, which
            holds the result of `agent.measures()`. `compiled` says for each run whether it was
            played in the fast loop that numba compiles, or is `None` if that wasn't recorded.
        origin: The env's `arguments` as written on the command line, and the packages' `versions`.

    Examples:
        >>> from cascade_gym.experiments import compare
        >>> results = compare(["Random", "CTS"], horizon=2000, runs=3, jobs=1)
        >>> results.agents
        ['CTS', 'Random']
        >>> results.differences().round()
            agent  difference  ci_low  ci_high
        0  Random       340.0   330.0    349.0
        >>> results.runs["CTS"].final.round().tolist()
        [89.0, 87.0, 100.0]
    """

    def __init__(self, manifest: Record, rows: Iterable[tuple[Record, dict[int, Record]]]) -> None:
        self.problem: dict[str, Any] = manifest["problem"]
        self.steps = np.array(manifest["steps"], dtype=np.int64)
        self.runs: dict[str, AgentRuns] = {}
        self.origin = _make_origin(self.problem, manifest["about"], versions={})
        for entry, records_by_run in rows:
            records = [
                old_formats.upgrade_run(records_by_run[run], self.steps.size)
                for run in sorted(records_by_run)
            ]
            if not records:
                continue
            label = entry["label"]
            if not entry["current"]:
                label += f" (earlier, {entry['key'][:6]})"
            self.runs[label] = _agent_runs(entry, records)
            for record in records:
                for package, version in record["versions"].items():
                    self.origin.versions.setdefault(package, set()).add(version)
        self.agents = sorted(self.runs, key=lambda label: self.runs[label].final.mean())

    def summary(self) -> "DataFrame":
        """Return each agent's regret at the end of a run, as a table.

        Returns:
            A DataFrame with a row for each agent, lowest mean regret first:

            - `agent`: its label.
            - `runs`: the number of its runs.
            - `regret_mean`, `regret_std`, `regret_median`: the mean, the sample standard deviation
                and the median of the runs' regrets.
            - `ci_low`, `ci_high`: the 95% Student interval of that mean. With one run, these and
                `regret_std` are NaN.
            - `seconds_per_run`: the mean time that a run took, without compiling.
            - `reward_mean`: the mean of the runs' total rewards.
            - `best_share`: the share of the rounds that had no regret. This and `reward_mean` are
                NaN if any run was stored without them.
            - `ndcg_mean`, `test_ndcg`: the means of those fields of `Episode`, if the env
                provides them. NDCG is the normalised discounted cumulative gain.
            - `NAME_mean`: the mean of each NAME in an agent's `measures()`. It is NaN if any of
                the agent's runs gave no finite number for it.
        """
        rows = []
        for label in self.agents:
            runs = self.runs[label]
            final = runs.final
            mean = final.mean()
            half_width = float(statistics.half_width(final))
            rows.append(
                (
                    label,
                    final.size,
                    mean,
                    final.std(ddof=1) if final.size > 1 else np.nan,
                    np.median(final),
                    mean - half_width,
                    mean + half_width,
                    runs.seconds.mean(),
                    runs.rewards[:, -1].mean(),
                    runs.best_rounds.mean() / self.steps[-1],
                )
            )
        table = _data_frame(rows, SUMMARY_COLUMNS)
        extras_by_agent = [_mean_extras(self.runs[label].measures) for label in self.agents]
        for name in dict.fromkeys(name for extras in extras_by_agent for name in extras):
            table[name] = [extras.get(name, np.nan) for extras in extras_by_agent]
        return table

    def curves(self) -> "DataFrame":
        """Return how the regret and the reward grew in each run.

        Returns:
            A DataFrame with a row for each agent, run and logged round. A run logs at most 200
            rounds.

            - `agent`: its label.
            - `run`: the run's number, from 0.
            - `step`: the round, from 1.
            - `regret`, `reward`: their totals up to and including that round.
        """
        steps = self.steps.tolist()
        rows = []
        for label, runs in self.runs.items():
            for run, regrets, rewards in zip(runs.numbers, runs.curves, runs.rewards, strict=True):
                curve = zip(steps, regrets.tolist(), rewards.tolist(), strict=True)
                rows += [(label, int(run), step, regret, reward) for step, regret, reward in curve]
        return _data_frame(rows, ["agent", "run", "step", "regret", "reward"])

    def by_query(self) -> "DataFrame":
        """Return each agent's regret on each query of a click log.

        Returns:
            A DataFrame with a row for each agent and query, which is empty without a click log:

            - `query`: the query's id.
            - `agent`: the agent's label.
            - `runs`: the number of its runs that played this query.
            - `regret_mean`: the mean regret at the end of those runs.
        """
        finals: dict[tuple[str, str], list[float]] = {}
        for label in self.agents:
            runs = self.runs[label]
            for measures, regret in zip(runs.measures, runs.final, strict=True):
                if "query" in measures:
                    finals.setdefault((measures["query"], label), []).append(regret)
        rows = [
            (query, label, len(regrets), np.mean(regrets))
            for (query, label), regrets in finals.items()
        ]
        return _data_frame(rows, ["query", "agent", "runs", "regret_mean"])

    def state_shares(self) -> "DataFrame":
        """Return how often the simulated users were in each state, for each agent.

        Returns:
            A DataFrame with a row for each agent and state, which is empty unless the env has
            sessions:

            - `agent`: its label.
            - `state`: the state's number, from 0.
            - `share`: the share of the agent's lists shown in this state, averaged over the runs.
        """
        rows = []
        for label in self.agents:
            measures = self.runs[label].measures
            shares_by_run = [run["state_shares"] for run in measures if "state_shares" in run]
            if shares_by_run:
                shares = np.mean(shares_by_run, axis=0)
                rows += [(label, state, share) for state, share in enumerate(shares)]
        return _data_frame(rows, ["agent", "state", "share"])

    def differences(self) -> "DataFrame":
        """Return how much more regret each agent has than the best one.

        The differences are taken run by run, over the runs that both agents have, because runs
        with the same number share the same problem instance.

        Returns:
            A DataFrame with a row for each agent but the best:

            - `agent`: its label.
            - `difference`: the mean of its regret minus that of the best agent.
            - `ci_low`, `ci_high`: the 95% Student interval of that mean, or NaN with one run.
        """
        rows = []
        for label in self.agents[1:]:
            runs, best = self.runs[label], self.runs[self.agents[0]]
            _, indices, best_indices = np.intersect1d(
                runs.numbers, best.numbers, return_indices=True
            )
            gaps = runs.final[indices] - best.final[best_indices]
            mean = gaps.mean() if gaps.size else np.nan
            half_width = float(statistics.half_width(gaps))
            rows.append((label, mean, mean - half_width, mean + half_width))
        return _data_frame(rows, ["agent", "difference", "ci_low", "ci_high"])

    def _figure(self, ax: Any, scale: str | None) -> "Figure":
        from cascade_gym.reports.comparison import problem_title
        from cascade_gym.reports.figures.curves import mean_curves

        title = problem_title(self.problem)
        return mean_curves(self.steps, regret_curves(self), title, ax, scale or "linear")

    def _table(self) -> "Table":
        from cascade_gym.reports.comparison import ranking_table

        return ranking_table(self.summary(), self.problem)

    def _latex(self) -> str:
        from cascade_gym.reports.comparison import ranking_latex

        return ranking_latex(self.summary(), self.problem)

    def _page(self) -> bytes:
        from cascade_gym.reports.comparison import comparison_page

        return comparison_page(report_data(self)).html()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(old_formats.upgrade_results_state(state, _make_origin))


def _mean_extras(measures_by_run: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the mean of each optional metric by its column name, or NaN if a run lacks it."""
    rows = []
    for measures in measures_by_run:
        from_env = {name: measures[name] for name in ("ndcg_mean", "test_ndcg") if name in measures}
        from_agent = {f"{name}_mean": value for name, value in measures.get("agent", {}).items()}
        rows.append(from_env | from_agent)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.mean([row.get(name, np.nan) for row in rows]) for name in names}


def relabelled(results: Results, labels: Mapping[str, str]) -> Results:
    """Return a copy with only the agents in `labels`, which maps each new label to an old one."""
    subset = copy.copy(results)
    subset.runs = {new: results.runs[old] for new, old in labels.items() if old in results.runs}
    subset.agents = sorted(subset.runs, key=lambda label: subset.runs[label].final.mean())
    return subset


def stored_results(store: Store, name: str) -> Results:
    """Load all the runs of one experiment from a results folder."""

    def report_damage(path: object) -> None:
        warnings.warn(f"The stored run {path} is damaged, and is left out.", stacklevel=2)

    manifest = store.manifest(name)
    rows = [(agent, store.runs(name, agent["key"], report_damage)) for agent in manifest["agents"]]
    return Results(manifest, rows)


def regret_curves(results: Results) -> dict[str, Floats]:
    """Return each agent's cumulative regret, as runs × logged steps."""
    return {label: runs.curves for label, runs in results.runs.items()}


def provenance(command_line: str, all_results: Iterable[Results]) -> Provenance:
    """Collect what a report needs to reproduce these results: the command, seeds and versions."""
    seeds = set()
    versions: dict[str, set[str]] = {}
    compiled: dict[str, list[bool | None]] = {}
    for results in all_results:
        seeds.add(results.problem["seed"])
        for package, package_versions in results.origin.versions.items():
            versions.setdefault(package, set()).update(package_versions)
        for label, runs in results.runs.items():
            unknown = [None] * runs.numbers.size  # Older pickles have an empty `compiled`.
            compiled.setdefault(label, []).extend(runs.compiled or unknown)
    return Provenance(command_line, seeds, versions, compiled)


def report_data(results: Results) -> Comparison:
    """Convert results to the plain data that `cascade_gym.reports` takes."""
    if not results.agents:
        raise ValueError("There is nothing to report: no run has finished.")
    problem, origin = results.problem, results.origin
    agents = {label: runs.typed for label, runs in results.runs.items() if runs.current}
    n_runs = max(int(runs.numbers.max()) + 1 for runs in results.runs.values())
    sizes = {"horizon": problem["horizon"], "runs": n_runs, "seed": problem["seed"]}
    command_line = reproduce_command(
        "compare", (problem["env"], origin.env), origin.arguments, agents, sizes
    )
    return Comparison(
        problem=problem,
        arguments=origin.arguments,
        summary=results.summary(),
        differences=results.differences(),
        steps=results.steps,
        curves=regret_curves(results),
        data=origin.data,
        best_list=origin.best_list,
        by_query=results.by_query(),
        provenance=provenance(command_line, [results]),
        state_shares=results.state_shares(),
    )


def _data_frame(rows: list[Any], columns: Sequence[str]) -> "DataFrame":
    import pandas as pd  # Worker processes import this module too, and don't need pandas.

    return pd.DataFrame(rows, columns=list(columns))
