"""The base class of `Results`, `Sweep` and `Leaderboard`."""

import abc
import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from _cascade_core import checks
from cascade_gym.reports.contents import View
from cascade_gym.reports.latex import write_if_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from cascade_gym.reports.document import Table


class ResultBase(abc.ABC):
    """Results that can be shown as a table, a figure, LaTeX or an HTML report.

    Subclasses import `cascade_gym.reports` modules inside their methods, so that worker processes
    don't have to load pandas.
    """

    @abc.abstractmethod
    def summary(self) -> "DataFrame": ...

    @abc.abstractmethod
    def _metrics(self) -> Collection[str]:
        """Return the values that `metric` may have."""

    @abc.abstractmethod
    def _agent_labels(self) -> Collection[str]: ...

    @abc.abstractmethod
    def _figure(self, ax: Any, scale: str | None, view: View) -> "Figure": ...

    @abc.abstractmethod
    def _table(self) -> "Table": ...

    @abc.abstractmethod
    def _latex(self, view: View) -> str: ...

    @abc.abstractmethod
    def _page(self) -> bytes: ...

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        ax: Any = None,
        scale: str | None = None,
        metric: str = "regret",
        labels: Mapping[str, str] | None = None,
        title: str | None = None,
    ) -> "Figure":
        """Plot the results. `Results`, `Sweep` and `Leaderboard` each describe their figure.

        Earlier versions of an agent are left out.

        Args:
            path: Where to save it, if anywhere. The suffix chooses the format, such as `.png` or
                `.pdf`. A PDF embeds TrueType fonts.
            ax: Your own Matplotlib axes to draw on.
            scale: `"linear"`, `"logx"` (a log x axis, on which logarithmic regret is a straight
                line) or `"log"` (both axes). A `Leaderboard` has no `"logx"`.
            metric: `"regret"`, `"reward"` or a measure's name. A `Leaderboard` has only regret.
            labels: Text to show in place of some agents' labels. It is used as it is, so it may
                hold Matplotlib's mathtext, such as `r"$\\epsilon$-greedy"`.
            title: The title, which is also used as it is. `""` gives none.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: If the metric, the scale or the format is unknown.
            OSError: If the file can't be written.
        """
        from cascade_gym.reports.figures.charts import save_if_path

        return save_if_path(self._figure(ax, scale, self._view(metric, labels, title)), path)

    def latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        metric: str = "regret",
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Make a LaTeX table of each agent's mean, with its 95% interval.

        The lowest regret or the highest reward is in bold. A measure has no bold value, since
        either end may be the better one. Earlier versions of an agent are left out.

        Args:
            path: Where to save it, if anywhere.
            metric: `"regret"`, `"reward"` or a measure's name. A `Leaderboard` has only regret.
            labels: Text to show in place of some agents' labels. It is used as it is, so it may
                hold LaTeX.

        Returns:
            The table's LaTeX source, which needs the package `booktabs`.

        Raises:
            ValueError: If the metric is unknown.
            OSError: If the file can't be written.
        """
        return write_if_path(self._latex(self._view(metric, labels)), path)

    def _view(self, metric: str, labels: Any, title: Any = None) -> View:
        """Check the arguments of `plot` or `latex`."""
        check_choice("metric", metric, self._metrics())
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(x, str) for x in labels.values()):
            raise ValueError(
                f"labels={checks.brief(labels)} must map agents to text, as in {{'CTS': 'Ours'}}."
            )
        if not isinstance(title, str | None):
            raise ValueError(f"title={checks.brief(title)} must be text.")
        agents = self._agent_labels()
        for agent in labels:
            # This is no error, so that one dict can serve all the experiments of a paper.
            if agent not in agents:
                hint = checks.suggestion(str(agent), agents)
                warnings.warn(f'labels has "{agent}", which is no agent here.{hint}', stacklevel=3)
        return View(metric, labels, title)

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write the tables and figures as one HTML page, which opens offline.

        Args:
            path: The file to write. An existing file is overwritten.

        Returns:
            The path of that file.

        Raises:
            ValueError: If no run has finished.
            OSError: If the file can't be written.
        """
        Path(path).write_bytes(self._page())
        return Path(path)

    def __repr__(self) -> str:
        return str(self.summary().to_string(index=False, float_format=_short_number))

    def _repr_html_(self) -> str:
        return self._table().html()


def _short_number(value: float) -> str:
    """Round to two decimals, or to two significant digits if that shows more."""
    return f"{value:.2g}" if 0 < abs(value) < 0.1 else f"{value:.2f}"


def check_choice(kind: str, name: Any, choices: Collection[str]) -> None:
    """Raise a `ValueError` unless the results have this metric or agent."""
    if not isinstance(name, str) or name not in choices:
        hint = checks.suggestion(str(name), choices)
        raise ValueError(f'Unknown {kind} "{name}".{hint} Choose from {", ".join(choices)}.')
