"""Plots of cumulative regret over time, and of each run's final regret or measure."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from cascade_gym.reports.contents import DEFAULT_VIEW, View
from cascade_gym.reports.figures.charts import (
    add_legend,
    label_rows,
    new_chart,
    rc_or_default,
    use_log_scale,
)
from cascade_gym.reports.figures.styles import styles_of
from cascade_gym.reports.statistics import half_width, mean_interval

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
    steps: Ints,
    curves: Mapping[str, Floats],
    title: str,
    ax: Any = None,
    scale: str = "linear",
    view: View = DEFAULT_VIEW,
) -> Figure:
    """Plot each agent's mean cumulative regret or reward, given arrays of shape (runs, steps).

    The axes are linear by default, because a curve then bends only where its agent learns. If the
    best curves would be too flat to read, a second panel zooms in on them. The user's own `ax` has
    no room for that panel, and a logarithmic y-axis doesn't need it.
    """
    checks.one_of("scale", scale, SCALES)
    final_means = {label: float(runs[:, -1].mean()) for label, runs in curves.items()}
    may_zoom = ax is None and scale != "log" and view.metric == "regret"
    zoom_limit = _zoom_limit(sorted(final_means.values())) if may_zoom else None
    height, n_panels = (5.4, 2) if zoom_limit else (3.5, 1)
    y_label = f"Cumulative {view.metric}"
    figure, main = new_chart(view.title_or(title), "Round", y_label, height, ax=ax, panels=n_panels)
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
    top_first = sorted(final_means, key=lambda label: -final_means[label])
    add_legend(main, [lines[label] for label in top_first], list(map(view.name_of, top_first)))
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


def run_values(values: Mapping[str, Floats], title: str, ax: Any, scale: str, view: View) -> Figure:
    """Plot each run's value as a dot, with a bar at each agent's mean and its 95% interval."""
    checks.one_of("scale", scale, SCALES)
    styles = styles_of(values)
    # An agent that lacks the value in any run has a NaN mean, and gets an empty row at the end.
    labels = sorted(values, key=lambda label: np.nan_to_num(values[label].mean(), nan=np.inf))
    height = 1.3 + 0.38 * len(labels)  # inches
    figure, axes = new_chart(view.title_or(title), view.heading, "", height, ax=ax)
    ink = mpl.rcParams["text.color"]
    for row, label in enumerate(labels):
        runs = values[label]
        mean, low, high = mean_interval(runs)
        if math.isnan(mean):
            axes.text(0.02, row, "not measured in every run", transform=axes.get_yaxis_transform())
            continue
        # Spread the dots vertically, so that runs with equal values stay visible.
        offsets = np.linspace(-0.22, 0.22, runs.size) if runs.size > 1 else np.zeros(1)
        style = styles[label] | {"linestyle": "-"}
        axes.scatter(runs, row + offsets, s=16, alpha=0.65, linewidths=0, **style)
        axes.vlines(mean, row - 0.36, row + 0.36, color=ink)
        if runs.size >= MIN_RUNS_FOR_INTERVAL:
            axes.hlines(row, low, high, color=ink)
    label_rows(axes, list(map(view.name_of, labels)))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    if scale != "linear":
        measured = [value for runs in values.values() for value in runs if not math.isnan(value)]
        smallest = min((abs(value) for value in measured if value), default=1)
        if min(measured, default=0) > 0:
            axes.set_xlim(smallest / 1.5, max(measured) * 1.5)
            use_log_scale(axes, "x")
        else:
            use_log_scale(axes, "x", linear_below=smallest)
        axes.xaxis.set_major_locator(_thinned_ticks(axes.xaxis))
    return figure


def final_regrets(curves: Mapping[str, Floats]) -> Figure:
    """Plot each run's final regret, on a logarithmic axis if the range is wide."""
    finals = {label: runs[:, -1] for label, runs in curves.items()}
    figure = run_values(finals, "Each run's final regret", None, "linear", DEFAULT_VIEW)
    (axes,) = figure.axes
    low = min(min(final) for final in finals.values())
    high = max(max(final) for final in finals.values())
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
