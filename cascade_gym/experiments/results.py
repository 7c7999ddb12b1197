"""The regret of each agent in each run, and the tables made from it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints
from cascade_gym.experiments import statistics
from cascade_gym.experiments.store import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class AgentRuns(NamedTuple):
    typed: str | None
    current: bool  # False once the agent's code or revision has changed
    asked: int  # how many runs the last command wanted
    numbers: Ints
    curves: Floats  # runs × steps
    seconds: Floats

    @property
    def final(self) -> Floats:
        return self.curves[:, -1]


class Results:
    """What `compare` and `load` return. In a notebook it shows as a table.

    Attributes:
        agents: The agents' labels, lowest mean regret first.
        problem: The env's id and arguments, the horizon and the seed.
    """

    def __init__(self, manifest: Record, rows: Iterable[tuple[Record, dict[int, Record]]]) -> None:
        self.problem: dict[str, Any] = manifest["problem"]
        self._about: Record = manifest["about"]
        self._steps = np.array(manifest["steps"], dtype=np.int64)
        self._runs: dict[str, AgentRuns] = {}
        self._versions: dict[str, set[str]] = {}
        for agent, by_number in rows:
            records = [by_number[number] for number in sorted(by_number)]
            if not records:
                continue
            label = agent["label"] + ("" if agent["current"] else f" (earlier, {agent['key'][:6]})")
            columns = (np.array([r[key] for r in records]) for key in ("run", "regret", "seconds"))
            self._runs[label] = AgentRuns(agent["typed"], agent["current"], agent["runs"], *columns)
            for record in records:
                for package, version in record["versions"].items():
                    self._versions.setdefault(package, set()).add(version)
        self.agents = sorted(self._runs, key=lambda label: self._runs[label].final.mean())

    def summary(self) -> "DataFrame":
        """Return one row an agent, lowest regret first.

        The columns are `agent`, `runs`, `regret_mean`, `regret_std`, `regret_median`, `ci_low`,
        `ci_high` (the 95% Student interval of the mean) and `seconds_per_run`.
        """
        rows = []
        for label in self.agents:
            final, seconds = self._runs[label].final, self._runs[label].seconds.mean()
            mean, half = final.mean(), float(statistics.half_width(final))
            std = final.std(ddof=1) if final.size > 1 else np.nan
            rows.append(
                (label, final.size, mean, std, np.median(final), mean - half, mean + half, seconds)
            )
        columns = "agent runs regret_mean regret_std regret_median ci_low ci_high seconds_per_run"
        return _frame(rows, columns)

    def curves(self) -> "DataFrame":
        """Return `agent`, `run`, `step` and cumulative `regret`, at up to 200 steps a run."""
        steps = self._steps.tolist()
        rows = [
            (label, int(number), step, regret)
            for label, runs in self._runs.items()
            for number, curve in zip(runs.numbers, runs.curves, strict=True)
            for step, regret in zip(steps, curve.tolist(), strict=True)
        ]
        return _frame(rows, "agent run step regret")

    def differences(self) -> "DataFrame":
        """Return each agent's mean regret above the best one's, over the runs that both have.

        The columns are `agent`, `difference`, `ci_low` and `ci_high`: a 95% bootstrap interval
        that resamples whole runs, because the agents of one run meet the same problem.
        """
        rows = []
        for label in self.agents[1:]:
            runs, best = self._runs[label], self._runs[self.agents[0]]
            _, own, theirs = np.intersect1d(runs.numbers, best.numbers, return_indices=True)
            gaps = runs.final[own] - best.final[theirs]
            interval = (np.nan, np.nan)
            if gaps.size > 1:
                interval = statistics.middle_95(statistics.bootstrap_means(gaps))
            rows.append((label, gaps.mean() if gaps.size else np.nan, *interval))
        return _frame(rows, "agent difference ci_low ci_high")

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Return a figure of the mean curves with 95% bands, and save it if `path` is given."""
        from cascade_gym.experiments.reporting.plots import FILE_DPI, regret_curves

        figure = regret_curves(self)
        if path is not None:
            figure.savefig(Path(path), dpi=FILE_DPI)
        return figure

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write one self-contained HTML page, and return its path."""
        from cascade_gym.experiments.reporting.comparison import comparison_page

        Path(path).write_bytes(comparison_page(self).html())
        return Path(path)

    def __repr__(self) -> str:
        return str(self.summary().round(2).to_string(index=False))

    def _repr_html_(self) -> str:
        from cascade_gym.experiments.reporting.comparison import ranking_table

        return ranking_table(self).html()


def _frame(rows: list[Any], columns: str) -> "DataFrame":
    import pandas as pd  # Workers import this module too, and never need pandas.

    return pd.DataFrame(rows, columns=columns.split())
