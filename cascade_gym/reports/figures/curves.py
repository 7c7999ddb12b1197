"""Figures of regret: over the rounds, and at the end."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from cascade_gym.reports.figures.charts import (
    add_legend,
    label_rows,
    logarithmic,
    new_chart,
    preferred,
    styles_of,
)
from cascade_gym.reports.statistics import half_width

# With fewer runs, a Student band is several times as wide as the runs' own spread.
RUNS_FOR_A_BAND = 5
# An agent with under this share of the worst one's regret is lost in the floor of the plot.
LOST_SHARE = 1 / 10
# The zoomed panel also shows whoever lies on the first one's axis, and the best one's rivals.
UNSEEN_SHARE, RIVAL = 1 / 50, 3
SCALES = ("linear", "logx", "log")
CAPTION = (
    "Mean cumulative regret. A band is its 95% Student interval; with under five runs, thin lines "
    "are the runs."
)


def mean_curves(
    steps: Ints, curves: Mapping[str, Floats], title: str, ax: Any = None, scale: str = "linear"
) -> Figure:
    """Plot each label's runs × steps. On linear axes a curve bends only where its agent learns."""
    checks.one_of("scale", scale, SCALES)
    finals = {label: float(runs[:, -1].mean()) for label, runs in curves.items()}
    zoom = _zoomed_top(sorted(finals.values())) if ax is None and scale != "log" else None
    height, panels = (5.4, 2) if zoom else (3.5, 1)
    figure, first = new_chart(title, "Round", "Cumulative regret", height, ax=ax, panels=panels)
    for axes in figure.axes if zoom else [first]:
        lines = {}
        for at, (label, style) in enumerate(styles_of(curves).items()):
            runs = curves[label]
            if zoom and axes is not first and finals[label] > zoom:
                runs = runs.mean(axis=0, keepdims=True)  # Its band would flood the panel.
            lines[label] = _draw(axes, steps, runs, style, at, scale)
        lowest = min([0, *(runs.mean(axis=0).min() for runs in curves.values())])
        axes.set_xlim(0 if scale == "linear" else 1, steps[-1] * 1.01)
        if scale != "linear":
            logarithmic(axes, "x")
        if scale == "log":
            logarithmic(axes, "y", None if min(finals.values(), default=0) > 0 <= lowest else 1)
        else:
            axes.set_ylim(lowest * 1.1, None if axes is first else zoom)
    if zoom:
        figure.axes[1].set_title("Zoomed on the best", loc="left", fontsize="medium")
    order = sorted(finals, key=lambda label: -finals[label])
    add_legend(first, [lines[label] for label in order], order)
    return figure


def _zoomed_top(finals: list[float]) -> float | None:
    """Return the top of a second panel for the agents that the first one flattens, if any."""
    lost = [final for final in finals if final < LOST_SHARE * finals[-1]]
    if not lost or finals[-1] <= 1:
        return None
    near_best = [final for final in lost if final <= max(lost[0], 1) / LOST_SHARE]
    unseen = [final for final in lost if final < UNSEEN_SHARE * finals[-1]]
    rivals = [final for final in finals if final <= RIVAL * finals[0]]
    return 1.3 * max(1, *near_best, *unseen, *rivals)


def _draw(axes: Any, steps: Ints, runs: Floats, style: dict[str, Any], at: int, scale: str) -> Any:
    mean, shares = runs.mean(axis=0), (np.arange(5) + (at % 4 + 1) / 4) / 5
    marked = np.searchsorted(
        steps, steps[-1] * shares if scale == "linear" else steps[-1] ** shares
    )
    size = preferred("lines.markersize", 4.5)
    (line,) = axes.plot(steps, mean, markevery=marked.tolist(), markersize=size, **style)
    if len(runs) >= RUNS_FOR_A_BAND:
        half = half_width(runs)
        axes.fill_between(steps, mean - half, mean + half, color=style["color"], alpha=0.17, lw=0)
    elif len(runs) > 1:
        axes.plot(steps, runs.T, color=style["color"], alpha=0.45, linewidth=0.6)
    return line


def final_regrets(curves: Mapping[str, Floats]) -> Figure:
    """Plot each run's final regret as a dot, with a bar at each agent's mean."""
    labels, styles = (
        sorted(curves, key=lambda label: curves[label][:, -1].mean()),
        styles_of(curves),
    )
    figure, axes = new_chart("Each run's final regret", "Regret", "", 1.3 + 0.38 * len(labels))
    finals = [curves[label][:, -1] for label in labels]
    for row, (label, final) in enumerate(zip(labels, finals, strict=True)):
        heights = row + (np.linspace(-0.22, 0.22, final.size) if final.size > 1 else np.zeros(1))
        axes.scatter(
            final, heights, s=16, alpha=0.65, linewidths=0, **styles[label] | {"linestyle": "-"}
        )
        axes.vlines(final.mean(), row - 0.36, row + 0.36, color=mpl.rcParams["text.color"])
    label_rows(axes, labels)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    low, high = min(map(min, finals)), max(map(max, finals))
    if max(low, 1) < LOST_SHARE * high:
        logarithmic(axes, "x", None if low >= 1 else 1)
        axes.set_xlim(low / 1.5 if low >= 1 else min(low * 1.5, 0) - 0.3, high * 1.5)
        axes.xaxis.set_major_locator(_sparse(axes.xaxis))
    return figure


def _sparse(axis: Any) -> Any:
    low, high = axis.get_view_interval()
    ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    return FixedLocator(ticks[:: math.ceil(len(ticks) / 6) or 1])
