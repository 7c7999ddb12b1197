"""Compare agents on one problem, and open stored results."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from cascade_gym.experiments.keeping.store import Store
from cascade_gym.experiments.naming.agents import LINEAR_AGENTS, STANDARD_AGENTS, line_up
from cascade_gym.experiments.naming.problems import DEFAULT_HORIZON, DEFAULT_RUNS, Problem
from cascade_gym.experiments.results import Results, for_report
from cascade_gym.experiments.runner import AgentError, Experiment, Runner

KIND = "compare"
FILES = ("summary.csv", "curves.csv", "regret.png", "report.html")


def compare(
    agents: Iterable[str | type] | None = None,
    env: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    horizon: int = DEFAULT_HORIZON,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    jobs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
) -> Results:
    """Run agents on the same problems, and return their regret.

    Run r's seeds come from `seed` and r alone. So no figure depends on the number of workers, the
    other agents or the order of work.

    Args:
        agents: Each a name, `"NAME:key=value,key=value"`, a class, `"file.py::Class"`,
            `"module::Class"` or a saved SB3 model's `.zip`. The default is the paper's agents.
        env: An env id. The default is `CascadeBandit-v0`, or the ratings env if `env_kwargs` has
            `ratings`.
        env_kwargs: The env's arguments. An `instance_seed` keeps one problem for all runs.
        horizon: The rounds in a run.
        runs: The runs for each agent.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one a core.
        out: A folder that keeps each run as it ends, and gets the tables and the report. Runs
            that it already holds are not repeated.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.

    Raises:
        ValueError: For bad input, before any run starts.
        AgentError: If an agent fails, after the others have finished.
    """
    runner = Runner(KIND, None if out is None else Store(out), jobs, scheduler)
    results = run_comparison(runner, agents, env, env_kwargs, horizon, runs, seed)
    if runner.failures:
        raise AgentError("\n\n".join(runner.failures), results)
    return results


def run_comparison(
    runner: Runner,
    agents: Iterable[str | type] | None,
    env: str | None,
    env_kwargs: Mapping[str, Any] | None,
    horizon: int,
    runs: int,
    seed: int,
) -> Results:
    entrants = [] if agents is None else line_up(agents)
    experiment = Experiment(KIND, Problem(env, env_kwargs, horizon), entrants, runs, seed)
    if experiment.problem.likes is not None:
        runner.listener.note(f"Read {experiment.problem.likes.description}.")
    if agents is None:
        linear = () if experiment.example.features is None else LINEAR_AGENTS
        experiment.entrants = line_up(STANDARD_AGENTS + linear)
    (results,) = runner.run([experiment], FILES)
    if runner.store is not None:
        everything = publish_comparison(runner.store)
        if everything.summary()["runs"].sum() > results.summary()["runs"].sum():
            runner.listener.note("The folder holds further runs, and its files cover them all.")
    return results


def publish_comparison(store: Store) -> Results:
    """Write the tables, the plot and the report for all that a folder holds."""
    from cascade_gym.reports.comparison import comparison_files
    from cascade_gym.reports.document import csv_bytes

    with store.locked():
        results = stored_results(store, KIND)
        if results.agents:
            files = comparison_files(for_report(results))
            store.publish(files | {"curves.csv": csv_bytes(results.curves())})
    return results


def load(folder: str | os.PathLike[str], experiment: str | None = None) -> Results:
    """Open stored results, those of an interrupted command included.

    Args:
        folder: What was given as `out` or `--out`.
        experiment: Which one, in a folder from `paper` or `benchmark`. The error lists them.
    """
    store = Store(folder)
    store.header()
    names = store.names()
    if experiment is None and len(names) == 1:
        experiment = names[0]
    if experiment not in names:
        raise ValueError(f"Pass experiment=NAME for one that {folder} holds: {', '.join(names)}.")
    return stored_results(store, str(experiment))


def stored_results(store: Store, name: str) -> Results:
    def report_damage(path: object) -> None:
        warnings.warn(f"The stored run {path} is damaged, and is left out.", stacklevel=2)

    manifest = store.manifest(name)
    rows = [(agent, store.runs(name, agent["key"], report_damage)) for agent in manifest["agents"]]
    return Results(manifest, rows)
