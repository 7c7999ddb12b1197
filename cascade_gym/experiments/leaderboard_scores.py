"""Compute the benchmark's scores and their confidence intervals.

An agent's score is the geometric mean, over the problems, of its mean regret divided by that of the
reference agent, combinatorial Thompson sampling (CTS).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from _cascade_core.arrays import Floats
from cascade_gym.experiments.results import Results
from cascade_gym.reports import statistics

REFERENCE = "CTS"
# Lower mean regrets are raised to this, so that one nearly solved problem can't dominate the score.
REGRET_FLOOR = 10


def leaderboard(by_problem: Mapping[str, Results]) -> Any:
    """Return a DataFrame of the agents, best score first. Missing runs make the score NaN."""
    import pandas as pd

    rows = []
    for agent in dict.fromkeys(label for results in by_problem.values() for label in results.runs):
        pairs = {name: _paired_regrets(results, agent) for name, results in by_problem.items()}
        complete = [pair for pair in pairs.values() if pair is not None]
        score = low = high = np.nan
        if len(complete) == len(pairs):
            score = _score(np.array([pair.mean(axis=0) for pair in complete]))
            if all(len(pair) > 1 for pair in complete):
                low, high = score * np.exp(np.array([-1, 1]) * _log_half_width(complete))
        means = {
            name: np.nan if pair is None else pair[:, 0].mean() for name, pair in pairs.items()
        }
        rows.append({"agent": agent, "score": float(score), "ci_low": low, "ci_high": high} | means)
    table = pd.DataFrame(rows, columns=["agent", "score", "ci_low", "ci_high", *by_problem])
    return table.sort_values("score", kind="stable", ignore_index=True)


def _paired_regrets(results: Results, agent: str) -> Floats | None:
    """Return the final regrets of the agent and of the reference, as an array of runs × 2.

    The result is `None` if any run is missing, because averaging only the runs that an agent
    completed would be biased in its favour.
    """
    if agent not in results.runs or REFERENCE not in results.runs:
        return None
    both = results.runs[agent], results.runs[REFERENCE]
    n_runs = results.runs[agent].asked
    if any(runs.numbers[:n_runs].tolist() != list(range(n_runs)) for runs in both):
        return None
    return np.column_stack([runs.final[:n_runs] for runs in both])


def _score(means: Floats) -> Any:
    """Return the geometric mean, over the problems, of the ratio of mean regrets.

    The first axis of `means` is the problem, and the last holds the agent and the reference.
    """
    logs = np.log(np.maximum(means, REGRET_FLOOR))
    return np.exp((logs[..., 0] - logs[..., 1]).mean(axis=0))


def _log_half_width(pairs: list[Floats]) -> float:
    """Return the half-width of the jackknife interval of the log score.

    Run r is left out of all the problems at once, because it has the same seeds in all of them.
    """
    n_runs = max(len(pair) for pair in pairs)
    # means[p, r] is the mean on problem p without run r, or the full mean if p has no run r.
    means = np.array([np.tile(pair.mean(axis=0), (n_runs, 1)) for pair in pairs])
    for problem_means, pair in zip(means, pairs, strict=True):
        problem_means[: len(pair)] = (pair.sum(axis=0) - pair) / (len(pair) - 1)
    return statistics.jackknife_half_width(np.log(_score(means)))
