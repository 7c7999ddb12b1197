"""Compare agents at every point of a grid."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from cascade_gym.experiments.experiment import drift_notes
from cascade_gym.experiments.grids import AGENT, Grid, Over, Setting, experiment_at, points_of
from cascade_gym.experiments.result_base import ResultBase
from cascade_gym.experiments.results import Results, provenance, relabelled, stored_results
from cascade_gym.experiments.runner import Runner, new_runner
from cascade_gym.experiments.specs.agent_config import Agents, agent_configs, default_agents
from cascade_gym.experiments.specs.problem import DEFAULT_RUNS
from cascade_gym.experiments.storage import Record, Store
from cascade_gym.reports.contents import SweepData, command

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table

KIND = "sweep"
FILES = ("summary.csv", "sweep.png", "report.html")
# Results name these tables by number. Those of other keys stay whole there, as they were released.
_SESSION_TABLES = ("attraction", "transitions", "rewards", "agent.rewards")
_LONGEST_TABLE = 40


class Sweep(ResultBase):
    """What `sweep` returns. In a notebook it shows as a table.

    Its `plot` has the final regret against the first key, with 95% intervals. The default scale is
    `"log"` where the key's values, or for a key that isn't a number the regrets, span a factor
    of ten.

    Attributes:
        keys: The names of what was varied.
        points: A pair for each point of the grid: a dict of its values, and its `Results`.
            Long tables of a session env are named `"table 1"`, `"table 2"`, in the order given.
    """

    _typed: list[Record] | None = None  # each point's values, with whole tables

    def __init__(self, plan: Record, lookup: Callable[[str], Results]) -> None:
        self.keys: list[str] = plan["keys"]
        self._agents: dict[str, str | None] = plan["agents"]
        whole = {name: lookup(name) for name in {point["experiment"] for point in plan["points"]}}
        self._typed = [point["values"] for point in plan["points"]]
        named = _with_numbered_tables(self._typed, _SESSION_TABLES)
        self.points = [
            (values, relabelled(whole[point["experiment"]], point["labels"]))
            for values, point in zip(named, plan["points"], strict=True)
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
        import pandas as pd

        tables = [table_of(results).assign(**values) for values, results in self.points]
        table = pd.concat([part for part in tables if len(part)] or tables, ignore_index=True)
        return table.reindex(columns=list(dict.fromkeys([*self.keys, *table.columns])))

    def _figure(self, ax: Any, scale: str | None) -> "Figure":
        from cascade_gym.reports.sweep import against_first_key

        return against_first_key(sweep_data(self), ax, scale)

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
        first = self.points[0][1]
        count = max([1, *(runs.asked for _, part in self.points for runs in part.runs.values())])
        sizes = {"horizon": first.problem["horizon"], "runs": count, "seed": first.problem["seed"]}
        typed = self._typed or [values for values, _ in self.points]
        over = {
            key: list(dict.fromkeys(str(values.get(key)) for values in typed)) for key in self.keys
        }
        fixed = {key: text for key, text in first.origin.arguments.items() if key not in over}
        sizes = {key: value for key, value in sizes.items() if key not in over}
        return command(
            KIND, (first.problem["env"], first.origin.env), fixed, self._agents, sizes, over
        )


def _with_numbered_tables(points: list[Record], keys: Iterable[str]) -> list[Record]:
    for key in keys:
        values = list(dict.fromkeys(point.get(key) for point in points))
        tables = [text for text in values if re.match(r"[\[(]{2}", str(text))]
        if any(len(str(text)) > _LONGEST_TABLE for text in tables):
            names = {text: {key: f"table {values.index(text) + 1}"} for text in tables}
            points = [point | names.get(point.get(key), {}) for point in points]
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
    """Compare agents at every point of a grid. A point equals the `compare` of that point.

    Args:
        agents: The agents, as for `compare`.
        over: A dict of each key's values, for all their combinations, or a list with a dict for
            each point. A key is an argument of the env, `"horizon"`, or `"agent.NAME"` for a
            parameter of the agents that have it. That replaces any value that they were given.
        env: The env, as for `compare`.
        env_kwargs: The env's arguments.
        horizon: The number of rounds in a run, as for `compare`.
        runs: The number of runs for each agent at each point. The default is 20.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder that keeps the runs, so that none is repeated, and gets the report.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        timeout: The seconds that each run, and the import of each agent's file, may take.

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
    found = run_sweep(runner, agents, over, Setting(env, env_kwargs, horizon, runs, seed))
    runner.raise_failures(found)
    return found


def run_sweep(runner: Runner, agents: Agents, over: Over, setting: Setting) -> Sweep:
    if isinstance(over, Mapping):
        over = points_of(over)
    elif not all(point.keys() == over[0].keys() for point in points_of(over)):
        raise ValueError("Every point of a sweep needs the same keys.")
    if agents is None:
        first = {key: value for key, value in over[0].items() if not key.startswith(AGENT)}
        agents = default_agents(experiment_at(first, setting, {}, "").example())
    configs = agent_configs(agents)
    specs = [config.spec() for config in configs]
    with runner.started():
        runner.inspect(specs)
        by_label = dict(zip((config.label for config in configs), specs, strict=True))
        grid = Grid(configs, over, specs=by_label)
        experiments = grid.experiments(setting)
        for description in dict.fromkeys(one.problem.description for one in experiments):
            if description:
                runner.listener.note(f"Read {description}.")
        for note in drift_notes(experiments):
            runner.listener.note(note)
        for warning in grid.warnings:
            runner.listener.warn(warning)
        results = runner.run(experiments, FILES, grid.plan)
    by_name = {experiment.name: part for experiment, part in zip(experiments, results, strict=True)}
    found = Sweep(grid.plan, by_name.__getitem__)
    if runner.store is not None and any(part.agents for part in results):
        publish_sweep(runner.store, found)
    return found


def stored_sweep(store: Store) -> Sweep:
    return Sweep(store.plan(), lambda name: stored_results(store, name))


def publish_sweep(store: Store, found: Sweep) -> None:
    from cascade_gym.reports.sweep import sweep_files

    store.publish(sweep_files(sweep_data(found)))


def sweep_data(found: Sweep) -> SweepData:
    every = [results for _, results in found.points]
    if not any(results.agents for results in every):
        raise ValueError("There is nothing to report: no run has finished.")
    named = _with_numbered_tables([values for values, _ in found.points], found.keys)
    finals = [
        (values, {label: runs.final for label, runs in results.runs.items()})
        for values, results in zip(named, every, strict=True)
    ]
    origin = provenance(found._command(), every)
    return SweepData(found.keys, every[0].problem, finals, found.summary(), origin)
