"""`tune`, which searches for an agent's best parameters with Optuna, and its result, `Tuned`."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks, messages
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.grids import (
    Over,
    SharedSettings,
    experiment_at,
    experiment_names,
    grid_points,
)
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.runner import AgentError, Listener, Runner, new_runner
from cascade_gym.experiments.search_space import (
    Choices,
    Interval,
    make_range,
    search_flag,
    whole_numbers_note,
)
from cascade_gym.experiments.specs.agent_config import AgentConfig, agent_configs
from cascade_gym.experiments.specs.agents import AgentSpec
from cascade_gym.experiments.specs.parsing import Spelling
from cascade_gym.reports.terminal import print_line

KIND = "tune"
OUTPUT_FILES = ("trials.csv",)
DEFAULT_TRIALS = 30
DEFAULT_TUNING_RUNS = 5
# Trials run in batches of a fixed size, so that no result depends on the number of workers.
BATCH_SIZE = 4
# In the geometric mean over several problems, a lower mean regret counts as this.
REGRET_FLOOR = 1

Ranges = dict[str, Interval | Choices]


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """The result of `tune`.

    Attributes:
        best: The agent with the best parameters, in a form that `compare` takes.
        params: Its values of the parameters that were searched.
        regret: Its mean regret in the search, or with `over` the geometric mean over the problems.
            This is biased low, since it is the minimum over the trials. Use `compare` for a
            result to report.
        at_edge: The parameters whose best value lies at the edge of their range, which may be too
            narrow.
        failed: The number of trials that failed.
        trials: A DataFrame with a row for each trial: its number `trial` (from 1), a column for
            each parameter, `regret_mean`, and `error`. If the trial failed, its `regret_mean` is
            NaN and `error` gives the reason. Otherwise `error` is empty.
    """

    best: Any
    params: dict[str, Any]
    regret: float
    at_edge: list[str]
    failed: int
    trials: Any = dataclasses.field(repr=False)


class _Trial(NamedTuple):
    params: dict[str, Any]
    regret: float  # NaN if the trial failed
    error: str  # empty unless the trial failed


class _PrintingListener(Listener):
    def note(self, text: str) -> None:
        print_line(text)


def tune(
    agent: Any,
    search: Mapping[str, Any] | None = None,
    trials: int = DEFAULT_TRIALS,
    env: Any = None,
    env_kwargs: Mapping[str, Any] | None = None,
    horizon: int | None = None,
    runs: int = DEFAULT_TUNING_RUNS,
    seed: int = 0,
    jobs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    over: Over | None = None,
    timeout: float | None = None,
) -> Tuned:
    """Find the parameters with the lowest mean regret, on seeds that `compare` never uses.

    It needs the `tune` extra. It prints any default ranges that it uses, and a line for each trial
    that is the best so far.

    Args:
        agent: One agent. Its current parameters are the first trial, if they lie in the ranges.
        search: For each parameter `(low, high)`, `(low, high, "log")` or a list of choices. With
            integer ends only integers are tried, unless the current value is a float.
            Stable-Baselines3 agents have default ranges, as do the built-in agents with a numeric
            parameter. The others, such as TS-Cascade and CascadeKL-UCB, have none.
        trials: The number of settings to try, 30 by default. Failed trials count towards it.
        env: The env, as for `compare`.
        env_kwargs: The env's arguments.
        horizon: The number of rounds in a run, as for `compare`.
        runs: The number of runs for each trial. The default is 5.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder in which to save the runs and `trials.csv`. Saved runs are not repeated.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        over: Several problems, as for `sweep` or as a list of the env's arguments for each. The
            search is then for the lowest geometric mean.
        timeout: The time limit in seconds for each run, and for importing each agent's file.

    Returns:
        The best parameters, the agent that has them, and a table of all trials.

    Raises:
        AgentError: If every trial fails, or the agent can't be loaded.
        ValueError: For bad input, such as an unknown parameter, no ranges to search, or ranges in
            which the agent rejects every trial.
        FileNotFoundError: If a file of code or data doesn't exist.
        ImportError: If Optuna isn't installed.

    Examples:
        >>> from cascade_gym.experiments import tune
        >>> small = {"trials": 8, "horizon": 2000, "runs": 2, "jobs": 1}
        >>> found = tune("CascadeUCB1", {"c": (0.01, 10, "log")}, **small)  # doctest: +ELLIPSIS
        Trial 1 of 8: 283.6 for CascadeUCB1:c=1.5
        ...
        >>> found.params["c"] < 1.5, found.regret < 100
        (True, True)
    """
    runner = new_runner(KIND, out, jobs, scheduler, timeout)
    runner.listener = _PrintingListener()
    shared = SharedSettings(env, env_kwargs, horizon, runs, seed)
    return run_tuning(runner, agent, search, trials, shared, over)


def run_tuning(
    runner: Runner,
    agent: Any,
    search: Mapping[str, Any] | None,
    trials: int,
    shared: SharedSettings,
    over: Over | None,
) -> Tuned:
    """Run `tune` with a given runner."""
    trials = checks.whole_number("trials", trials, high=checks.MAX_TRIALS)
    config, *others = agent_configs(agent)
    if others:
        raise ValueError("tune takes one agent at a time.")
    config = dataclasses.replace(config, alias=None)  # Label each trial by its parameters instead.
    experiments = _tuning_experiments(shared, over)
    listener = runner.listener
    finished: list[_Trial] = []
    with runner.started(), _study(experiments[0].seed) as study:
        spec = config.spec()
        runner.inspect([spec], experiments[:1])
        parameters, ranges = _parameters_and_ranges(config, spec, search, experiments[0].example)
        # Choices that print alike, such as two lambdas, must still give different labels.
        config = dataclasses.replace(config, spell=Spelling(_all_choices(ranges)))
        trial_runner = _TrialRunner(runner, experiments, trials)

        if search is None:
            flags = " ".join(search_flag(key, ranges[key]) for key in ranges)
            listener.note(f"Searching the default ranges: {flags}")
        runner.note_missing_drift(experiments)
        current = {key: parameters.get(key) for key in ranges}
        for key, search_range in ranges.items():
            if search is not None and isinstance(search_range, Interval) and search_range.whole:
                listener.note(whole_numbers_note(key, search_range, current[key]))

        # The first trial has the agent's current parameters, if they lie within the ranges.
        first_trial = {key: ranges[key].to_optuna(current[key]) for key in ranges}
        out_of_range = [key for key in ranges if first_trial[key] is None]
        if not out_of_range:
            study.enqueue_trial(first_trial)
        elif search is not None and not any(spec.lacks_value(key) for key in out_of_range):
            listener.note(
                f"The present setting is not among the trials: the agent's {out_of_range[0]} is "
                "outside the range to search."
            )

        while len(finished) < trials:
            batch = [study.ask() for _ in range(min(BATCH_SIZE, trials - len(finished)))]
            proposals = [_suggest_params(trial, ranges) for trial in batch]
            if not finished and not out_of_range:
                proposals[0] = current  # Use the exact values, because `suggest` rounds them.
            configs = [config.varied(params) for params in proposals]
            outcomes = trial_runner.run_batch(configs, trials_before=len(finished))
            for trial, params, (regret, error) in zip(batch, proposals, outcomes, strict=True):
                # An infinite regret steers the search away from parameters that fail.
                study.tell(trial, math.inf if error else regret)
                is_best = not error and not any(earlier.regret <= regret for earlier in finished)
                finished.append(_Trial(params, regret, error))
                if is_best:
                    label = config.varied(params).label
                    listener.note(f"Trial {len(finished)} of {trials}: {regret:,.4g} for {label}")
    return _summarize(runner, config, ranges, finished, trial_runner.any_trial_ran)


def _suggest_params(optuna_trial: Any, ranges: Ranges) -> dict[str, Any]:
    return {key: search_range.suggest(optuna_trial, key) for key, search_range in ranges.items()}


def _tuning_experiments(shared: SharedSettings, over: Over | None) -> list[Experiment]:
    """Return an experiment for each problem, with the seeds that are reserved for tuning."""
    points = grid_points(over) if over else [{}]  # The empty point is the problem as it was given.
    dataset_cache: dict[Any, Any] = {}
    experiments = []
    for point, name in zip(points, experiment_names(points), strict=True):
        experiment = experiment_at(point, shared, dataset_cache, name if point else KIND)
        experiments.append(dataclasses.replace(experiment, tuning=True))
    return experiments


def _all_choices(ranges: Ranges) -> Iterator[Any]:
    for search_range in ranges.values():
        if isinstance(search_range, Choices):
            yield from search_range.values


def _parameters_and_ranges(
    config: AgentConfig,
    spec: AgentSpec,
    search: Mapping[str, Any] | None,
    make_env: Callable[[], Any],
) -> tuple[dict[str, Any], Ranges]:
    """Return the agent's current parameters, and the checked ranges to search."""
    if spec.failure:
        raise AgentError(spec.failure)
    parameters, default_ranges = spec.tuning_start(make_env)
    if search is None:  # A parameter that the user has set stays fixed.
        search = {key: value for key, value in default_ranges.items() if key not in config.params}
    if not isinstance(search, Mapping) or not search:
        names = ", ".join(parameters) or "none"
        raise ValueError(
            'Give the ranges to search, as in search={"c": (0.01, 10, "log")} or --search '
            f"c=0.01:10:log. {config.name}'s parameters are: {names}."
        )
    if not spec.takes_any_parameter:
        checks.known_parameters(config.name, search, parameters)
    ranges = {key: make_range(key, given, parameters.get(key)) for key, given in search.items()}
    return parameters, ranges


@contextlib.contextmanager
def _study(seed: int) -> Iterator[Any]:
    """Yield a seeded Optuna study, with Optuna's logging turned down.

    The study isn't saved. A resumed search proposes the same trials again, and reuses their runs.
    """
    try:
        with warnings.catch_warnings():
            # In a notebook the import may warn about a progress bar, which is never shown.
            warnings.filterwarnings("ignore", "IProgress not found")
            import optuna
    except ImportError:
        raise ImportError(
            'tune needs Optuna: run `pip install ".[tune]"` in the cascade-gym folder.'
        ) from None
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        sampler = optuna.samplers.TPESampler(
            seed=seed % 2**32,  # Optuna takes only 32-bit seeds.
            n_startup_trials=2 * BATCH_SIZE,  # The first two batches are random.
            **_sampler_settings(optuna.__version__),
        )
        yield optuna.create_study(sampler=sampler)
    finally:
        optuna.logging.set_verbosity(verbosity)


def _sampler_settings(optuna_version: str) -> dict[str, Any]:
    """Return explicit sampler settings, so that the trials don't depend on Optuna's defaults."""
    major_version = int(optuna_version.partition(".")[0])
    if major_version >= 5:
        return {"multivariate": True, "constant_liar": True, "n_ei_candidates": 24}
    # No settings make an older Optuna propose the same trials as Optuna 5. Keep its defaults, so
    # that a search that was started with it can still be resumed.
    messages.warn(
        f"Optuna {optuna_version} tries other settings than Optuna 5 from the same seed, so tune "
        'may pick another winner than it does elsewhere. Run `pip install "optuna>=5"`.'
    )
    return {}


class _TrialRunner(Listener):
    """Runs batches of trials.

    During a batch it replaces the runner's listener, to drop the notes and to convert the batch's
    progress into that of the whole search.
    """

    def __init__(self, runner: Runner, experiments: list[Experiment], trials: int) -> None:
        self._runner = runner
        self._listener = runner.listener
        self._experiments = experiments
        self._runs_per_trial = experiments[0].runs * len(experiments)
        self._total_runs = trials * self._runs_per_trial
        self._runs_before_batch = 0
        self.any_trial_ran = False
        # The regret and the error of each trial so far, by label, since Optuna may repeat a trial.
        self._outcomes: dict[str, tuple[float, str]] = {}
        for experiment in experiments:
            experiment.example()  # Raise any error in the env's arguments before the first trial.

    def warn(self, text: str) -> None:
        self._listener.warn(text)

    def progress(self, done: int, total: int) -> None:
        self._listener.progress(self._runs_before_batch + done, self._total_runs)

    def run_batch(self, batch: list[AgentConfig], trials_before: int) -> list[tuple[float, str]]:
        """Return `(regret, "")` for each trial that succeeds, and `(nan, error)` for any other."""
        self._runs_before_batch = trials_before * self._runs_per_trial
        specs = {}
        for config in batch:
            if config.label not in self._outcomes:
                try:
                    specs[config.label] = config.spec()
                except ValueError as invalid:
                    self._outcomes[config.label] = math.nan, str(invalid)
        self._runner.inspect(specs.values(), self._experiments)
        rejected: dict[str, str] = {}  # the error of each trial that doesn't fit some problem
        for experiment in self._experiments:
            for label, reason in experiment.incompatible(list(specs.values())).items():
                rejected[label] = str(reason)
        for experiment in self._experiments:
            experiment.specs = [spec for spec in specs.values() if spec.label not in rejected]

        runner = self._runner
        runner.listener, runner.failures = self, []
        all_results = []
        if len(rejected) < len(specs):
            all_results = runner.run(self._experiments, OUTPUT_FILES)
            self.any_trial_ran = True
        failures = runner.failures
        runner.listener, runner.failures = self._listener, []

        for label, spec in specs.items():
            # Each failure's message names its agent in quotes.
            failure = next((text for text in failures if f'"{spec.label}"' in text), "")
            error = rejected.get(spec.label) or failure
            if error:
                self._outcomes[label] = math.nan, error
            else:
                self._outcomes[label] = _mean_regret(all_results, spec.label), ""
        batch_runs = len(batch) * self._runs_per_trial
        self.progress(done=batch_runs, total=batch_runs)
        return [self._outcomes[config.label] for config in batch]


def _mean_regret(all_results: list[Results], label: str) -> float:
    """Return an agent's mean regret on one problem, or the geometric mean of those on several."""
    means = np.array([results.runs[label].final.mean() for results in all_results])
    if means.size == 1:
        return float(means[0])
    return float(np.exp(np.log(np.maximum(means, REGRET_FLOOR)).mean()))


def _summarize(
    runner: Runner, config: AgentConfig, ranges: Ranges, trials: list[_Trial], any_trial_ran: bool
) -> Tuned:
    """Pick the best trial, save `trials.csv`, and report failures and ranges that seem narrow."""
    import pandas as pd

    from cascade_gym.reports.document import csv_bytes

    errors = [trial.error for trial in trials if trial.error]
    if len(errors) == len(trials):
        # If every trial was rejected before it could run, the input is at fault.
        error_class = AgentError if any_trial_ran else ValueError
        raise error_class(f"Every trial failed. The first: {errors[0]}")
    rows = []
    for number, trial in enumerate(trials, start=1):
        row: dict[str, Any] = {"trial": number}
        for key, value in trial.params.items():
            row[key] = value if np.isscalar(value) else config.spell(value)  # as text
        row["regret_mean"] = trial.regret
        row["error"] = trial.error.partition("\n")[0]
        rows.append(row)
    table = pd.DataFrame(rows)
    if runner.store is not None:
        runner.store.publish({"trials.csv": csv_bytes(table)})
    winner = min((trial for trial in trials if not trial.error), key=lambda trial: trial.regret)
    params = winner.params
    at_edge = [key for key, value in params.items() if ranges[key].is_at_edge(value)]
    if errors:
        first_line = errors[0].partition("\n")[0]
        runner.listener.note(
            f"{len(errors):,} of {len(trials):,} trials failed. The first: {first_line}"
        )
    for key in at_edge:
        runner.listener.note(
            f"The best {key}, {params[key]}, is at the edge of its range: try a wider one."
        )
    best = config.varied(params).for_python()
    return Tuned(best, params, winner.regret, at_edge, len(errors), table)
