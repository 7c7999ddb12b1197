"""Compute the benchmark's scores and their confidence intervals.

An agent's score is the geometric mean, over the problems, of its mean regret divided by that of the
problem's baseline, which is a Thompson sampling agent.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from _cascade_core.arrays import Floats
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.specs.tracks import BANDIT, Track
from cascade_gym.reports import statistics

# A lower mean regret counts as this, so that one nearly solved problem can't dominate the score.
REGRET_FLOOR = 10


def leaderboard(by_problem: Mapping[str, Results], track: Track = BANDIT) -> Any:
    """Return a DataFrame of the agents, best score first. Missing runs make the score NaN."""
    import pandas as pd

    rows = []
    labels = [label for results in by_problem.values() for label in results.runs]
    for agent in dict.fromkeys([*labels, track.baseline_row]):
        regrets = {}
        for name, results in by_problem.items():
            baseline = track.baseline(name)
            label = baseline if agent == track.baseline_row else agent
            regrets[name] = _paired_regrets(results, label, baseline)
        complete = [paired for paired in regrets.values() if paired is not None]
        score = low = high = np.nan
        if len(complete) == len(by_problem):
            score = _score(np.array([paired.mean(axis=0) for paired in complete]))
            if all(len(paired) > 1 for paired in complete):  # An interval needs two runs.
                half_width = _log_half_width(complete)
                low, high = score * np.exp([-half_width, half_width])
        means = {
            name: np.nan if paired is None else paired[:, 0].mean()
            for name, paired in regrets.items()
        }
        rows.append({"agent": agent, "score": float(score), "ci_low": low, "ci_high": high} | means)
    table = pd.DataFrame(rows, columns=["agent", "score", "ci_low", "ci_high", *by_problem])
    return table.sort_values("score", kind="stable", ignore_index=True)


def _paired_regrets(results: Results, agent: str, baseline: str) -> Floats | None:
    """Return each run's final regret: the agent's in column 0, and the baseline's in column 1.

    The result is `None` if any run is missing, because averaging only the runs that an agent
    completed would be biased in its favour.
    """
    if agent not in results.runs or baseline not in results.runs:
        return None
    agent_runs, baseline_runs = results.runs[agent], results.runs[baseline]
    n_requested = agent_runs.asked
    for runs in (agent_runs, baseline_runs):
        if runs.numbers[:n_requested].tolist() != list(range(n_requested)):
            return None
    return np.column_stack([agent_runs.final[:n_requested], baseline_runs.final[:n_requested]])


def _score(means: Floats) -> Any:
    """Return the geometric mean, over the problems, of the ratio of mean regrets.

    The first axis of `means` is the problem, and the last holds the agent and the baseline.
    """
    logs = np.log(np.maximum(means, REGRET_FLOOR))
    return np.exp((logs[..., 0] - logs[..., 1]).mean(axis=0))


def _log_half_width(regrets_by_problem: list[Floats]) -> float:
    """Return the half-width of the jackknife interval of the log score.

    Run r is left out of all the problems at once, because it has the same seeds in all of them.
    """
    n_runs = max(len(paired) for paired in regrets_by_problem)
    # means[p, r] is the mean on problem p without run r, or the full mean if p has no run r.
    means = np.empty((len(regrets_by_problem), n_runs, 2))
    for problem, paired in enumerate(regrets_by_problem):
        means[problem] = paired.mean(axis=0)
        means[problem, : len(paired)] = (paired.sum(axis=0) - paired) / (len(paired) - 1)
    return statistics.jackknife_half_width(np.log(_score(means)))
