"""`Results`: the regret of each agent in each run, and the tables made from it."""

import copy
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from cascade_gym.experiments import old_formats, reproduction
from cascade_gym.experiments.result_base import ResultBase, check_choice
from cascade_gym.experiments.run_envs import RunEnvs
from cascade_gym.experiments.specs.measures import without_old_values
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.storage import Record, Store, intact_model
from cascade_gym.reports import statistics
from cascade_gym.reports.contents import Comparison, FailedAgent, Provenance, Recipe, View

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
    knows_problem: bool = False  # whether a function built the agent from the run's `instance_seed`
    models: Sequence[Record | None] = ()  # the file and the hash of each run's saved model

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
    measures: Mapping[str, Record] = {}  # the manifest's entry for each of `measures=`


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
        knows_problem=entry.get("knows_problem", False),
        models=[record.get("model") for record in records],
    )


class Results(ResultBase):
    """The results of `compare` or `load`. A notebook displays them as a table.

    Its `plot` shows each agent's mean regret against the round, with a 95% band. With fewer than
    five runs, it shows the runs in place of the band. The default scale is `"linear"`. A measure
    has one value in each run, so its plot has a row of dots for each agent, with the mean and, from
    five runs, its 95% interval.

    Attributes:
        agents: The agents' labels, lowest mean regret first.
        problem: A dict of the env's id and arguments, the horizon and the seed.
        steps: The rounds at which each run's regret was logged.
        runs: A dict from each label, in the order given, to that agent's runs. Those have the
            arrays `numbers`, `final` (the regret at the end), `best_rounds` (the rounds with no
            regret) and `seconds`, with an entry for each run. `curves` and `rewards` have the
            cumulative regret and reward, as runs × steps. `measures` has a dict for each run, with
            any of `"ndcg_mean"`, `"test_ndcg"`, `"query"`, `"state_shares"`, `"experiment"`, which
            holds the values of `measures=`, and `"agent"`, which holds the result of
            `agent.measures()`. `compiled` says for each run whether it was played in the fast loop
            that numba compiles, or is `None` if that wasn't recorded.
        origin: The env's `arguments` as written on the command line, and the packages' `versions`.
        failures: A dict from the label of each agent that failed to its error message.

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

    # Older pickles lack these attributes.
    failures: Mapping[str, str] = {}
    _measure_failures: Mapping[str, Mapping[str, str]] = {}  # messages, by agent and measure
    _folder: str | None = None

    def __init__(
        self,
        manifest: Record,
        rows: Iterable[tuple[Record, dict[int, Record]]],
        _problem: Problem | None = None,
        _store: Store | None = None,
    ) -> None:
        self._folder = None if _store is None else str(_store.folder.absolute())
        self._envs = RunEnvs(manifest, _problem)
        self.problem: dict[str, Any] = manifest["problem"]
        self.steps = np.array(manifest["steps"], dtype=np.int64)
        self.runs: dict[str, AgentRuns] = {}
        origin = _make_origin(self.problem, manifest["about"], versions={})
        self.origin = origin._replace(measures=manifest.get("measures", {}))
        entries = {e["label"]: e for e in manifest.get("agents", ()) if e["current"]}
        self.failures = {label: e["failure"] for label, e in entries.items() if "failure" in e}
        self._measure_failures = {
            label: entry.get("measure_failures", {}) for label, entry in entries.items()
        }
        for entry, records_by_run in rows:
            records = [
                old_formats.upgrade_run(
                    without_old_values(records_by_run[run], manifest), self.steps.size
                )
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
            - `best_share`: the share of the rounds played that had no regret. This and
                `reward_mean` are NaN if any run was stored without them.
            - `ndcg_mean`, `test_ndcg`: the means of those fields of `Episode`, if the env
                provides them. NDCG is the normalised discounted cumulative gain.
            - `NAME_mean`, `NAME_ci_low`, `NAME_ci_high`: the mean of each measure, and its 95%
                Student interval. They are NaN if any of the agent's runs lacks the measure. The
                measures are those of `measures=`, `rounds` with `stop_when`, and those of an
                agent's own `measures()`. If an agent's has the name of one of the others, it is
                called `agent.NAME`.
        """
        metrics = metric_values(self)
        stops = "stop_when" in self.problem and "rounds" in metrics
        rows = []
        for label in self.agents:
            runs = self.runs[label]
            final = runs.final
            mean, low, high = statistics.mean_interval(final)
            played = metrics["rounds"][label].mean() if stops else self.steps[-1]
            rows.append(
                (
                    label,
                    final.size,
                    mean,
                    final.std(ddof=1) if final.size > 1 else np.nan,
                    np.median(final),
                    low,
                    high,
                    runs.seconds.mean(),
                    runs.rewards[:, -1].mean(),
                    runs.best_rounds.mean() / played,
                )
            )
        table = _data_frame(rows, SUMMARY_COLUMNS)
        for column, values in _env_values(self).items():
            table[column] = [values[label].mean() for label in self.agents]
        for name, values in measure_values(self).items():
            intervals = [statistics.mean_interval(values[label]) for label in self.agents]
            table[[f"{name}_mean", f"{name}_ci_low", f"{name}_ci_high"]] = intervals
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

    def differences(self, metric: str = "regret", baseline: str | None = None) -> "DataFrame":
        """Return how much more regret, or more of another metric, each agent has than a baseline.

        The differences are taken run by run, over the runs that both agents have, because runs
        with the same number share the same problem instance.

        Args:
            metric: `"regret"`, `"reward"` or the name of a measure.
            baseline: The label of the agent to compare with. The default is the agent with the
                lowest mean of the metric, or for `"reward"` the highest.

        Returns:
            A DataFrame with a row for each agent but the baseline:

            - `agent`: its label.
            - `difference`: the mean of its value minus that of the baseline, or NaN if one of
                those runs lacks the measure.
            - `ci_low`, `ci_high`: the 95% Student interval of that mean, or NaN with one run.

        Raises:
            ValueError: If the metric or the baseline is unknown.
        """
        check_choice("metric", metric, self._metrics())
        if baseline is not None:
            check_choice("baseline", baseline, self.agents)
        return paired_differences(self, metric, baseline)

    def env(self, run: int) -> gym.Env[Any, Any]:
        """Build the env of one run afresh, with that run's problem.

        Args:
            run: The run's number, from 0.

        Returns:
            A new env, already reset with the seed that the run used. With `resample=True`, another
            `reset` draws another problem.

        Raises:
            ValueError: If there is no such run. For results from `load` or a pickle, also if the
                env's code or data has changed, or was given as a Python object.
        """
        run = checks.whole_number("run", run, low=0)
        last = max((runs.numbers.max() for runs in self.runs.values()), default=0)
        if run > last:
            raise ValueError(f"These results have no run {run}: the last is run {last}.")
        return self._envs.make(run, self.origin.env, self.origin.arguments)

    def model(self, label: str, run: int) -> Path:
        """Return the path of the model that one run trained, with `save_models=True`.

        Args:
            label: The label of a Stable-Baselines3 (SB3) agent.
            run: The run's number, from 0.

        Returns:
            The path of a `.zip` in the results folder. It works as an agent, and SB3 loads it.

        Raises:
            ValueError: If there is no such agent or run, or the run saved no model.
            FileNotFoundError: If the model's file has been moved, deleted or changed.
        """
        checks.one_of("label", label, self.runs)
        run = checks.whole_number("run", run, low=0)
        runs = self.runs[label]
        if run not in runs.numbers:
            raise ValueError(f"{label} has no run {run}: its last is run {runs.numbers.max()}.")
        entry = dict(zip(runs.numbers.tolist(), runs.models, strict=False)).get(run)
        if entry is None or self._folder is None:
            raise ValueError(
                f"No model is stored for run {run} of {label}. Only Stable-Baselines3 algorithms "
                "have one, if compare gets save_models=True and an out folder, or --save-models. A "
                "script then saves its model itself, wherever it chooses."
            )
        path = intact_model(Path(self._folder), entry)
        if path is None:
            raise FileNotFoundError(
                f"{Path(self._folder, entry['file'])} is missing or has changed. If you moved the "
                "folder, open it with load. Otherwise repeat compare with save_models=True."
            )
        return path

    def _metrics(self) -> Collection[str]:
        return list(metric_values(self))

    def _agent_labels(self) -> Collection[str]:
        return self.agents

    def _figure(self, ax: Any, scale: str | None, view: View) -> "Figure":
        from cascade_gym.reports.comparison import problem_title
        from cascade_gym.reports.figures.curves import mean_curves, run_values

        title, scale = problem_title(self.problem), scale or "linear"
        current = current_only(self)
        if view.metric == "regret":
            return mean_curves(self.steps, regret_curves(current), title, ax, scale, view)
        if view.metric == "reward":
            curves = {label: runs.rewards for label, runs in current.runs.items()}
            return mean_curves(self.steps, curves, title, ax, scale, view)
        values = metric_values(self)[view.metric]
        return run_values({label: values[label] for label in current.runs}, title, ax, scale, view)

    def _table(self) -> "Table":
        from cascade_gym.reports.comparison import ranking_table

        return ranking_table(self.summary(), self.problem)

    def _latex(self, view: View) -> str:
        from cascade_gym.reports.comparison import ranking_latex

        return ranking_latex(report_data(self), view)

    def _page(self) -> bytes:
        from cascade_gym.reports.comparison import comparison_page

        return comparison_page(report_data(self)).html()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(old_formats.upgrade_results_state(state, _make_origin))
        vars(self).setdefault("_envs", RunEnvs({"problem": self.problem}))  # for an older pickle


# A metric's value in each run, by metric and then by agent. It is NaN in a run that lacks it.
Values = dict[str, dict[str, Floats]]


def _gather(results: Results, values_of: Callable[[Record], Mapping[str, float]]) -> Values:
    """Collect the named numbers that `values_of` picks from each run's `measures`."""
    rows = {label: list(map(values_of, runs.measures)) for label, runs in results.runs.items()}
    names = dict.fromkeys(name for label in results.agents for row in rows[label] for name in row)
    return {
        name: {label: np.array([row.get(name, np.nan) for row in rows[label]]) for label in rows}
        for name in names
    }


def _env_values(results: Results) -> Values:
    names = ("ndcg_mean", "test_ndcg")
    return _gather(results, lambda run: {name: run[name] for name in names if name in run})


def measure_values(results: Results) -> Values:
    """Return the experiment's measures, and then the agents' own."""
    values = _gather(results, lambda run: run.get("experiment", {}))
    taken = {*values, *results.origin.measures}
    for name, own in _gather(results, lambda run: run.get("agent", {})).items():
        # What an agent says of itself must never pass for the experimenter's measure.
        values[f"agent.{name}" if name in taken else name] = own
    return values


def metric_values(results: Results) -> Values:
    """Return all that `metric=` can name."""
    totals = {
        "regret": {label: runs.final for label, runs in results.runs.items()},
        "reward": {label: runs.rewards[:, -1] for label, runs in results.runs.items()},
    }
    return totals | _env_values(results) | measure_values(results)


def paired_differences(results: Results, metric: str, baseline: str | None) -> "DataFrame":
    """Compute `Results.differences`. The table is empty if the metric or the baseline is absent."""
    values = metric_values(results).get(metric, {})
    if baseline is None and values:
        sign = -1 if metric == "reward" else 1
        means = {label: np.nan_to_num(sign * values[label].mean(), nan=np.inf) for label in values}
        baseline = min(results.agents, key=lambda label: means[label])
    rows = []
    for label in results.agents:
        if baseline in values and label != baseline:
            _, indices, baseline_indices = np.intersect1d(
                results.runs[label].numbers, results.runs[baseline].numbers, return_indices=True
            )
            gaps = values[label][indices] - values[baseline][baseline_indices]
            rows.append((label, *statistics.mean_interval(gaps)))
    return _data_frame(rows, ["agent", "difference", "ci_low", "ci_high"])


def current_only(results: Results) -> Results:
    """Return a copy without the earlier versions of agents."""
    labels = [label for label, runs in results.runs.items() if runs.current]
    return relabelled(results, {label: label for label in labels})


def agent_notes(all_results: Collection[Results]) -> list[str]:
    """Return what a reader of a table must know about its agents."""
    notes = [
        f"{label} was built with its run's instance_seed, so it may know the problem."
        for results in all_results
        for label, runs in results.runs.items()
        if runs.knows_problem and runs.current
    ]
    notes += [
        f"{label} failed, and its results are those of the runs that finished."
        for results in all_results
        for label in results.failures
        if label in results.runs
    ]
    return list(dict.fromkeys(notes))


def failed_agents(by_problem: Iterable[tuple[str, Results]]) -> list[FailedAgent]:
    """List the failures in these results, each of which comes with its problem's title."""
    failures = []
    for title, results in by_problem:
        failures += [FailedAgent(label, title, text) for label, text in results.failures.items()]
        for label, by_measure in results._measure_failures.items():
            failures += [FailedAgent(label, title, text, name) for name, text in by_measure.items()]
    return failures


def relabelled(results: Results, labels: Mapping[str, str]) -> Results:
    """Return a copy with only the agents in `labels`, which maps each new label to an old one."""

    def renamed(by_label: Mapping[str, Any]) -> dict[str, Any]:
        return {new: by_label[old] for new, old in labels.items() if old in by_label}

    subset = copy.copy(results)
    subset.runs = renamed(results.runs)
    subset.failures = renamed(results.failures)
    subset._measure_failures = renamed(results._measure_failures)
    subset.agents = sorted(subset.runs, key=lambda label: subset.runs[label].final.mean())
    return subset


def stored_results(store: Store, name: str) -> Results:
    """Load all the runs of one experiment from a results folder."""

    def report_damage(path: object) -> None:
        warnings.warn(f"The stored run {path} is damaged, and is left out.", stacklevel=2)

    manifest = store.manifest(name)
    rows = [(agent, store.runs(name, agent["key"], report_damage)) for agent in manifest["agents"]]
    return Results(manifest, rows, _store=store)


def regret_curves(results: Results) -> dict[str, Floats]:
    """Return each agent's cumulative regret, as runs × logged steps."""
    return {label: runs.curves for label, runs in results.runs.items()}


def provenance(recipe: Recipe, all_results: Iterable[Results]) -> Provenance:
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
    return Provenance(recipe, seeds, versions, compiled)


def recipe_notes(all_results: Collection[Results]) -> list[str]:
    """Say which of these agents' rows no code can give again."""
    notes = []
    for results in all_results:
        notes += [
            f"The code leaves out {label}, which failed and has no runs."
            for label in results.failures
            if not any(label in other.runs for other in all_results)
        ]
        for label, runs in results.runs.items():
            if not runs.current:
                notes.append("The code can't express the earlier versions of agents.")
            elif runs.numbers[-1] >= runs.numbers.size:
                notes.append(f"The code can't skip the runs that {label} lacks here.")
    return list(dict.fromkeys(notes))


def _recipe(results: Results) -> Recipe:
    current = current_only(results).runs
    agents = {label: runs.typed for label, runs in current.items()}
    counts = {label: int(runs.numbers[-1]) + 1 for label, runs in current.items()}
    options = reproduction.comparison_options(results.problem, results.origin)
    calls = reproduction.calls_by_runs("compare", agents, counts, options)
    return reproduction.recipe(calls, recipe_notes([results]))


def report_data(results: Results) -> Comparison:
    """Convert results to the plain data that `cascade_gym.reports` takes."""
    if not results.agents:
        raise ValueError("There is nothing to report: no run has finished.")
    problem, origin = results.problem, results.origin
    return Comparison(
        problem=problem,
        arguments=origin.arguments,
        summary=results.summary(),
        differences=results.differences(),
        steps=results.steps,
        curves=regret_curves(results),
        numbers={label: runs.numbers for label, runs in results.runs.items()},
        current=list(current_only(results).runs),
        metrics=metric_values(results),
        data=origin.data,
        best_list=origin.best_list,
        by_query=results.by_query(),
        provenance=provenance(_recipe(results), [results]),
        state_shares=results.state_shares(),
        notes=agent_notes([results]),
        failures=failed_agents([(problem["env"], results)]),
    )


def _data_frame(rows: list[Any], columns: Sequence[str]) -> "DataFrame":
    import pandas as pd  # Worker processes import this module too, and don't need pandas.

    return pd.DataFrame(rows, columns=list(columns))
