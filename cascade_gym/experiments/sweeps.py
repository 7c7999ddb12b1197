"""`sweep`, which compares agents at every point of a grid, and its result, `Sweep`."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from cascade_gym.experiments import reproduction
from cascade_gym.experiments.grids import (
    AGENT_PREFIX,
    Grid,
    Over,
    SharedSettings,
    experiment_at,
    grid_points,
    point_title,
)
from cascade_gym.experiments.result_base import ResultBase, check_choice
from cascade_gym.experiments.results import (
    Results,
    agent_notes,
    failed_agents,
    measure_values,
    metric_values,
    paired_differences,
    provenance,
    recipe_notes,
    relabelled,
    stored_results,
)
from cascade_gym.experiments.runner import Runner, new_runner
from cascade_gym.experiments.specs.agent_config import Agents, agent_configs, default_agents
from cascade_gym.experiments.specs.parsing import parse_value
from cascade_gym.experiments.specs.problem import DEFAULT_RUNS
from cascade_gym.experiments.storage import Record, Store
from cascade_gym.reports.contents import FailedAgent, Recipe, SweepData, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table

KIND = "sweep"
OUTPUT_FILES = ("summary.csv", "sweep.png", "report.html")
# These arguments of a session env or its agents are tables (nested lists). A `Sweep` shows long
# ones as "table 1", "table 2" and so on. For compatibility, it keeps the full text of any other
# argument, although reports shorten those too.
_SESSION_TABLE_KEYS = ("attraction", "transitions", "rewards", "agent.rewards")
_MAX_TABLE_LENGTH = 40  # characters


class Sweep(ResultBase):
    """The results of `sweep`. A notebook displays them as a table.

    Its `plot` shows the final regret, or another metric, against the first key, with 95% intervals.
    The default scale is `"log"` if that key's values span a factor of ten, or for a key that isn't
    numeric, if the means do.

    Attributes:
        keys: The names of what was varied.
        points: A pair for each point of the grid: a dict of its values, and its `Results`.
            Long tables of a session env are named `"table 1"`, `"table 2"`, in the order given.
    """

    # Each point's values, with tables written out in full. Older pickles lack this attribute.
    _typed: list[Record] | None = None

    def __init__(self, plan: Record, lookup: Callable[[str], Results]) -> None:
        # `plan` is a `Grid.plan`, and `lookup` returns the results of an experiment by its name.
        self.keys: list[str] = plan["keys"]
        self._agents: dict[str, str | None] = plan["agents"]
        names = {point["experiment"] for point in plan["points"]}
        results_by_name = {name: lookup(name) for name in names}
        self._typed = [point["values"] for point in plan["points"]]
        short_values = _with_numbered_tables(self._typed, _SESSION_TABLE_KEYS)
        self.points = [
            (values, relabelled(results_by_name[point["experiment"]], point["labels"]))
            for values, point in zip(short_values, plan["points"], strict=True)
        ]

    def summary(self) -> "DataFrame":
        """Return each agent's regret at each point of the grid.

        Returns:
            A DataFrame with a row for each point and agent. It has a column for each key, and then
            the columns of `Results.summary`.
        """
        return self._stacked(Results.summary)

    def curves(self) -> "DataFrame":
        """Return how the regret and the reward grew in each run, at each point of the grid.

        Returns:
            A DataFrame with a column for each key, and then the columns of `Results.curves`.
        """
        return self._stacked(Results.curves)

    def differences(self, metric: str = "regret", baseline: str | None = None) -> "DataFrame":
        """Return each agent's paired difference from a baseline, at each point of the grid.

        Args:
            metric: `"regret"`, `"reward"` or the name of a measure.
            baseline: The label of the agent to compare with. By default it is chosen at each point,
                as in `Results.differences`.

        Returns:
            A DataFrame with a column for each key, and then the columns of `Results.differences`.

        Raises:
            ValueError: If the metric or the baseline is unknown.
        """
        check_choice("metric", metric, self._metrics())
        if baseline is not None:
            check_choice("baseline", baseline, self._agent_labels())
        return self._stacked(lambda results: paired_differences(results, metric, baseline))

    def _metrics(self) -> Collection[str]:
        return dict.fromkeys(name for _, results in self.points for name in metric_values(results))

    def _agent_labels(self) -> Collection[str]:
        return dict.fromkeys(label for _, results in self.points for label in results.runs)

    def _stacked(self, table_of: Callable[[Results], "DataFrame"]) -> "DataFrame":
        """Concatenate one table for each point, with the point's values as the first columns."""
        import pandas as pd

        tables = [table_of(results).assign(**values) for values, results in self.points]
        non_empty = [table for table in tables if len(table)]
        table = pd.concat(non_empty or tables, ignore_index=True)
        other_columns = [column for column in table.columns if column not in self.keys]
        return table.reindex(columns=[*self.keys, *other_columns])

    def _figure(self, ax: Any, scale: str | None, view: View) -> "Figure":
        from cascade_gym.reports.sweep import sweep_figure

        return sweep_figure(sweep_data(self), ax, scale, view)

    def _table(self) -> "Table":
        from cascade_gym.reports.sweep import sweep_table

        return sweep_table(sweep_data(self))

    def _latex(self, view: View) -> str:
        from cascade_gym.reports.sweep import sweep_latex

        return sweep_latex(sweep_data(self), view)

    def _page(self) -> bytes:
        from cascade_gym.reports.sweep import sweep_files

        return sweep_files(sweep_data(self))["report.html"]

    def _recipe(self) -> Recipe:
        """Return the code that repeats this sweep."""
        all_results = [results for _, results in self.points]
        stored_points = self._typed or [values for values, _ in self.points]
        points = [
            {key: _given_value(key, point[key], results) for key in self.keys}
            for point, results in zip(stored_points, all_results, strict=True)
        ]
        options = reproduction.comparison_options(all_results[0].problem, all_results[0].origin)
        for key in self.keys:
            options.pop(key, None)
            options["env_kwargs"].pop(key, None)
        all_runs = [runs for results in all_results for runs in results.runs.values()]
        n_runs = max(int(runs.numbers[-1]) + 1 for runs in all_runs)
        options = {"over": reproduction.as_over(points), **options, "runs": n_runs}
        agents = {label: self._agents[label] for label in self._agent_labels()}
        notes = recipe_notes(all_results)
        if (
            len(all_runs) < len(agents) * len(points)
            or min(r.final.size for r in all_runs) < n_runs
        ):
            notes.append(f"The code can't express that some cells have under {n_runs:,} runs.")
        return reproduction.recipe([reproduction.Call(KIND, agents, options)], notes)


def _given_value(key: str, stored: Any, results: Results) -> Any:
    """Return the value that a key had at a point, given what `Grid.plan` stored for it."""
    if not isinstance(stored, str):  # a number
        return stored
    missing = reproduction.Missing(f"the {key} {stored}")
    if key in results.origin.arguments:
        text = results.origin.arguments[key]
        return missing if text is None else parse_value(text)
    value = parse_value(stored)
    if isinstance(value, str):
        # This is text, or else the name of an object. Only text shows in an agent's command.
        setting = f"{key.removeprefix(AGENT_PREFIX)}={stored}"
        if not any(setting in (runs.typed or "") for runs in results.runs.values()):
            return missing
    return value


def _with_numbered_tables(points: list[Record], keys: Iterable[str]) -> list[Record]:
    """Replace each key's tables with "table 1", "table 2" and so on, if any of them is long."""
    points = [dict(point) for point in points]
    for key in keys:
        values = list(dict.fromkeys(point.get(key) for point in points))
        # A table is a nested list or tuple, so its text starts with two opening brackets.
        tables = [text for text in values if re.match(r"[\[(]{2}", str(text))]
        if any(len(str(text)) > _MAX_TABLE_LENGTH for text in tables):
            short_names = {text: f"table {values.index(text) + 1}" for text in tables}
            for point in points:
                if point.get(key) in short_names:
                    point[key] = short_names[point[key]]
    return points


def sweep(
    agents: Agents,
    over: Over,
    env: Any = None,
    env_kwargs: Mapping[str, Any] | None = None,
    horizon: int | None = None,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    jobs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    timeout: float | None = None,
    measures: Mapping[str, Any] | None = None,
    stop_when: str | None = None,
    update_every: int = 1,
) -> Sweep:
    """Compare agents at every point of a grid. Each point gives the same results as `compare`.

    Args:
        agents: The agents, as for `compare`.
        over: A dict of each key's values, for all their combinations, or a list with a dict for
            each point. A key is an argument of the env, `"horizon"`, `"update_every"`, or
            `"agent.NAME"` for a parameter of the agents that have it. The grid's value replaces an
            agent's own.
        env: The env, as for `compare`.
        env_kwargs: The env's arguments.
        horizon: The number of rounds in a run, as for `compare`.
        runs: The number of runs for each agent at each point. The default is 20.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder in which to save the runs and the report. Saved runs are not repeated.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        timeout: The time limit in seconds for each run, and for importing each agent's file.
        measures: Functions to call when each run ends, as for `compare`.
        stop_when: The attribute with which an agent ends its run, as for `compare`.
        update_every: The number of rounds in a batch of feedback, as for `compare`.

    Returns:
        The results at every point.

    Raises:
        ValueError: For bad input, before any run starts. That includes an unknown key, and one that
            is also in `env_kwargs`.
        FileNotFoundError: If a file of code or data doesn't exist.
        AgentError: If an agent fails, after the others have finished.

    Examples:
        >>> from cascade_gym.experiments import sweep
        >>> by_size = sweep(["CTS"], over={"n_items": [8, 64]}, horizon=2000, runs=3, jobs=1)
        >>> by_size.summary()[["n_items", "agent", "regret_mean"]].round()
           n_items agent  regret_mean
        0        8   CTS         52.0
        1       64   CTS        342.0
    """
    runner = new_runner(KIND, out, jobs, scheduler, timeout)
    shared = SharedSettings(env, env_kwargs, horizon, runs, seed)
    result = run_sweep(runner, agents, over, shared.with_hooks(measures, stop_when, update_every))
    runner.raise_failures(result)
    return result


def run_sweep(runner: Runner, agents: Agents, over: Over, shared: SharedSettings) -> Sweep:
    """Run `sweep` with a given runner. Agents' errors are left in `runner.failures`."""
    points = grid_points(over)
    if any(point.keys() != points[0].keys() for point in points):
        raise ValueError("Every point of a sweep needs the same keys.")
    if agents is None:  # Choose the agents that suit the env at the first point.
        first = {key: value for key, value in points[0].items() if not key.startswith(AGENT_PREFIX)}
        example = experiment_at(first, shared, dataset_cache={}, name="").example()
        batched = shared.options.update_every > 1 or "update_every" in first
        agents = default_agents(example, batched=batched)
    configs = agent_configs(agents)
    specs = [config.spec() for config in configs]
    with runner.started():
        runner.inspect(specs)
        specs_by_label = {config.label: spec for config, spec in zip(configs, specs, strict=True)}
        grid = Grid(configs, points, specs=specs_by_label)
        experiments = grid.experiments(shared)
        runner.note_datasets(experiment.problem for experiment in experiments)
        runner.note_missing_drift(experiments)
        for warning in grid.warnings:
            runner.listener.warn(warning)
        all_results = runner.run(experiments, OUTPUT_FILES, grid.plan)
    names = [experiment.name for experiment in experiments]
    results_by_name = dict(zip(names, all_results, strict=True))
    result = Sweep(grid.plan, lambda name: results_by_name[name])
    if runner.store is not None:
        if any(results.agents for results in all_results):
            publish_sweep(runner.store, result)
        else:
            _publish_failures(runner.store, result)
    return result


def stored_sweep(store: Store) -> Sweep:
    return Sweep(store.plan(), lambda name: stored_results(store, name))


def publish_sweep(store: Store, result: Sweep) -> None:
    """Write a sweep's tables, figure and report to its folder."""
    from cascade_gym.reports.sweep import sweep_files

    _publish_failures(store, result)
    store.publish(sweep_files(sweep_data(result)))


def _publish_failures(store: Store, result: Sweep) -> None:
    from cascade_gym.reports.failures import failure_files

    store.publish(failure_files(_failures(result)))


def _failures(result: Sweep) -> list[FailedAgent]:
    return failed_agents((point_title(values, str), results) for values, results in result.points)


def sweep_data(result: Sweep) -> SweepData:
    """Convert a sweep to the plain data that `cascade_gym.reports` takes."""
    all_results = [results for _, results in result.points]
    if not any(results.agents for results in all_results):
        raise ValueError("There is nothing to report: no run has finished.")
    short_values = _with_numbered_tables([values for values, _ in result.points], result.keys)
    measures = dict.fromkeys(name for results in all_results for name in measure_values(results))
    return SweepData(
        keys=result.keys,
        problem=all_results[0].problem,
        points=list(zip(short_values, map(metric_values, all_results), strict=True)),
        measures=list(measures),
        summary=result.summary(),
        provenance=provenance(result._recipe(), all_results),
        notes=agent_notes(all_results),
        failures=_failures(result),
    )
