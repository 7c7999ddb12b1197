"""Plots of cumulative regret over time, and of each run's final regret."""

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
    new_chart,
    rc_or_default,
    styles_of,
    use_log_scale,
)
from cascade_gym.reports.statistics import half_width

# With fewer runs, the 95% t-interval is several times wider than the spread of the runs.
MIN_RUNS_FOR_INTERVAL = 5
# A curve that ends below this fraction of the highest one looks flat on a linear axis.
FLAT_FRACTION = 1 / 10
# A curve below this fraction of the highest can't be told apart from the x-axis.
INVISIBLE_FRACTION = 1 / 50
# An agent with at most this multiple of the lowest regret is a close rival of the best agent.
RIVAL_FACTOR = 3
SCALES = ("linear", "logx", "log")  # "log" makes both axes logarithmic.
CAPTION = (
    "Mean cumulative regret. A band is its 95% Student interval; with under five runs, thin lines "
    "are the runs."
)


def mean_curves(
    steps: Ints, curves: Mapping[str, Floats], title: str, ax: Any = None, scale: str = "linear"
) -> Figure:
    """Plot each agent's mean cumulative regret, given arrays of shape (runs, steps).

    The axes are linear by default, because a curve then bends only where its agent learns. If the
    best curves would be too flat to read, a second panel zooms in on them. The user's own `ax` has
    no room for that panel, and a logarithmic y-axis doesn't need it.
    """
    checks.one_of("scale", scale, SCALES)
    final_means = {label: float(runs[:, -1].mean()) for label, runs in curves.items()}
    may_zoom = ax is None and scale != "log"
    zoom_limit = _zoom_limit(sorted(final_means.values())) if may_zoom else None
    height, n_panels = (5.4, 2) if zoom_limit else (3.5, 1)
    figure, main = new_chart(title, "Round", "Cumulative regret", height, ax=ax, panels=n_panels)
    panels = figure.axes if zoom_limit else [main]
    # The y-axis starts at 0, unless some agent's mean regret goes negative.
    y_min = min([0, *(runs.mean(axis=0).min() for runs in curves.values())])
    for axes in panels:
        lines = {}
        for index, (label, style) in enumerate(styles_of(curves).items()):
            runs = curves[label]
            if zoom_limit and axes is not main and final_means[label] > zoom_limit:
                # Draw only the mean, because this agent's band would cover the zoomed panel.
                runs = runs.mean(axis=0, keepdims=True)
            lines[label] = _draw_curve(axes, steps, runs, style, index, scale)
        axes.set_xlim(0 if scale == "linear" else 1, steps[-1] * 1.01)
        if scale != "linear":
            use_log_scale(axes, "x")
        if scale == "log":
            is_positive = min(final_means.values(), default=0) > 0 and y_min >= 0
            use_log_scale(axes, "y", linear_below=None if is_positive else 1)
        else:
            axes.set_ylim(y_min * 1.1, None if axes is main else zoom_limit)
    if zoom_limit:
        figure.axes[1].set_title("Zoomed on the best", loc="left", fontsize="medium")
    worst_first = sorted(final_means, key=lambda label: -final_means[label])
    add_legend(main, [lines[label] for label in worst_first], worst_first)
    return figure


def _zoom_limit(finals: list[float]) -> float | None:
    """Return the upper y limit of the zoomed panel, or None if no such panel is needed.

    `finals` holds the agents' mean final regrets, in ascending order. Regrets of at most 1 are too
    small to be worth zooming in on.
    """
    flat = [final for final in finals if final < FLAT_FRACTION * finals[-1]]
    if not flat or finals[-1] <= 1:
        return None
    best, worst = finals[0], finals[-1]
    # Any curve above this would make the best one look flat in the zoomed panel too.
    readable_limit = max(best, 1) / FLAT_FRACTION
    readable = [final for final in flat if final <= readable_limit]
    invisible_in_main = [final for final in flat if final < INVISIBLE_FRACTION * worst]
    rivals = [final for final in finals if final <= RIVAL_FACTOR * best]
    highest_shown = max(1, *readable, *invisible_in_main, *rivals)
    return 1.3 * highest_shown


def _draw_curve(
    axes: Any, steps: Ints, runs: Floats, style: dict[str, Any], agent_index: int, scale: str
) -> Any:
    """Draw one agent's mean, with its 95% band or its individual runs. Return the mean's line."""
    mean = runs.mean(axis=0)
    # Five markers, evenly spaced along the x-axis. Agents get different shifts, to overlap less.
    shift = (agent_index % 4 + 1) / 4
    fractions = (np.arange(5) + shift) / 5
    marker_steps = steps[-1] * fractions if scale == "linear" else steps[-1] ** fractions
    marker_indices = np.searchsorted(steps, marker_steps).tolist()
    size = rc_or_default("lines.markersize", 4.5)
    (line,) = axes.plot(steps, mean, markevery=marker_indices, markersize=size, **style)
    if len(runs) >= MIN_RUNS_FOR_INTERVAL:
        half = half_width(runs)
        axes.fill_between(steps, mean - half, mean + half, color=style["color"], alpha=0.17, lw=0)
    elif len(runs) > 1:
        axes.plot(steps, runs.T, color=style["color"], alpha=0.45, linewidth=0.6)
    return line


def final_regrets(curves: Mapping[str, Floats]) -> Figure:
    """Plot each run's final regret as a dot, with a bar at each agent's mean."""
    labels = sorted(curves, key=lambda label: curves[label][:, -1].mean())
    styles = styles_of(curves)
    height = 1.3 + 0.38 * len(labels)  # inches
    figure, axes = new_chart("Each run's final regret", "Regret", "", height)
    finals = [curves[label][:, -1] for label in labels]
    for row, (label, final) in enumerate(zip(labels, finals, strict=True)):
        # Spread the dots vertically, so that runs with equal regret stay visible.
        offsets = np.linspace(-0.22, 0.22, final.size) if final.size > 1 else np.zeros(1)
        style = styles[label] | {"linestyle": "-"}
        axes.scatter(final, row + offsets, s=16, alpha=0.65, linewidths=0, **style)
        axes.vlines(final.mean(), row - 0.36, row + 0.36, color=mpl.rcParams["text.color"])
    label_rows(axes, labels)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    low = min(min(final) for final in finals)
    high = max(max(final) for final in finals)
    needs_log_scale = max(low, 1) < FLAT_FRACTION * high
    if needs_log_scale:
        if low >= 1:
            use_log_scale(axes, "x")
            axes.set_xlim(low / 1.5, high * 1.5)
        else:
            use_log_scale(axes, "x", linear_below=1)  # This can show zero and negative regrets.
            axes.set_xlim(min(low * 1.5, 0) - 0.3, high * 1.5)
        axes.xaxis.set_major_locator(_thinned_ticks(axes.xaxis))
    return figure


def _thinned_ticks(axis: Any) -> Any:
    """Return a locator that keeps at most six of the axis's visible ticks."""
    low, high = axis.get_view_interval()
    ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    stride = max(math.ceil(len(ticks) / 6), 1)
    return FixedLocator(ticks[::stride])
