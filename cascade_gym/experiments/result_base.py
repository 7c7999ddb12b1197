"""The base class of `Results`, `Sweep` and `Leaderboard`."""

import abc
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
    def _figure(self, ax: Any, scale: str | None) -> "Figure": ...

    @abc.abstractmethod
    def _table(self) -> "Table": ...

    @abc.abstractmethod
    def _latex(self) -> str: ...

    @abc.abstractmethod
    def _page(self) -> bytes: ...

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        ax: Any = None,
        scale: str | None = None,
    ) -> "Figure":
        """Plot the results. `Results`, `Sweep` and `Leaderboard` each describe their figure.

        Args:
            path: Where to save it, if anywhere. The suffix chooses the format, such as `.png` or
                `.pdf`. A PDF embeds TrueType fonts.
            ax: Your own Matplotlib axes to draw on.
            scale: `"linear"`, `"logx"` (a log x axis, on which logarithmic regret is a straight
                line) or `"log"` (both axes). A `Leaderboard` has no `"logx"`.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: If the scale or the format is unknown.
            OSError: If the file can't be written.
        """
        from cascade_gym.reports.figures.charts import save_if_path

        return save_if_path(self._figure(ax, scale), path)

    def latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """Make a LaTeX table of the summary.

        Args:
            path: Where to save it, if anywhere.

        Returns:
            The table's LaTeX source, which needs the package `booktabs`.

        Raises:
            OSError: If the file can't be written.
        """
        return write_if_path(self._latex(), path)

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
        return str(self.summary().round(2).to_string(index=False))

    def _repr_html_(self) -> str:
        return self._table().html()
