"""Search for an agent's best parameters with Optuna, on seeds of their own."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from _cascade_core import checks, messages
from cascade_gym.experiments.experiment import Experiment, drift_notes
from cascade_gym.experiments.grids import Over, Setting, experiment_at, folders_of, points_of
from cascade_gym.experiments.runner import AgentError, Listener, Runner, new_runner
from cascade_gym.experiments.search_space import (
    Choices,
    Interval,
    range_of,
    search_flag,
    whole_numbers_note,
)
from cascade_gym.experiments.specs.agent_config import AgentConfig, agent_configs
from cascade_gym.experiments.specs.agents import AgentSpec
from cascade_gym.experiments.specs.parsing import Spelling
from cascade_gym.reports.terminal import say

KIND = "tune"
FILES = ("trials.csv",)
DEFAULT_TRIALS, DEFAULT_TUNING_RUNS = 30, 5
# Trials are asked for in batches of a fixed size, so that no result depends on the workers.
BATCH = 4
# Over several problems, a mean regret below this counts as this.
FLOOR = 1

Ranges = dict[str, Interval | Choices]


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """What `tune` returns.

    Attributes:
        best: The agent with the best parameters, in a form that `compare` takes.
        params: Its values of the parameters that were searched.
        regret: Its mean regret in the search, or with `over` the geometric mean over the problems.
            That tends to be too low, since it was picked as the lowest: report the regret from
            `compare`.
        at_edge: The parameters whose best value lies at the edge of their range, which may be too
            narrow.
        failed: The number of trials that failed.
        trials: A DataFrame with a row for each trial: its number `trial` (from 1), a column for
            each parameter, `regret_mean`, and `error`. A trial that failed has NaN and the reason,
            and any other has an empty `error`.
    """

    best: Any
    params: dict[str, Any]
    regret: float
    at_edge: list[str]
    failed: int
    trials: Any = dataclasses.field(repr=False)


class _PrintingListener(Listener):
    def note(self, text: str) -> None:
        say(text)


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
        agent: One agent. Its present parameters are the first trial, if they lie in the ranges.
        search: For each parameter `(low, high)`, `(low, high, "log")` or a list of choices. Whole
            ends mean whole numbers, unless the present value is a float. SB3 agents have default
            ranges, and so have the built-in agents with a number to tune. The others, such as
            TS-Cascade and CascadeKL-UCB, have none.
        trials: How many settings to try, 30 by default. One that fails is counted and passed over.
        env: The env, as for `compare`.
        env_kwargs: The env's arguments.
        horizon: The number of rounds in a run, as for `compare`.
        runs: The number of runs for each trial. The default is 5.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder that keeps the runs, so that none is repeated, and gets `trials.csv`.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        over: Several problems, as for `sweep` or as a list of the env's arguments for each. The
            search is then for the lowest geometric mean.
        timeout: The seconds that each run, and the import of each agent's file, may take.

    Returns:
        The best parameters, the agent that has them, and a table of all trials.

    Raises:
        AgentError: If every trial fails, or the agent can't be loaded.
        ValueError: For bad input, such as an unknown parameter, no ranges to search, or ranges in
            which the agent refuses every trial.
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
    setting = Setting(env, env_kwargs, horizon, runs, seed)
    return run_tuning(runner, agent, search, trials, setting, over)


def run_tuning(
    runner: Runner,
    agent: Any,
    search: Mapping[str, Any] | None,
    trials: int,
    setting: Setting,
    over: Over | None,
) -> Tuned:
    trials = checks.whole_number("trials", trials, high=checks.MAX_TRIALS)
    start, *others = agent_configs(agent)
    if others:
        raise ValueError("tune takes one agent at a time.")
    start = dataclasses.replace(start, alias=None)
    already_read: dict[Any, Any] = {}
    points = points_of(over) if over else [{}]
    problems = [
        dataclasses.replace(
            experiment_at(point, setting, already_read, folder if point else KIND), tuning=True
        )
        for point, folder in zip(points, folders_of(points), strict=True)
    ]
    rows: list[dict[str, Any]] = []
    with runner.started(), _study(problems[0].seed) as study:
        runner.inspect([spec := start.spec()], problems[:1])
        parameters, ranges = _start_and_ranges(start, spec, search, problems[0].example)
        listed = [value for where in ranges.values() for value in getattr(where, "values", ())]
        start = dataclasses.replace(start, spell=Spelling(listed))
        listener, trial_runner = runner.listener, _TrialRunner(runner, problems, trials)
        if search is None:
            flags = " ".join(search_flag(key, where) for key, where in ranges.items())
            listener.note(f"Searching the default ranges: {flags}")
        for note in drift_notes(problems):
            listener.note(note)
        present = {key: parameters.get(key) for key in ranges}
        for key, where in ranges.items():
            if search is not None and isinstance(where, Interval) and where.whole:
                listener.note(whole_numbers_note(key, where, present[key]))
        coded = {key: ranges[key].coded(present[key]) for key in ranges}
        outside = [key for key in ranges if coded[key] is None]
        if not outside:
            study.enqueue_trial(coded)
        elif search is not None and not any(map(spec.lacks_value, outside)):
            listener.note(
                f"The present setting is not among the trials: the range of {outside[0]} leaves "
                "it out."
            )
        while len(rows) < trials:
            asked = [study.ask() for _ in range(min(BATCH, trials - len(rows)))]
            tried = [{key: ranges[key].suggest(trial, key) for key in ranges} for trial in asked]
            if not (rows or outside):
                tried[0] = present  # `suggest` has rounded it
            regrets = trial_runner.regrets([start.varied(params) for params in tried], len(rows))
            for trial, params, (regret, error) in zip(asked, tried, regrets, strict=True):
                # As the worst of all, a failure steers the search away.
                study.tell(trial, math.inf if error else regret)
                if not error and not any(row["regret_mean"] <= regret for row in rows):
                    label = start.varied(params).label
                    listener.note(f"Trial {len(rows) + 1} of {trials}: {regret:,.4g} for {label}")
                rows.append({"params": params, "regret_mean": regret, "error": error})
    return _outcome(runner, start, ranges, rows, trial_runner.has_played)


def _start_and_ranges(
    start: AgentConfig,
    spec: AgentSpec,
    search: Mapping[str, Any] | None,
    example: Callable[[], Any],
) -> tuple[dict[str, Any], Ranges]:
    if spec.failure:
        raise AgentError(spec.failure)
    parameters, usual = spec.tuning_start(example)
    if search is None:
        search = {key: value for key, value in usual.items() if key not in start.params}
    if not isinstance(search, Mapping) or not search:
        has = ", ".join(parameters) or "none"
        raise ValueError(
            f'Say where to look, as in search={{"c": (0.01, 10, "log")}} or --search '
            f"c=0.01:10:log. {start.name}'s parameters are: {has}."
        )
    if not spec.takes_any_parameter:
        checks.known_parameters(start.name, search, parameters)
    ranges = {key: range_of(key, given, parameters.get(key)) for key, given in search.items()}
    return parameters, ranges


@contextlib.contextmanager
def _study(seed: int) -> Iterator[Any]:
    """A resumed search asks for the same trials again, and finds their runs in the store."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")  # for a bar that isn't shown
            import optuna
    except ImportError:
        raise ImportError(
            'tune needs Optuna: run `pip install ".[tune]"` in the cascade-gym folder.'
        ) from None
    usual = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        sampler = optuna.samplers.TPESampler(
            seed=seed % 2**32, n_startup_trials=2 * BATCH, **_sampler_settings(optuna.__version__)
        )
        yield optuna.create_study(sampler=sampler)
    finally:
        optuna.logging.set_verbosity(usual)


def _sampler_settings(optuna_version: str) -> dict[str, Any]:
    """State each setting that decides the trials, since Optuna's defaults change."""
    if int(optuna_version.partition(".")[0]) >= 5:
        return {"multivariate": True, "constant_liar": True, "n_ei_candidates": 24}
    # No settings give the same trials there. With its defaults, a search that it stored resumes.
    messages.warn(
        f"Optuna {optuna_version} tries other settings than Optuna 5 from the same seed, so tune "
        'may pick another winner than it does elsewhere. Run `pip install "optuna>=5"`.'
    )
    return {}


class _TrialRunner(Listener):
    """Runs a batch of trials, and shows its progress as part of the whole search's."""

    def __init__(self, runner: Runner, problems: list[Experiment], trials: int) -> None:
        self._runner, self._outer, self._problems = runner, runner.listener, problems
        self._runs_a_trial = problems[0].runs * len(problems)
        self._total, self._before = trials * self._runs_a_trial, 0
        self.has_played = False
        self._known: dict[str, tuple[float, str]] = {}
        for problem in problems:
            problem.example()

    def warn(self, text: str) -> None:
        self._outer.warn(text)

    def progress(self, done: int, total: int) -> None:
        self._outer.progress(self._before + done, self._total)

    def regrets(self, batch: list[AgentConfig], trials_before: int) -> list[tuple[float, str]]:
        """Return each trial's regret, or NaN and why it failed."""
        self._before = trials_before * self._runs_a_trial
        new = {}
        errors: dict[str, str] = {}
        for config in batch:
            if config.label not in self._known:
                try:
                    new[config.label] = config.spec()
                except ValueError as refusal:
                    self._known[config.label] = math.nan, str(refusal)
        self._runner.inspect(new.values(), self._problems)
        for problem in self._problems:
            errors |= {label: str(why) for label, why in problem.refusals([*new.values()]).items()}
        for problem in self._problems:
            problem.specs = [spec for spec in new.values() if spec.label not in errors]
        runner, self._runner.listener, self._runner.failures = self._runner, self, []
        results = runner.run(self._problems, FILES) if len(errors) < len(new) else []
        self.has_played |= bool(results)
        failures, runner.listener, runner.failures = runner.failures, self._outer, []
        for label, spec in new.items():
            own = [text for text in failures if f'"{spec.label}"' in text]
            if error := errors.get(spec.label) or "".join(own[:1]):
                self._known[label] = math.nan, error
                continue
            means = np.array([part.runs[spec.label].final.mean() for part in results])
            several = np.exp(np.log(np.maximum(means, FLOOR)).mean())
            self._known[label] = float(means[0] if means.size == 1 else several), ""
        self.progress(len(batch) * self._runs_a_trial, 0)
        return [self._known[config.label] for config in batch]


def _outcome(
    runner: Runner, start: AgentConfig, ranges: Ranges, rows: list[dict[str, Any]], played: bool
) -> Tuned:
    import pandas as pd

    from cascade_gym.reports.document import csv_bytes

    errors = [row["error"] for row in rows if row["error"]]
    if len(errors) == len(rows):
        raise (AgentError if played else ValueError)(f"Every trial failed. The first: {errors[0]}")
    table = pd.DataFrame(
        {"trial": number}
        | {
            key: value if np.isscalar(value) else start.spell(value)
            for key, value in row["params"].items()
        }
        | {"regret_mean": row["regret_mean"], "error": row["error"].partition("\n")[0]}
        for number, row in enumerate(rows, start=1)
    )
    if runner.store is not None:
        runner.store.publish({"trials.csv": csv_bytes(table)})
    winner = min((row for row in rows if not row["error"]), key=lambda row: row["regret_mean"])
    params = winner["params"]
    at_edge = [key for key, value in params.items() if ranges[key].is_at_edge(value)]
    if errors:
        first = errors[0].partition("\n")[0]
        runner.listener.note(f"{len(errors):,} of {len(rows):,} trials failed. The first: {first}")
    for key in at_edge:
        runner.listener.note(
            f"The best {key}, {params[key]}, is at the edge of its range: try a wider one."
        )
    best = start.varied(params).for_python()
    return Tuned(best, params, winner["regret_mean"], at_edge, len(errors), table)
