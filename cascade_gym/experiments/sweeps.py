"""`sweep`, which compares agents at every point of a grid, and its result, `Sweep`."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from cascade_gym.experiments.grids import (
    AGENT_PREFIX,
    Grid,
    Over,
    SharedSettings,
    experiment_at,
    grid_points,
)
from cascade_gym.experiments.result_base import ResultBase
from cascade_gym.experiments.results import Results, provenance, relabelled, stored_results
from cascade_gym.experiments.runner import Runner, new_runner
from cascade_gym.experiments.specs.agent_config import Agents, agent_configs, default_agents
from cascade_gym.experiments.specs.problem import DEFAULT_RUNS
from cascade_gym.experiments.storage import Record, Store
from cascade_gym.reports.contents import SweepData, reproduce_command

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

    Its `plot` shows the final regret against the first key, with 95% intervals. The default scale
    is `"log"` if that key's values span a factor of ten, or for a key that isn't numeric, if the
    regrets do.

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

    def _stacked(self, table_of: Callable[[Results], "DataFrame"]) -> "DataFrame":
        """Concatenate one table for each point, with the point's values as the first columns."""
        import pandas as pd

        tables = [table_of(results).assign(**values) for values, results in self.points]
        non_empty = [table for table in tables if len(table)]
        table = pd.concat(non_empty or tables, ignore_index=True)
        other_columns = [column for column in table.columns if column not in self.keys]
        return table.reindex(columns=[*self.keys, *other_columns])

    def _figure(self, ax: Any, scale: str | None) -> "Figure":
        from cascade_gym.reports.sweep import sweep_figure

        return sweep_figure(sweep_data(self), ax, scale)

    def _table(self) -> "Table":
        from cascade_gym.reports.sweep import sweep_table

        return sweep_table(sweep_data(self))

    def _latex(self) -> str:
        from cascade_gym.reports.sweep import sweep_latex

        return sweep_latex(sweep_data(self))

    def _page(self) -> bytes:
        from cascade_gym.reports.sweep import sweep_files

        return sweep_files(sweep_data(self))["report.html"]

    def _command(self) -> str:
        """Return the command that repeats this sweep."""
        _, first_results = self.points[0]
        problem, origin = first_results.problem, first_results.origin
        requested = [runs.asked for _, results in self.points for runs in results.runs.values()]
        n_runs = max(requested, default=1)
        sizes = {"horizon": problem["horizon"], "runs": n_runs, "seed": problem["seed"]}
        points = self._typed or [values for values, _ in self.points]
        over = {}
        for key in self.keys:
            texts = [str(point.get(key)) for point in points]
            over[key] = list(dict.fromkeys(texts))
        fixed_arguments = {key: text for key, text in origin.arguments.items() if key not in over}
        fixed_sizes = {key: value for key, value in sizes.items() if key not in over}
        env = (problem["env"], origin.env)
        return reproduce_command(KIND, env, fixed_arguments, self._agents, fixed_sizes, over)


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
) -> Sweep:
    """Compare agents at every point of a grid. Each point gives the same results as `compare`.

    Args:
        agents: The agents, as for `compare`.
        over: A dict of each key's values, for all their combinations, or a list with a dict for
            each point. A key is an argument of the env, `"horizon"`, or `"agent.NAME"` for a
            parameter of the agents that have it. The grid's value replaces an agent's own.
        env: The env, as for `compare`.
        env_kwargs: The env's arguments.
        horizon: The number of rounds in a run, as for `compare`.
        runs: The number of runs for each agent at each point. The default is 20.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder in which to save the runs and the report. Saved runs are not repeated.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        timeout: The time limit in seconds for each run, and for importing each agent's file.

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
    result = run_sweep(runner, agents, over, SharedSettings(env, env_kwargs, horizon, runs, seed))
    runner.raise_failures(result)
    return result


def run_sweep(runner: Runner, agents: Agents, over: Over, shared: SharedSettings) -> Sweep:
    """Run `sweep` with a given runner. Agents' errors are left in `runner.failures`."""
    points = grid_points(over)
    if any(point.keys() != points[0].keys() for point in points):
        raise ValueError("Every point of a sweep needs the same keys.")
    if agents is None:  # Choose the agents that suit the env at the first point.
        first = {key: value for key, value in points[0].items() if not key.startswith(AGENT_PREFIX)}
        agents = default_agents(experiment_at(first, shared, dataset_cache={}, name="").example())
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
    if runner.store is not None and any(results.agents for results in all_results):
        publish_sweep(runner.store, result)
    return result


def stored_sweep(store: Store) -> Sweep:
    return Sweep(store.plan(), lambda name: stored_results(store, name))


def publish_sweep(store: Store, result: Sweep) -> None:
    """Write a sweep's tables, figure and report to its folder."""
    from cascade_gym.reports.sweep import sweep_files

    store.publish(sweep_files(sweep_data(result)))


def sweep_data(result: Sweep) -> SweepData:
    """Convert a sweep to the plain data that `cascade_gym.reports` takes."""
    all_results = [results for _, results in result.points]
    if not any(results.agents for results in all_results):
        raise ValueError("There is nothing to report: no run has finished.")
    short_values = _with_numbered_tables([values for values, _ in result.points], result.keys)
    final_regrets = [
        (values, {label: runs.final for label, runs in results.runs.items()})
        for values, results in zip(short_values, all_results, strict=True)
    ]
    origin = provenance(result._command(), all_results)
    return SweepData(result.keys, all_results[0].problem, final_regrets, result.summary(), origin)
