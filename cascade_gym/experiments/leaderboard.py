"""`cascade-gym benchmark`: a fixed set of problems, and one score for each agent."""

import ast
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from _cascade_core import checks
from cascade_agents import AGENTS
from cascade_gym.envs import ClickLogBanditEnv, RatingsCascadeBanditEnv
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.grids import Setting
from cascade_gym.experiments.leaderboard_scores import FLOOR, REFERENCE, leaderboard
from cascade_gym.experiments.result_base import ResultBase
from cascade_gym.experiments.results import Results, for_report, provenance, stored_results
from cascade_gym.experiments.runner import Runner, new_runner
from cascade_gym.experiments.specs.agent_config import Agents, agent_specs
from cascade_gym.experiments.specs.envs import DEFAULT_HORIZON, env_parameters
from cascade_gym.experiments.specs.fingerprints import describe
from cascade_gym.experiments.specs.problem import DEFAULT_RUNS, Problem
from cascade_gym.experiments.storage import Store
from cascade_gym.reports.contents import LeaderboardData

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table

KIND = "benchmark"
FILES = ("leaderboard.csv", "summary.csv", "leaderboard.png", "report.html")
ADDED = {"ratings": RatingsCascadeBanditEnv, "clicks": ClickLogBanditEnv}
# The planners solve a model for every list, which takes minutes at L = 1,024.
BANDIT_AGENTS = [name for name in AGENTS if name not in ("CascadingPS", "CascadingVI")]
VARIANTS = ("CascadeKL-MOSS:scale=0.7", "CascadeKL-MOSS:order=auto")
# Scores of different versions can't be compared, so any change to PROBLEMS needs a new one.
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
    """What `benchmark` returns. In a notebook it shows as a table.

    Its `plot` has the scores, on a `"log"` axis (the default) or a `"linear"` one.

    Attributes:
        problems: A dict from each problem's name to its `Results`.
        departures: A list of the ways in which these runs differ from the standard ones. Unless it
            is empty, the scores can't be compared with the published ones.
    """

    def __init__(self, by_problem: Mapping[str, Results]) -> None:
        self.problems, self.departures = dict(by_problem), _departures(by_problem)

    def summary(self) -> "DataFrame":
        """Return each agent's score, and its regret on each problem.

        Returns:
            A DataFrame with a row for each agent, best score first:

            - `agent`: its label.
            - `score`: the geometric mean, over the problems, of its mean regret divided by that of
                CTS. Lower is better. A mean regret under 10 counts as 10. The score is NaN if the
                agent lacks a run of any problem.
            - `ci_low`, `ci_high`: the score's 95% jackknife interval, or NaN with one run.
            - A column named after each problem: its mean regret there, or NaN if it lacks a run.
        """
        return leaderboard(self.problems)

    def _figure(self, ax: Any, scale: str | None) -> "Figure":
        from cascade_gym.reports.leaderboard import score_figure

        return score_figure(leaderboard_data(self.problems), ax, scale or "log")

    def _table(self) -> "Table":
        from cascade_gym.reports.leaderboard import leaderboard_table

        return leaderboard_table(leaderboard_data(self.problems))

    def _latex(self) -> str:
        from cascade_gym.reports.leaderboard import leaderboard_latex

        return leaderboard_latex(leaderboard_data(self.problems))

    def _page(self) -> bytes:
        from cascade_gym.reports.leaderboard import leaderboard_files

        return leaderboard_files(leaderboard_data(self.problems))["report.html"]

    def __repr__(self) -> str:
        note = f"\nNot comparable: {'; '.join(self.departures)}." * bool(self.departures)
        return super().__repr__() + note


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
    """Score agents against CTS on a fixed set of problems.

    Only scores with the default problems, horizon, runs and seed can be compared with the published
    ones. An agent skips any problem that it doesn't fit, and then gets no score.

    Args:
        agents: The agents, as for `compare`. CTS is always added. The default is all the bandit
            agents, and two variants of CascadeKL-MOSS.
        problems: The names of some of the problems, such as `["small", "pbm"]`. The default is all.
        ratings: The path of a ratings file, or a list of them. Each adds a problem.
        clicks: The same for click logs.
        env_kwargs: The arguments of those added problems.
        horizon: The number of rounds in a run. The default is 100,000.
        runs: The number of runs for each agent on each problem. The default is 20.
        seed: The experiment's seed.
        jobs: The number of worker processes. The default is one for each core.
        out: A folder that keeps the runs, so that none is repeated, and gets the report.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        timeout: The seconds that each run, and the import of each agent's file, may take.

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
    added = {"ratings": ratings, "clicks": clicks}
    board = run_benchmark(
        runner, agents, problems, added, Setting(None, env_kwargs, horizon, runs, seed)
    )
    runner.raise_failures(board)
    return board


def run_benchmark(
    runner: Runner,
    agents: Agents,
    names: Sequence[str] | None,
    added: Mapping[str, Any],
    setting: Setting,
) -> Leaderboard:
    """Run each agent, and the reference, on every problem that it has the inputs for."""
    problems = _problems(names, added, setting)
    for problem in problems.values():
        if problem.description:
            runner.listener.note(f"Read {problem.description}.")
    specs = agent_specs([*BANDIT_AGENTS, *VARIANTS] if agents is None else agents)
    (reference,) = agent_specs(REFERENCE)
    if (namesake := {spec.label: spec for spec in specs}.get(REFERENCE)) is None:
        specs.append(reference)
    elif namesake.identity(describe) != reference.identity(describe):
        raise ValueError(f'The label "{REFERENCE}" is for the reference: give yours another.')
    experiments = [
        Experiment(name, problem, [], setting.runs, setting.seed)
        for name, problem in problems.items()
    ]
    with runner.started():
        runner.inspect(specs, experiments)
        for experiment in experiments:
            refusals = experiment.refusals(specs)
            experiment.specs = [spec for spec in specs if spec.label not in refusals]
        for spec in specs if agents is not None else ():
            if not any(spec in experiment.specs for experiment in experiments):
                if not spec.fails_alone:
                    raise refusals[spec.label]
                experiments[-1].specs.append(spec)  # There it fails, by name.
        by_problem = _by_title(dict(zip(problems, runner.run(experiments, FILES), strict=True)))
    if runner.store is not None:
        publish_benchmark(runner.store)
    return Leaderboard(by_problem)


def _problems(
    names: Sequence[str] | None, added: Mapping[str, Any], setting: Setting
) -> dict[str, Problem]:
    chosen = [*PROBLEMS] if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in PROBLEMS:
            hint = checks.suggestion(str(name), PROBLEMS)
            raise ValueError(f'Unknown problem "{name}".{hint} There are {", ".join(PROBLEMS)}.')
    problems = {
        f"v{VERSION}-{name}": Problem(*setup, setting.horizon)
        for name, setup in PROBLEMS.items()
        if name in chosen
    }
    given, unused = setting.env_kwargs or {}, set(setting.env_kwargs or ())
    for kind, sources in added.items():
        own = {key: given[key] for key in given if key in env_parameters(ADDED[kind])}
        for source in sources if isinstance(sources, list | tuple) else [sources]:
            problem, unused = (
                Problem(None, own | {kind: source}, setting.horizon),
                unused - own.keys(),
            )
            problems[f"{kind}-{problem.dataset.data.digest()[:8]}"] = problem
    if unused:
        raise ValueError(
            f"The benchmark's problems are fixed: --set is for its --ratings and --clicks, and "
            f'none here takes "{min(unused)}".'
        )
    if not problems:
        raise ValueError("No problems were given.")
    return problems


def stored_benchmark(store: Store) -> dict[str, Results]:
    names = store.names()
    fixed = [name for name in (f"v{VERSION}-{name}" for name in PROBLEMS) if name in names]
    return _by_title({name: stored_results(store, name) for name in dict.fromkeys(fixed + names)})


def publish_benchmark(store: Store) -> None:
    from cascade_gym.reports.leaderboard import leaderboard_files

    with store.locked():
        by_problem = stored_benchmark(store)
        if not by_problem or not all(
            REFERENCE in results.agents for results in by_problem.values()
        ):
            raise ValueError(f"{store.folder} is unfinished: repeat the `benchmark` command.")
        store.publish(leaderboard_files(leaderboard_data(by_problem)))


def leaderboard_data(by_problem: Mapping[str, Results]) -> LeaderboardData:
    problems = {name: for_report(results) for name, results in by_problem.items()}
    origin = provenance(_command(by_problem), by_problem.values())
    return LeaderboardData(
        VERSION,
        _departures(by_problem),
        REFERENCE,
        FLOOR,
        leaderboard(by_problem),
        problems,
        origin,
    )


def _by_title(by_folder: Mapping[str, Results]) -> dict[str, Results]:
    """Name an added problem after its file, or its folder where the file is just "ratings"."""
    titled: dict[str, Results] = {}
    for name, results in by_folder.items():
        title = name.removeprefix(f"v{VERSION}-")
        kind = name.partition("-")[0]
        if typed := results.origin.arguments.get(kind):
            path = PurePath(ast.literal_eval(typed))
            stem = path.name.partition(".")[0] if kind == "clicks" else path.stem
            title = (path.parent.name if stem.lower() in (kind, "train") else stem) or kind
        taken = title in (*titled, "agent", "score", "ci_low", "ci_high")
        titled[name if taken else title] = results
    return titled


def _departures(by_problem: Mapping[str, Results]) -> list[str]:
    every = by_problem.values()
    settings = {
        "the horizon": ({results.problem["horizon"] for results in every}, DEFAULT_HORIZON),
        "the seed": ({results.problem["seed"] for results in every}, 0),
        "the number of runs": (
            {runs.asked for results in every for runs in results.runs.values() if runs.current},
            DEFAULT_RUNS,
        ),
    }
    found = [
        f"{name} is {value:,}, not {usual:,}"
        for name, (values, usual) in settings.items()
        for value in sorted(values - {usual})
    ]
    if lacking := [name for name in PROBLEMS if name not in by_problem]:
        found.append(f"they leave out {', '.join(lacking)}")
    if added := [name for name in by_problem if name not in PROBLEMS]:
        found.append(f"they add {', '.join(added)}")
    return found


def _command(by_problem: Mapping[str, Results]) -> str:
    every = [
        runs for results in by_problem.values() for runs in results.runs.values() if runs.current
    ]
    typed = {
        label: runs.typed or f"YOUR_FILE.py::{label}"
        for results in by_problem.values()
        for label, runs in results.runs.items()
        if runs.current
    }
    words = ["cascade-gym", "benchmark", *typed.values()]
    if not by_problem.keys() >= PROBLEMS.keys():
        words += ["--problems", ",".join(name for name in by_problem if name in PROBLEMS)]
    settings: dict[str, str | None] = {}
    for results in by_problem.values():
        arguments = dict(results.origin.arguments)
        for kind in ADDED.keys() & arguments.keys():
            words += [f"--{kind}", str(ast.literal_eval(arguments.pop(kind) or "'PATH'"))]
            settings |= arguments
    words += [word for key, text in settings.items() for word in ("--set", f"{key}={text}")]
    problem = next(iter(by_problem.values())).problem
    runs = max(runs.asked for runs in every)
    return (
        f"{shlex.join(words)} --horizon {problem['horizon']} --runs {runs} --seed {problem['seed']}"
    )
