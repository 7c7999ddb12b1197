"""Types used by all the suites, and the comparison of measured results with published ones.

Each suite repeats one group of experiments from the paper by Zhong, Cheung and Tan (JMLR 2021).
"""

import importlib.resources
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pandas as pd

from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.specs.agent_config import agent_specs
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.reports.document import Section, Table
from cascade_gym.reports.statistics import standard_errors_apart

PUBLISHED_RUNS = 20
# The paper doesn't state the horizon. This value is from the authors' code (zixinzh/2021-JMLR).
PUBLISHED_HORIZON = 100_000
# Tuning has its own seed, so that no parameter is chosen on the runs that are reported.
REPORT_SEED = 0
TUNING_SEED = 1
# A measured mean agrees with a published one if they are at most this many standard errors apart.
MAX_STANDARD_ERRORS = 4

# Returns the stored results of the experiment with the given name.
Lookup = Callable[[str], Results]


class Size(NamedTuple):
    """The number of rounds per run, and of runs per agent, in a suite's experiments."""

    horizon: int
    runs: int

    def experiment(
        self, name: str, agents: Iterable[str], env: str, seed: int = REPORT_SEED, **env_kwargs: Any
    ) -> Experiment:
        problem = Problem(env, env_kwargs, self.horizon)
        return Experiment(name, problem, agent_specs(agents), self.runs, seed)


FULL = Size(PUBLISHED_HORIZON, PUBLISHED_RUNS)
QUICK = Size(2_000, 3)


class Output(NamedTuple):
    headlines: list[Table]  # the main tables, which are printed in the terminal
    sections: list[Section]  # the suite's part of the HTML report
    files: dict[str, bytes]  # the contents of each output file, by name


def published(table: str) -> Any:
    """Return the paper's "standard" or "linear" table of results as a DataFrame."""
    with (importlib.resources.files(__package__) / "published" / f"{table}.csv").open() as file:
        return pd.read_csv(file)


def final_regret_stats(results: Results, agent: str) -> dict[str, Any]:
    final = pd.Series(results.runs[agent].final)
    return {
        "runs": final.size,
        "regret_mean": final.mean(),
        "regret_std": final.std(),
        "regret_median": final.median(),
    }


def against_published(results: Results, agent: str, row: Any) -> dict[str, Any]:
    """Compare an agent's measured regret with one row of a published table.

    In the returned dict, "errors_apart" is the difference of the means in standard errors. It is
    NaN, and "agrees" is None, unless there are at least two runs with the paper's horizon.
    """
    stats = final_regret_stats(results, agent)
    t_statistic = float("nan")
    agrees = None
    if results.problem["horizon"] == PUBLISHED_HORIZON and stats["runs"] > 1:
        t_statistic = standard_errors_apart(
            (stats["regret_mean"], stats["regret_std"], stats["runs"]),
            (row.regret_mean, row.regret_std, PUBLISHED_RUNS),
        )
        agrees = bool(abs(t_statistic) <= MAX_STANDARD_ERRORS)
    return stats | {
        "published_mean": row.regret_mean,
        "published_std": row.regret_std,
        "errors_apart": t_statistic,
        "agrees": agrees,
    }


def agreement_text(row: Any) -> str:
    """Format the result of `against_published` for a table's "Agrees" column."""
    if pd.isna(row.errors_apart):
        return "not comparable"
    return f"{'yes' if row.agrees else 'no'} ({row.errors_apart:+.1f})"
