"""The figure, tables and HTML report for a sweep, which runs agents over a grid of settings.

A key is the name of a setting that varies. A grid point is a dict with a value for each key, such
as {"n_items": 16, "n_slots": 2}. `finals` maps each agent to a metric's value in each of its runs.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from _cascade_core import checks
from cascade_gym.reports import latex
from cascade_gym.reports.comparison import (
    MEASURES_CAPTION,
    problem_title,
    reproduce_section,
    stopping_note,
)
from cascade_gym.reports.contents import DEFAULT_VIEW, SweepData, View
from cascade_gym.reports.document import (
    Page,
    Picture,
    Section,
    Table,
    csv_bytes,
    estimate,
    plus_minus,
)
from cascade_gym.reports.failures import failure_sections, failure_warning
from cascade_gym.reports.figures import charts
from cascade_gym.reports.figures.charts import (
    SIZE_LABELS,
    add_legend,
    new_chart,
    rc_or_default,
    round_parameters,
    safe_text,
    use_log_scale,
    with_suffix,
)
from cascade_gym.reports.figures.curves import MIN_RUNS_FOR_INTERVAL, SCALES
from cascade_gym.reports.figures.styles import DASHES, styles_of
from cascade_gym.reports.statistics import half_width

_MAX_TICKS = 8

# One plotted line. Each entry is an x position and the value of every run there.
Series = list[tuple[float, Any]]


def sweep_figure(
    sweep: SweepData, ax: Any = None, scale: str | None = None, view: View = DEFAULT_VIEW
) -> Figure:
    """Plot each agent's mean of the metric against the first swept key.

    `scale` is "linear", "logx" (only the x-axis is logarithmic), "log" (both are), or None to
    choose from the data.
    """
    checks.one_of("scale", scale, (*SCALES, None))
    x_key, *other_keys = sweep.keys
    x_values = list(dict.fromkeys(point[x_key] for point, _ in sweep.points))
    # `isinstance` would count True and False as numbers.
    is_numeric = all(type(value) in (int, float) for value in x_values)

    # groups[suffix][agent] is one line. The suffix gives the other keys' values: ", n_slots=2".
    groups: dict[str, dict[str, Series]] = {}
    for point, metrics in sweep.points:
        suffix = "".join(f", {name}={point[name]}" for name in other_keys)
        group = groups.setdefault(suffix, {})
        x = point[x_key] if is_numeric else x_values.index(point[x_key])
        for label, runs in metrics.get(view.metric, {}).items():
            group.setdefault(label, []).append((x, runs))

    # Each group gets a dash pattern. Any groups beyond those appear only in the table.
    title = view.title_or(problem_title(sweep.problem, sweep.keys))
    if len(groups) > len(DASHES):
        title = with_suffix(title, f" (the first {len(DASHES)} of {len(groups):,})")
    figure, axes = new_chart(title, SIZE_LABELS.get(x_key, x_key), view.heading, ax=ax)
    styles = styles_of(_agent_labels(sweep))
    lines, names, means = [], [], []
    for dash, (suffix, group) in zip(DASHES, groups.items(), strict=False):
        for label, series in group.items():
            series_means = [runs.mean() for _, runs in series if not np.isnan(runs).any()]
            if not series_means:  # This agent doesn't have the measure.
                continue
            series.sort(key=lambda entry: entry[0])
            style = styles[label] | {"linestyle": dash} if other_keys else styles[label]
            lines.append(_draw_series(axes, series, style))
            names.append(with_suffix(view.name_of(label), suffix))
            means += series_means

    _set_scales(axes, scale, x_values, is_numeric, np.array(means or [0]))
    _set_x_ticks(axes, x_values, is_numeric)
    add_legend(axes, lines, names)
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
    axes: Any, scale: str | None, x_values: list[Any], is_numeric: bool, means: Any
) -> None:
    lowest = means.min()
    if scale is None:
        # The range of the x values decides, or that of the means if x isn't a number.
        values = x_values if is_numeric else means
        is_positive = min(lowest, *values) > 0
        scale = "log" if is_positive and max(values) >= 10 * min(values) else "linear"
    if scale != "linear" and is_numeric and min(x_values) > 0:
        use_log_scale(axes, "x")
    if scale == "log":
        if lowest > 0:
            # Fit the axis to the means, because an interval may reach 0, which has no logarithm.
            axes.set_ylim(lowest / 1.6, 1.6 * means.max())
            use_log_scale(axes, "y")
        else:
            # The linear part must not swallow a measure whose values are all small.
            use_log_scale(axes, "y", linear_below=min([1, *abs(means[means != 0])]))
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
        f"{problem_title(sweep.problem, sweep.keys)}. Lower is better.",
        [
            Section("Regret", [[picture], sweep_table(sweep), *sweep.notes]),
            *failure_sections(sweep.failures),
            reproduce_section(sweep.provenance),
        ],
        warning=failure_warning(sweep.failures),
    )
    return {
        "summary.csv": csv_bytes(sweep.summary),
        "sweep.png": picture.png,
        "sweep.pdf": charts.pdf(figure),
        "table.tex": sweep_latex(sweep).encode(),
        "report.html": page.html(),
    }


def _agent_labels(sweep: SweepData) -> list[str]:
    return list(dict.fromkeys(label for _, metrics in sweep.points for label in metrics["regret"]))


def _rows(sweep: SweepData, metric: str) -> Iterator[tuple[list[str], list[tuple[float, float]]]]:
    """Yield each grid point's values as text, and each agent's (mean, half-width) there."""
    labels = _agent_labels(sweep)
    for point, metrics in sweep.points:
        values = [point.get(key) for key in sweep.keys]
        texts = [f"{value:g}" if type(value) is float else str(value) for value in values]
        finals = metrics.get(metric, {})
        cells = {label: (runs.mean(), float(half_width(runs))) for label, runs in finals.items()}
        yield texts, [cells.get(label, (math.nan, math.nan)) for label in labels]


def _caption(sweep: SweepData, metric: str) -> str:
    title = problem_title(sweep.problem, sweep.keys)
    caption = f"Mean {metric} on {title}, with half its 95% interval."
    return " ".join([caption, *stopping_note(sweep.problem)])


def sweep_table(sweep: SweepData) -> Table:
    """Return a row for each grid point. Measures get further rows, below those of the regret."""
    rows = []
    for metric in ["regret", *sweep.measures]:
        as_text = plus_minus if metric == "regret" else estimate
        name = [metric] if sweep.measures else []
        for values, cells in _rows(sweep, metric):
            rows.append([*name, *values, *(as_text(mean, half) for mean, half in cells)])
    table = Table(_caption(sweep, "regret"), [*sweep.keys, *_agent_labels(sweep)], rows)
    if sweep.measures:
        table.columns.insert(0, "Metric")
        table.caption += f" {MEASURES_CAPTION}"
    return table


def sweep_latex(sweep: SweepData, view: View = DEFAULT_VIEW) -> str:
    rows = []
    bold = set()
    for row, (values, cells) in enumerate(_rows(sweep, view.metric)):
        rows.append([*values, *(latex.rounded(mean, half) for mean, half in cells)])
        for best in view.best([mean for mean, _ in cells]):
            bold.add((row, len(values) + best))
    columns = [*sweep.keys, *round_parameters(map(view.name_of, _agent_labels(sweep)))]
    caption = " ".join([_caption(sweep, view.metric), view.bold_note, *sweep.notes])
    return latex.tabular(caption, columns, rows, bold)
