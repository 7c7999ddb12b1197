"""`cascade-gym benchmark`: a fixed set of problems, and one score for each agent."""

import ast
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from _cascade_core.arrays import Floats
from cascade_agents import AGENTS
from cascade_gym.experiments.comparison import stored_results
from cascade_gym.experiments.keeping.store import Store
from cascade_gym.experiments.naming.agents import line_up
from cascade_gym.experiments.naming.problems import DEFAULT_HORIZON, DEFAULT_RUNS, Problem
from cascade_gym.experiments.results import Results, for_report, provenance
from cascade_gym.experiments.runner import Experiment, Runner
from cascade_gym.reports import statistics
from cascade_gym.reports.contents import Board
from cascade_gym.reports.leaderboard import leaderboard_files

KIND = "benchmark"
FILES = ("leaderboard.csv", "summary.csv", "leaderboard.png", "report.html")
REFERENCE = "CTS"
# A mean regret below this counts as this, or one nearly solved problem would decide the score.
FLOOR = 10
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


def run_benchmark(
    runner: Runner,
    agents: Sequence[str],
    ratings: Sequence[str | os.PathLike[str]],
    ratings_arguments: Mapping[str, Any],
    horizon: int,
    runs: int,
    seed: int,
) -> dict[str, Results]:
    """Run each agent, and the reference, on every problem that it has the inputs for."""
    if ratings_arguments and not ratings:
        raise ValueError("The benchmark's problems are fixed: --set is only for its --ratings.")
    entrants = line_up(agents or [*AGENTS, "CascadeKL-MOSS:scale=0.7"])
    if REFERENCE not in [entrant.label for entrant in entrants]:
        entrants += line_up(REFERENCE)
    problems = {f"v{VERSION}-{name}": Problem(*setup, horizon) for name, setup in PROBLEMS.items()}
    for path in ratings:
        problem = Problem(None, {**ratings_arguments, "ratings": path}, horizon)
        assert problem.likes is not None
        runner.listener.note(f"Read {problem.likes.description}.")
        problems[f"ratings-{problem.likes.digest()[:8]}"] = problem
    experiments = [Experiment(name, problem, [], runs, seed) for name, problem in problems.items()]
    for entrant in entrants:
        refusals = []
        for experiment in experiments:
            try:
                entrant.check(experiment.example)
                experiment.entrants.append(entrant)
            except ValueError as refusal:
                refusals.append(refusal)
        if len(refusals) == len(experiments):
            raise refusals[-1]
    return _by_title(dict(zip(problems, runner.run(experiments, FILES), strict=True)))


def stored_benchmark(store: Store) -> dict[str, Results]:
    fixed = [f"v{VERSION}-{name}" for name in PROBLEMS]
    names = store.names()
    if not set(fixed) <= set(names):
        raise ValueError(f"{store.folder} lacks some problems: repeat the `benchmark` command.")
    ratings = [name for name in names if name.startswith("ratings-")]
    return _by_title({name: stored_results(store, name) for name in fixed + ratings})


def publish_benchmark(store: Store) -> None:
    with store.locked():
        by_problem = stored_benchmark(store)
        if not all(REFERENCE in results.agents for results in by_problem.values()):
            raise ValueError(f"{store.folder} is unfinished: repeat the `benchmark` command.")
        store.publish(leaderboard_files(board_of(by_problem)))


def board_of(by_problem: Mapping[str, Results]) -> Board:
    problems = {name: for_report(results) for name, results in by_problem.items()}
    origin = provenance(_command(by_problem), by_problem.values())
    return Board(
        VERSION,
        _departures(by_problem),
        REFERENCE,
        FLOOR,
        leaderboard(by_problem),
        problems,
        origin,
    )


def _by_title(by_folder: Mapping[str, Results]) -> dict[str, Results]:
    """Name a ratings problem after its file, or its folder where the file is just "ratings"."""
    titled: dict[str, Results] = {}
    for name, results in by_folder.items():
        title = name.removeprefix(f"v{VERSION}-")
        if typed := results.origin.arguments.get("ratings"):
            path = PurePath(ast.literal_eval(typed))
            title = (path.parent.name if path.stem.lower() == "ratings" else path.stem) or "ratings"
        taken = title in (*titled, "agent", "score", "ci_low", "ci_high")
        titled[name if taken else title] = results
    return titled


def leaderboard(by_problem: Mapping[str, Results]) -> Any:
    """Return one row an agent, best score first. An agent with a gap has no score."""
    rows = []
    for agent in dict.fromkeys(label for results in by_problem.values() for label in results.runs):
        pairs = {name: _paired(results, agent) for name, results in by_problem.items()}
        complete = [pair for pair in pairs.values() if pair is not None]
        score = low = high = np.nan
        if len(complete) == len(pairs):
            score = _score(np.array([pair.mean(axis=0) for pair in complete]))
            if min(map(len, complete)) > 1:
                low, high = score * np.exp(np.array([-1, 1]) * _log_half_width(complete))
        means = {
            name: np.nan if pair is None else pair[:, 0].mean() for name, pair in pairs.items()
        }
        rows.append({"agent": agent, "score": float(score), "ci_low": low, "ci_high": high} | means)
    table = pd.DataFrame(rows, columns=["agent", "score", "ci_low", "ci_high", *by_problem])
    return table.sort_values("score", kind="stable", ignore_index=True)


def _paired(results: Results, agent: str) -> Floats | None:
    """Return runs × (the agent's regret, the reference's), or `None` if any run is missing.

    Averaging the runs that an agent survived would flatter it.
    """
    if agent not in results.runs or REFERENCE not in results.runs:
        return None
    both = results.runs[agent], results.runs[REFERENCE]
    count = both[0].asked
    if any(runs.numbers[:count].tolist() != list(range(count)) for runs in both):
        return None
    return np.column_stack([runs.final[:count] for runs in both])


def _score(means: Floats) -> Any:
    """Take problems × … × (agent, reference) to the geometric mean of the ratio."""
    logs = np.log(np.maximum(means, FLOOR))
    return np.exp((logs[..., 0] - logs[..., 1]).mean(axis=0))


def _log_half_width(pairs: list[Floats]) -> float:
    """Leave each run out of all problems at once: their runs of one number share their seeds."""
    count = max(map(len, pairs))
    means = np.array([np.tile(pair.mean(axis=0), (count, 1)) for pair in pairs])
    for without, pair in zip(means, pairs, strict=True):
        without[: len(pair)] = (pair.sum(axis=0) - pair) / (len(pair) - 1)
    return statistics.jackknife_half_width(np.log(_score(means)))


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
    words = ["cascade-gym", "benchmark", *dict.fromkeys(str(runs.typed) for runs in every)]
    settings = {}
    for results in by_problem.values():
        arguments = dict(results.origin.arguments)
        if "ratings" in arguments:
            words += ["--ratings", ast.literal_eval(str(arguments.pop("ratings")))]
            settings = arguments
    words += [word for key, text in settings.items() for word in ("--set", f"{key}={text}")]
    problem = next(iter(by_problem.values())).problem
    runs = max(runs.asked for runs in every)
    return (
        f"{shlex.join(words)} --horizon {problem['horizon']} --runs {runs} --seed {problem['seed']}"
    )
