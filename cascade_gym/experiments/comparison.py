"""`compare`, which runs agents on one problem, and `load`, which opens stored results."""

import os
from collections.abc import Mapping
from typing import Any

from _cascade_core import checks
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.grids import SharedSettings
from cascade_gym.experiments.results import Results, failed_agents, report_data, stored_results
from cascade_gym.experiments.runner import Runner, new_runner
from cascade_gym.experiments.specs.agent_config import Agents, agent_specs, default_agents
from cascade_gym.experiments.specs.problem import DEFAULT_RUNS, Problem
from cascade_gym.experiments.storage import Store
from cascade_gym.experiments.sweeps import KIND as SWEEP_KIND
from cascade_gym.experiments.sweeps import stored_sweep

KIND = "compare"
OUTPUT_FILES = ("summary.csv", "curves.csv", "regret.png", "report.html")


def compare(
    agents: Agents = None,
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
    save_models: bool = False,
) -> Results:
    """Run agents on the same problems, and return their regret.

    Each run's seeds depend only on `seed` and the run's number. So no result depends on the number
    of workers, the other agents or the order in which the runs are done.

    Args:
        agents: A list, or a mapping from label to agent. Each is a name,
            `"NAME:key=value,key=value"`, a class or its `functools.partial`, `"file.py::Class"`,
            `"module::Class"`, a saved Stable-Baselines3 (SB3) model's `.zip`, or a script's
            command, such as `"python ppo.py --env-id {discrete}"`. A `*` in a path selects every
            matching file. A function that returns the agent may stand for a class.
            The default is TS-Cascade, CTS, CascadeUCB1 and CascadeKL-UCB. If the
            items have features, it adds LinTS-Cascade, CascadeLinUCB, CascadeLinTS and RankedLinTS.
            On a contextual env it is those four linear agents, PDGD and Random. On a session env
            it is CascadingPS, CascadingVI, CTS and Random.
        env: An id, a class, a function that returns an env, or `"file.py::Name"`. The default is
            `CascadeBandit-v0`. If `env_kwargs` has `ratings`, `data` or `clicks`, the default is
            the env that reads that kind of dataset.
        env_kwargs: The env's arguments. An `instance_seed` keeps one problem for all runs.
        horizon: The number of rounds in a run. The default is 100,000, or 10,000 on
            `LetorBandit-v0`.
        runs: The number of runs for each agent. The default is 20.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder in which to save the runs, the tables and the report. Runs that it already
            holds are not repeated.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        timeout: The time limit in seconds for each run, and for importing each agent's file.
        measures: A mapping from name to function, or to `"file.py::name"`. Each is called as
            `function(agent, env)` when a run ends, and returns a number. It may read the truth from
            `env.unwrapped`. Stored runs that lack its current version are run again.
        stop_when: The name of an attribute of the agents. A run ends after the first `update` that
            leaves it true, and the measure `rounds` holds that round. The regret then stays flat.
        update_every: Deliver the feedback in batches: this many calls of `act`, and then their
            calls of `update`, in order.
        save_models: Keep the model of each SB3 run in `out`, for `Results.model`. A script then
            runs to its own end, so that it can save its model itself, and its lists past the
            horizon don't count. Stored runs that lack their model are run again.

    Returns:
        Each agent's regret in each run, with methods for tables, a figure and a report.

    Raises:
        ValueError: For bad input, before any run starts. That includes an agent that doesn't fit
            the env, and an `out` that holds another problem's results.
        AgentError: If an agent or a measure fails, after the others have finished.
        FileNotFoundError: If a file of code or data doesn't exist.
        ImportError: If an SB3 agent or `scheduler` needs an extra that isn't installed.

    Examples:
        >>> from cascade_gym.experiments import compare
        >>> small = {"horizon": 2000, "runs": 3, "jobs": 1}
        >>> results = compare(["Random", "CTS"], env_kwargs={"n_items": 8}, **small)
        >>> results.summary()[["agent", "runs", "regret_mean"]].round()
            agent  runs  regret_mean
        0     CTS     3         52.0
        1  Random     3        342.0
    """
    runner = new_runner(KIND, out, jobs, scheduler, timeout)
    shared = SharedSettings(env, env_kwargs, horizon, runs, seed)
    shared = shared.with_hooks(measures, stop_when, update_every)
    results = run_comparison(runner, agents, shared, save_models)
    runner.raise_failures(results)
    return results


def run_comparison(
    runner: Runner, agents: Agents, shared: SharedSettings, save_models: bool = False
) -> Results:
    """Run `compare` with a given runner. Agents' errors are left in `runner.failures`."""
    if checks.flag("save_models", save_models) and runner.store is None:
        raise ValueError('save_models=True needs a folder for the models: add out="my-results".')
    specs = [] if agents is None else agent_specs(agents)
    problem = Problem(shared.env, shared.env_kwargs, shared.horizon, options=shared.options)
    experiment = Experiment(
        KIND,
        problem,
        specs,
        shared.runs,
        shared.seed,
        measures=shared.measures,
        save_models=save_models,
    )
    runner.note_datasets([experiment.problem])
    runner.note_missing_drift([experiment])
    if agents is None:
        batched = shared.options.update_every > 1
        experiment.specs = agent_specs(default_agents(experiment.example(), batched=batched))
    (results,) = runner.run([experiment], OUTPUT_FILES)
    if save_models and not any(map(experiment.keeps_model, experiment.specs)):
        runner.listener.warn(
            "No model was saved: that is only for Stable-Baselines3 algorithms and for scripts."
        )
    if runner.store is not None:
        stored = publish_comparison(runner.store)
        if stored.summary()["runs"].sum() > results.summary()["runs"].sum():
            runner.listener.note("The folder's tables and report also include its earlier runs.")
    return results


def publish_comparison(store: Store) -> Results:
    """Write the tables, the plot and the report for all of a folder's runs. Return its results."""
    from cascade_gym.reports.comparison import comparison_files
    from cascade_gym.reports.document import csv_bytes
    from cascade_gym.reports.failures import failure_files

    with store.locked():
        results = stored_results(store, KIND)
        store.publish(failure_files(failed_agents([(results.problem["env"], results)])))
        if results.agents:
            files = comparison_files(report_data(results))
            store.publish(files | {"curves.csv": csv_bytes(results.curves())})
    return results


def load(folder: str | os.PathLike[str], experiment: str | None = None) -> Any:
    """Open stored results, even those of an interrupted command.

    Args:
        folder: The folder that was given as `out` or `--out`.
        experiment: Which experiment to open, in a folder that holds several, such as one from
            `benchmark`. If the name is needed and not given, the error lists the choices.

    Returns:
        `Results`, or a `Sweep` for a sweep's folder with no `experiment` given. A damaged run is
        left out, with a warning.

    Raises:
        FileNotFoundError: If the folder holds no results.
        ValueError: If `experiment` is unknown, or is needed and not given, or the folder's index is
            damaged or from a newer release.

    Examples:
        >>> from cascade_gym.experiments import compare, load
        >>> results = compare(["CTS"], horizon=100, runs=2, jobs=1, out="my-results")
        >>> stored = load("my-results")
        >>> stored.agents, stored.problem["horizon"]
        (['CTS'], 100)
        >>> stored.curves().equals(results.curves())
        True
    """
    store = Store(folder)
    if store.header()["kind"] == SWEEP_KIND and experiment is None:
        return stored_sweep(store)
    names = store.names()
    if experiment is None and len(names) == 1:
        experiment = names[0]
    if experiment not in names:
        raise ValueError(f"Pass experiment=NAME. The names in {folder} are: {', '.join(names)}.")
    return stored_results(store, str(experiment))
