"""`benchmark`, which scores agents on a fixed set of problems, and its result, `Leaderboard`."""

import ast
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from _cascade_core import checks
from cascade_agents import AGENTS
from cascade_gym.envs import ClickLogBanditEnv, RatingsCascadeBanditEnv
from cascade_gym.experiments import reproduction
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.grids import SharedSettings
from cascade_gym.experiments.leaderboard_scores import REFERENCE, REGRET_FLOOR, leaderboard
from cascade_gym.experiments.result_base import ResultBase
from cascade_gym.experiments.results import (
    AgentRuns,
    Results,
    failed_agents,
    provenance,
    recipe_notes,
    report_data,
    stored_results,
)
from cascade_gym.experiments.runner import Runner, new_runner
from cascade_gym.experiments.specs.agent_config import Agents, agent_specs
from cascade_gym.experiments.specs.envs import DEFAULT_HORIZON, env_parameters
from cascade_gym.experiments.specs.fingerprints import describe
from cascade_gym.experiments.specs.problem import DEFAULT_RUNS, Problem
from cascade_gym.experiments.storage import Store
from cascade_gym.reports.contents import LeaderboardData, Recipe, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table

KIND = "benchmark"
OUTPUT_FILES = ("leaderboard.csv", "summary.csv", "leaderboard.png", "report.html")
# The env for each kind of dataset that a user can add to the benchmark.
DATASET_ENVS = {"ratings": RatingsCascadeBanditEnv, "clicks": ClickLogBanditEnv}
# CascadingPS and CascadingVI are left out. They plan a whole session of lists in every round,
# which takes minutes with 1,024 items.
BANDIT_AGENTS = [name for name in AGENTS if name not in ("CascadingPS", "CascadingVI")]
VARIANTS = ("CascadeKL-MOSS:scale=0.7", "CascadeKL-MOSS:order=auto")  # also run by default
# Increase VERSION after any change to PROBLEMS, because the scores are then no longer comparable.
VERSION = 1
_FOUR_OF_32 = {"n_items": 32, "n_slots": 4}
PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "small": ("CascadeBandit-v0", {"n_items": 16, "n_slots": 2}),
    "large": ("CascadeBandit-v0", {"n_items": 1024, "n_slots": 4}),
    "close": ("CascadeBandit-v0", {"n_items": 32, "n_slots": 2, "levels": (0.12, 0.1, 0.08)}),
    "high": ("CascadeBandit-v0", {"n_items": 32, "n_slots": 2, "beta_prior": (1, 1)}),
    "long": ("CascadeBandit-v0", {"n_items": 128, "n_slots": 16, "levels": (0.06, 0.03, 0.015)}),
    "hard": ("HardCascadeBandit-v0", {"n_items": 64, "n_slots": 8, "epsilon": 0.2}),
    "linear": ("LinearCascadeBandit-v0", {"n_items": 256, "n_slots": 4, "n_features": 5}),
    "drift": ("DriftingCascadeBandit-v0", {"n_items": 16, "n_slots": 2, "period": 10_000}),
    "dcm": ("DependentClickBandit-v0", _FOUR_OF_32 | {"termination": (0.8, 0.6, 0.4, 0.2)}),
    "pbm": ("PositionBasedBandit-v0", _FOUR_OF_32),
    "dbn": ("DBNClickBandit-v0", _FOUR_OF_32),
}


class Leaderboard(ResultBase):
    """The results of `benchmark`. A notebook displays them as a table.

    Its `plot` shows the scores, on a `"log"` axis (the default) or a `"linear"` one.

    Attributes:
        problems: A dict from each problem's name to its `Results`.
        departures: A list of the ways in which these runs differ from the standard ones. Unless it
            is empty, the scores can't be compared with the published ones.
    """

    def __init__(self, by_problem: Mapping[str, Results]) -> None:
        self.problems = dict(by_problem)
        self.departures = _departures(by_problem)

    def summary(self) -> "DataFrame":
        """Return each agent's score, and its regret on each problem.

        Returns:
            A DataFrame with a row for each agent, best score first:

            - `agent`: its label.
            - `score`: the geometric mean, over the problems, of its mean regret divided by that of
                CTS. Lower is better. A mean regret under 10 counts as 10. The score is NaN if the
                agent lacks a run of any problem.
            - `ci_low`, `ci_high`: the score's 95% jackknife interval, or NaN with one run.
            - A column for each problem: the agent's mean regret on it, or NaN if a run is missing.
        """
        return leaderboard(self.problems)

    def _metrics(self) -> Collection[str]:
        return ["regret"]

    def _agent_labels(self) -> Collection[str]:
        return {label for results in self.problems.values() for label in results.agents}

    def _figure(self, ax: Any, scale: str | None, view: View) -> "Figure":
        from cascade_gym.reports.leaderboard import score_figure

        return score_figure(leaderboard_data(self.problems), ax, scale or "log", view)

    def _table(self) -> "Table":
        from cascade_gym.reports.leaderboard import leaderboard_table

        return leaderboard_table(leaderboard_data(self.problems))

    def _latex(self, view: View) -> str:
        from cascade_gym.reports.leaderboard import leaderboard_latex

        return leaderboard_latex(leaderboard_data(self.problems), view)

    def _page(self) -> bytes:
        from cascade_gym.reports.leaderboard import leaderboard_files

        return leaderboard_files(leaderboard_data(self.problems))["report.html"]

    def __repr__(self) -> str:
        text = super().__repr__()
        if self.departures:
            text += f"\nNot comparable: {'; '.join(self.departures)}."
        return text


def benchmark(
    agents: Agents = None,
    problems: Sequence[str] | None = None,
    ratings: Any = (),
    clicks: Any = (),
    env_kwargs: Mapping[str, Any] | None = None,
    horizon: int = DEFAULT_HORIZON,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    jobs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    timeout: float | None = None,
) -> Leaderboard:
    """Score agents against combinatorial Thompson sampling (CTS) on a fixed set of problems.

    Only scores with the default problems, horizon, runs and seed can be compared with the published
    ones. An agent skips any problem that it doesn't fit, and then gets no score.

    Args:
        agents: The agents, as for `compare`. CTS is always added. The default is all the bandit
            agents, and two variants of CascadeKL-MOSS.
        problems: The names of some of the problems, such as `["small", "pbm"]`. The default is all.
        ratings: The path of a ratings file, or a list of them. Each adds a problem.
        clicks: The path of a click log, or a list of them. Each adds a problem.
        env_kwargs: The arguments of those added problems.
        horizon: The number of rounds in a run. The default is 100,000.
        runs: The number of runs for each agent on each problem. The default is 20.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder in which to save the runs and the report. Saved runs are not repeated.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        timeout: The time limit in seconds for each run, and for importing each agent's file.

    Returns:
        The scores, and each problem's results.

    Raises:
        ValueError: For bad input, before any run starts. That includes an unknown problem, an agent
            that fits no problem, and another agent with the label `"CTS"`.
        FileNotFoundError: If a file of code or data doesn't exist.
        AgentError: If an agent fails, after the others have finished.

    Examples:
        >>> from cascade_gym.experiments import benchmark
        >>> board = benchmark(["Random"], problems=["small"], horizon=2000, runs=3, jobs=1)
        >>> board.summary()[["agent", "score"]].round(1)
            agent  score
        0     CTS    1.0
        1  Random    4.7
        >>> board.departures[0]
        'the horizon is 2,000, not 100,000'
    """
    runner = new_runner(KIND, out, jobs, scheduler, timeout)
    datasets = {"ratings": ratings, "clicks": clicks}
    shared = SharedSettings(env=None, env_kwargs=env_kwargs, horizon=horizon, runs=runs, seed=seed)
    board = run_benchmark(runner, agents, problems, datasets, shared)
    runner.raise_failures(board)
    return board


def run_benchmark(
    runner: Runner,
    agents: Agents,
    names: Sequence[str] | None,
    datasets: Mapping[str, Any],
    shared: SharedSettings,
) -> Leaderboard:
    """Run `benchmark` with a given runner. Agents' errors are left in `runner.failures`.

    `datasets` maps "ratings" and "clicks" to the arguments of those names.
    """
    problems = _problems(names, datasets, shared)
    for problem in problems.values():
        runner.note_datasets([problem])
    specs = agent_specs([*BANDIT_AGENTS, *VARIANTS] if agents is None else agents)
    (reference,) = agent_specs(REFERENCE)
    specs_by_label = {spec.label: spec for spec in specs}
    if REFERENCE not in specs_by_label:
        specs.append(reference)
    elif specs_by_label[REFERENCE].identity(describe) != reference.identity(describe):
        raise ValueError(f'The label "{REFERENCE}" is for the reference agent: relabel your agent.')
    experiments = [
        Experiment(name, problem, specs=[], runs=shared.runs, seed=shared.seed)
        for name, problem in problems.items()
    ]
    with runner.started():
        runner.inspect(specs, experiments)
        # Each agent skips the problems that it doesn't fit, such as those without item features.
        errors: dict[str, ValueError] = {}
        for experiment in experiments:
            misfits = experiment.incompatible(specs)
            experiment.specs = [spec for spec in specs if spec.label not in misfits]
            errors |= misfits
        # It is an error if an agent that the user asked for fits no problem at all.
        requested = [] if agents is None else specs
        for spec in requested:
            if not any(spec in experiment.specs for experiment in experiments):
                if not spec.fails_alone:
                    raise errors[spec.label]
                # An agent that a `*` matched mustn't stop the others. Add it to one experiment,
                # so that the runner reports it as failed.
                experiments[-1].specs.append(spec)
        all_results = runner.run(experiments, OUTPUT_FILES)
        by_problem = _by_title(dict(zip(problems, all_results, strict=True)))
    if runner.store is not None:
        publish_benchmark(runner.store)
    return Leaderboard(by_problem)


def _problems(
    names: Sequence[str] | None, datasets: Mapping[str, Any], shared: SharedSettings
) -> dict[str, Problem]:
    """Build the chosen standard problems and one for each dataset, by experiment name."""
    if names is None:
        chosen = list(PROBLEMS)
    elif isinstance(names, str):
        chosen = [names]
    else:
        chosen = list(names)
    for name in chosen:
        if name not in PROBLEMS:
            hint = checks.suggestion(str(name), PROBLEMS)
            raise ValueError(f'Unknown problem "{name}".{hint} Choose from {", ".join(PROBLEMS)}.')
    problems = {
        f"v{VERSION}-{name}": Problem(env_id, arguments, shared.horizon)
        for name, (env_id, arguments) in PROBLEMS.items()
        if name in chosen
    }
    env_kwargs = shared.env_kwargs or {}
    unused = set(env_kwargs)
    for kind, sources in datasets.items():
        accepted = env_parameters(DATASET_ENVS[kind])
        arguments = {key: value for key, value in env_kwargs.items() if key in accepted}
        if not isinstance(sources, list | tuple):
            sources = [sources]
        for source in sources:
            # With no env given, the argument "ratings" or "clicks" selects it.
            problem = Problem(None, arguments | {kind: source}, shared.horizon)
            problems[f"{kind}-{problem.dataset.data.digest()[:8]}"] = problem
            unused -= arguments.keys()
    if unused:
        raise ValueError(
            f'"{min(unused)}" can\'t be set: the standard problems are fixed, and no problem that '
            "was added with --ratings or --clicks takes that argument."
        )
    if not problems:
        raise ValueError("No problems were given.")
    return problems


def _stored_benchmark(store: Store) -> dict[str, Results]:
    """Load each problem's results, with the standard problems first and in their usual order."""
    stored_names = store.names()
    standard_names = [f"v{VERSION}-{name}" for name in PROBLEMS]
    names = [name for name in standard_names if name in stored_names]
    names += [name for name in stored_names if name not in standard_names]
    return _by_title({name: stored_results(store, name) for name in names})


def publish_benchmark(store: Store) -> None:
    """Write the tables, the figure and the report for all the runs in a benchmark's folder."""
    from cascade_gym.reports.failures import failure_files
    from cascade_gym.reports.leaderboard import leaderboard_files

    with store.locked():
        by_problem = _stored_benchmark(store)
        store.publish(failure_files(failed_agents(by_problem.items())))
        lacks_reference = any(REFERENCE not in results.agents for results in by_problem.values())
        if not by_problem or lacks_reference:
            raise ValueError(f"{store.folder} is unfinished: repeat the `benchmark` command.")
        store.publish(leaderboard_files(leaderboard_data(by_problem)))


def leaderboard_data(by_problem: Mapping[str, Results]) -> LeaderboardData:
    """Convert a benchmark's results to the plain data that `cascade_gym.reports` takes."""
    problems = {name: report_data(results) for name, results in by_problem.items()}
    return LeaderboardData(
        version=VERSION,
        departures=_departures(by_problem),
        reference=REFERENCE,
        floor=REGRET_FLOOR,
        scores=leaderboard(by_problem),
        problems=problems,
        provenance=provenance(_recipe(by_problem), by_problem.values()),
        failures=failed_agents(by_problem.items()),
    )


def _by_title(by_name: Mapping[str, Results]) -> dict[str, Results]:
    """Replace experiment names, such as "v1-small", with the titles of the table's columns."""
    by_title: dict[str, Results] = {}
    for name, results in by_name.items():
        # A dataset's experiment is named like "ratings-HASH", after the argument with its path.
        kind = name.partition("-")[0]
        quoted_path = results.origin.arguments.get(kind)
        if quoted_path:
            title = _dataset_title(kind, PurePath(ast.literal_eval(quoted_path)))
        else:
            title = name.removeprefix(f"v{VERSION}-")
        if title in by_title or title in ("agent", "score", "ci_low", "ci_high"):
            title = name  # Another column already has this title.
        by_title[title] = results
    return by_title


def _dataset_title(kind: str, path: PurePath) -> str:
    """Name a dataset after its file, or after its folder if the file's name is generic."""
    # A click log loses all its suffixes, as in "log.tsv.gz".
    stem = path.name.partition(".")[0] if kind == "clicks" else path.stem
    is_generic = stem.lower() in (kind, "train")
    title = path.parent.name if is_generic else stem
    return title or kind


def _current_runs(by_problem: Mapping[str, Results]) -> list[tuple[str, AgentRuns]]:
    """List each agent's label and runs on each problem, without earlier versions of agents."""
    return [
        (label, runs)
        for results in by_problem.values()
        for label, runs in results.runs.items()
        if runs.current
    ]


def _departures(by_problem: Mapping[str, Results]) -> list[str]:
    """Describe each way in which these results differ from the standard benchmark."""
    horizons = {results.problem["horizon"] for results in by_problem.values()}
    seeds = {results.problem["seed"] for results in by_problem.values()}
    run_counts = {runs.asked for _, runs in _current_runs(by_problem)}
    departures = []
    for name, values, standard in (
        ("the horizon", horizons, DEFAULT_HORIZON),
        ("the seed", seeds, 0),
        ("the number of runs", run_counts, DEFAULT_RUNS),
    ):
        for value in sorted(values - {standard}):
            departures.append(f"{name} is {value:,}, not {standard:,}")
    if missing := [name for name in PROBLEMS if name not in by_problem]:
        departures.append(f"they leave out {', '.join(missing)}")
    if added := [name for name in by_problem if name not in PROBLEMS]:
        departures.append(f"they add {', '.join(added)}")
    return departures


def _recipe(by_problem: Mapping[str, Results]) -> Recipe:
    """Return the code that repeats this benchmark."""
    options: dict[str, Any] = {}
    if any(name not in by_problem for name in PROBLEMS):
        options["problems"] = [name for name in by_problem if name in PROBLEMS]
    settings = []  # those of each problem, which one command gives to all of them
    for title, results in by_problem.items():
        arguments = reproduction.argument_values(results.origin.arguments)
        settings += [(key, results.problem[key]) for key in ("horizon", "seed")]
        for kind in DATASET_ENVS.keys() & arguments.keys():
            source = arguments.pop(kind)
            if isinstance(source, reproduction.Missing):
                source = reproduction.Missing(f"the data of {title}")
            options.setdefault(kind, []).append(source)
            options.setdefault("env_kwargs", {}).update(arguments)
            settings += arguments.items()
    last = dict(settings)
    options |= {"horizon": last["horizon"], "seed": last["seed"]}
    notes = recipe_notes(by_problem.values())
    if varying := dict.fromkeys(key for key, value in settings if value != last[key]):
        notes.append(f"The code can't express that {', '.join(varying)} differs between problems.")
    current = dict(_current_runs(by_problem))
    agents = {label: runs.typed for label, runs in current.items()}
    counts = {label: runs.asked for label, runs in current.items()}
    if any(len(agents.keys() - results.runs.keys()) for results in by_problem.values()):
        notes.append("The code also fills any gap in the table where the agent fits the problem.")
    calls = reproduction.calls_by_runs(KIND, agents, counts, options)
    # Every call adds the reference agent, and the last one decides how many of its runs count.
    calls.sort(key=lambda call: REFERENCE in call.agents)
    return reproduction.recipe(calls, notes)
