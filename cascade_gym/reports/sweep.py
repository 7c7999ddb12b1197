"""The figure, tables and HTML report for a sweep, which runs agents over a grid of settings.

A key is the name of a setting that varies. A grid point is a dict with a value for each key, such
as {"n_items": 16, "n_slots": 2}. `finals` maps each agent to the final regrets of its runs.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from _cascade_core import checks
from cascade_gym.reports import latex
from cascade_gym.reports.comparison import reproduce_section
from cascade_gym.reports.contents import SweepData
from cascade_gym.reports.document import Page, Picture, Section, Table, csv_bytes, plus_minus
from cascade_gym.reports.figures import charts
from cascade_gym.reports.figures.charts import (
    SIZE_LABELS,
    SIZE_SYMBOLS,
    add_legend,
    new_chart,
    rc_or_default,
    round_parameters,
    safe_text,
    styles_of,
    use_log_scale,
)
from cascade_gym.reports.figures.curves import MIN_RUNS_FOR_INTERVAL, SCALES
from cascade_gym.reports.statistics import half_width

# The first swept key is on the x-axis, and each combination of the other keys gets a line style.
# If there are more combinations than styles, the rest appear only in the table.
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (1, 4)))
_MAX_TICKS = 8

# One plotted line. Each entry is an x position and the final regret of every run there.
Series = list[tuple[float, Any]]


def _title(sweep: SweepData) -> str:
    """Return the env's name and the problem sizes that the sweep keeps fixed."""
    fixed = [
        f"{symbol} = {sweep.problem[key]:,}"
        for key, symbol in SIZE_SYMBOLS.items()
        if key not in sweep.keys
    ]
    return ", ".join([sweep.problem["env"], *fixed])


def sweep_figure(sweep: SweepData, ax: Any = None, scale: str | None = None) -> Figure:
    """Plot each agent's mean final regret against the first swept key.

    `scale` is "linear", "logx" (only the x-axis is logarithmic), "log" (both are), or None to
    choose from the data.
    """
    checks.one_of("scale", scale, (*SCALES, None))
    x_key, *other_keys = sweep.keys
    x_values = list(dict.fromkeys(point[x_key] for point, _ in sweep.finals))
    # `isinstance` would count True and False as numbers.
    is_numeric = all(type(value) in (int, float) for value in x_values)

    # groups[suffix][agent] is one line. The suffix gives the other keys' values: ", n_slots=2".
    groups: dict[str, dict[str, Series]] = {}
    for point, finals in sweep.finals:
        suffix = "".join(f", {name}={point[name]}" for name in other_keys)
        group = groups.setdefault(suffix, {})
        x = point[x_key] if is_numeric else x_values.index(point[x_key])
        for label, runs in finals.items():
            group.setdefault(label, []).append((x, runs))

    title = _title(sweep)
    if len(groups) > len(_DASHES):
        title += f" (the first {len(_DASHES)} of {len(groups):,})"
    figure, axes = new_chart(title, SIZE_LABELS.get(x_key, x_key), "Regret", ax=ax)
    styles = styles_of(dict.fromkeys(label for group in groups.values() for label in group))
    lines = {}
    for dash, (suffix, group) in zip(_DASHES, groups.items(), strict=False):
        for label, series in group.items():
            series.sort(key=lambda entry: entry[0])
            lines[label + suffix] = _draw_series(axes, series, styles[label] | {"linestyle": dash})

    _set_scales(axes, scale, x_values, is_numeric, sweep.summary.regret_mean)
    _set_x_ticks(axes, x_values, is_numeric)
    add_legend(axes, list(lines.values()), list(lines))
    return figure


def _draw_series(axes: Any, series: Series, style: dict[str, Any]) -> Any:
    """Draw a line through the means, with 95% intervals or individual runs. Return the line."""
    positions = [x for x, _ in series]
    means = [runs.mean() for _, runs in series]
    (line,) = axes.plot(
        positions, means, markersize=rc_or_default("lines.markersize", 4.5), **style
    )
    for (x, runs), mean in zip(series, means, strict=True):
        if runs.size >= MIN_RUNS_FOR_INTERVAL:
            axes.vlines(x, mean - half_width(runs), mean + half_width(runs), color=style["color"])
        elif runs.size > 1:
            axes.scatter([x] * runs.size, runs, s=7, color=style["color"], alpha=0.5, linewidths=0)
    return line


def _set_scales(
    axes: Any, scale: str | None, x_values: list[Any], is_numeric: bool, regrets: Any
) -> None:
    lowest = regrets.min()
    if scale is None:
        # The range of the x values decides, or that of the regrets if x isn't a number.
        values = x_values if is_numeric else regrets
        is_positive = min(lowest, *values) > 0
        scale = "log" if is_positive and max(values) >= 10 * min(values) else "linear"
    if scale != "linear" and is_numeric and min(x_values) > 0:
        use_log_scale(axes, "x")
    if scale == "log":
        if lowest > 0:
            # Fit the axis to the means, because an interval may reach 0, which has no logarithm.
            axes.set_ylim(lowest / 1.6, 1.6 * regrets.max())
            use_log_scale(axes, "y")
        else:
            use_log_scale(axes, "y", linear_below=1)
    elif lowest >= 0:
        axes.set_ylim(bottom=0)


def _set_x_ticks(axes: Any, values: list[Any], is_numeric: bool) -> None:
    """Put a tick at each swept value, unless the values are numbers whose labels would overlap."""
    if not is_numeric:
        labels = [safe_text(str(value)) for value in values]
        axes.set_xticks(range(len(values)), labels, parse_math=False)
    elif len(values) <= _MAX_TICKS:
        positions = np.log(values) if axes.get_xscale() == "log" else np.array(values)
        label_width = np.ptp(positions) / 12  # roughly, in the units of the axis
        gaps = np.diff(np.sort(positions))
        if (gaps > label_width).all():
            axes.set_xticks(values)


def sweep_files(sweep: SweepData) -> dict[str, bytes]:
    figure = sweep_figure(sweep)
    caption = (
        "Mean final regret. A bar is its 95% interval; with under five runs, dots are the runs."
    )
    picture = Picture(caption, charts.png(figure))
    page = Page(
        f"Regret against {' and '.join(sweep.keys)}",
        f"{_title(sweep)}. Lower is better.",
        [Section("Regret", [[picture], sweep_table(sweep)]), reproduce_section(sweep.provenance)],
    )
    return {
        "summary.csv": csv_bytes(sweep.summary),
        "sweep.png": picture.png,
        "sweep.pdf": charts.pdf(figure),
        "table.tex": sweep_latex(sweep).encode(),
        "report.html": page.html(),
    }


def _agent_labels(sweep: SweepData) -> list[str]:
    return list(dict.fromkeys(label for _, finals in sweep.finals for label in finals))


def _rows(sweep: SweepData) -> Iterator[tuple[list[str], list[tuple[float, float]]]]:
    """Yield each grid point's values as text, and each agent's (mean, half-width) there."""
    labels = _agent_labels(sweep)
    for point, finals in sweep.finals:
        values = [point.get(key) for key in sweep.keys]
        texts = [f"{value:g}" if type(value) is float else str(value) for value in values]
        cells = {label: (runs.mean(), float(half_width(runs))) for label, runs in finals.items()}
        yield texts, [cells.get(label, (math.nan, math.nan)) for label in labels]


def _caption(sweep: SweepData) -> str:
    return f"Mean regret on {_title(sweep)}, with half its 95% interval."


def sweep_table(sweep: SweepData) -> Table:
    rows = []
    for values, cells in _rows(sweep):
        rows.append([*values, *(plus_minus(mean, half) for mean, half in cells)])
    return Table(_caption(sweep), [*sweep.keys, *_agent_labels(sweep)], rows)


def sweep_latex(sweep: SweepData) -> str:
    rows = []
    bold = set()
    for row, (values, cells) in enumerate(_rows(sweep)):
        rows.append([*values, *(latex.rounded(mean, half) for mean, half in cells)])
        for best in latex.indices_of_minimum([mean for mean, _ in cells]):
            bold.add((row, len(values) + best))
    columns = [*sweep.keys, *round_parameters(_agent_labels(sweep))]
    return latex.tabular(f"{_caption(sweep)} Each row's lowest is in bold.", columns, rows, bold)
