"""A sweep's figure, tables and page."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from _cascade_core import checks
from cascade_gym.reports import latex
from cascade_gym.reports.comparison import reproduce_section
from cascade_gym.reports.contents import SweepData
from cascade_gym.reports.document import GAP, Page, Picture, Section, Table, csv_bytes, plus_minus
from cascade_gym.reports.figures import charts
from cascade_gym.reports.figures.charts import (
    add_legend,
    logarithmic,
    new_chart,
    plain,
    preferred,
    short_numbers,
    styles_of,
)
from cascade_gym.reports.figures.curves import RUNS_FOR_A_BAND, SCALES
from cascade_gym.reports.statistics import half_width

# A sweep's figure.


NAMES = {"n_items": "Items L", "n_slots": "Slots K", "horizon": "Rounds T"}
# Each combination of the further keys has one of these, and the rest are left to the table.
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (1, 4)))
_MOST_TICKS = 8


def title_of(trends: SweepData) -> str:
    fixed = [
        f"{NAMES[key][-1]} = {trends.problem[key]:,}" for key in NAMES if key not in trends.keys
    ]
    return ", ".join([trends.problem["env"], *fixed])


def against_first_key(trends: SweepData, ax: Any = None, scale: str | None = None) -> Figure:
    checks.one_of("scale", scale, (*SCALES, None))
    key, *further = trends.keys
    values = list(dict.fromkeys(point[key] for point, _ in trends.finals))
    is_numeric = all(type(value) in (int, float) for value in values)
    groups: dict[str, dict[str, list[tuple[float, Any]]]] = {}
    for point, finals in trends.finals:
        group = groups.setdefault("".join(f", {name}={point[name]}" for name in further), {})
        for label, runs in finals.items():
            x = point[key] if is_numeric else values.index(point[key])
            group.setdefault(label, []).append((x, runs))
    cut = f" (the first {len(_DASHES)} of {len(groups):,})" * (len(groups) > len(_DASHES))
    figure, axes = new_chart(title_of(trends) + cut, NAMES.get(key, key), "Regret", ax=ax)
    styles, lines = (
        styles_of(dict.fromkeys(label for group in groups.values() for label in group)),
        {},
    )
    for dash, (suffix, group) in zip(_DASHES, groups.items(), strict=False):
        for label, series in group.items():
            style = styles[label] | {"linestyle": dash}
            lines[label + suffix] = _draw(axes, sorted(series, key=lambda pair: pair[0]), style)

    lowest = trends.summary.regret_mean.min()
    can_log = is_numeric and min(values) > 0
    if scale is None:
        spread = values if is_numeric else trends.summary.regret_mean
        scale = "log" if min(lowest, *spread) > 0 and max(spread) >= 10 * min(spread) else "linear"
    if scale != "linear" and can_log:
        logarithmic(axes, "x")
    if scale == "log":
        if lowest > 0:  # An interval that reaches 0 would otherwise have no bottom.
            axes.set_ylim(lowest / 1.6, 1.6 * trends.summary.regret_mean.max())
        logarithmic(axes, "y", None if lowest > 0 else 1)
    elif lowest >= 0:
        axes.set_ylim(bottom=0)
    if not is_numeric:
        axes.set_xticks(
            range(len(values)), [plain(str(value)) for value in values], parse_math=False
        )
    elif len(values) <= _MOST_TICKS and _are_apart(
        np.log(values) if axes.get_xscale() == "log" else values
    ):
        axes.set_xticks(values)
    add_legend(axes, list(lines.values()), list(lines))
    return figure


def _are_apart(places: Any) -> bool:
    return bool((np.diff(np.sort(places)) > np.ptp(places) / 12).all())


def _draw(axes: Any, series: list[tuple[float, Any]], style: dict[str, Any]) -> Any:
    places, means = [x for x, _ in series], [runs.mean() for _, runs in series]
    (line,) = axes.plot(places, means, markersize=preferred("lines.markersize", 4.5), **style)
    for (x, runs), mean in zip(series, means, strict=True):
        if runs.size >= RUNS_FOR_A_BAND:
            axes.vlines(x, mean - half_width(runs), mean + half_width(runs), color=style["color"])
        elif runs.size > 1:
            axes.scatter([x] * runs.size, runs, s=7, color=style["color"], alpha=0.5, linewidths=0)
    return line


# A sweep's tables and page.


def sweep_files(trends: SweepData) -> dict[str, bytes]:
    figure = against_first_key(trends)
    caption = (
        "Mean final regret. A bar is its 95% interval; with under five runs, dots are the runs."
    )
    picture = Picture(caption, charts.png(figure))
    page = Page(
        f"Regret against {' and '.join(trends.keys)}",
        f"{title_of(trends)}. Lower is better.",
        [Section("Regret", [[picture], sweep_table(trends)]), reproduce_section(trends.provenance)],
    )
    return {
        "summary.csv": csv_bytes(trends.summary),
        "sweep.png": picture.png,
        "sweep.pdf": charts.pdf(figure),
        "table.tex": sweep_latex(trends).encode(),
        "report.html": page.html(),
    }


def _labels(trends: SweepData) -> list[str]:
    return list(dict.fromkeys(label for _, finals in trends.finals for label in finals))


def _rows(trends: SweepData) -> Iterator[tuple[list[str], list[tuple[float, float]]]]:
    """Yield each point's values, and each agent's mean with half its interval."""
    labels = _labels(trends)
    for point, finals in trends.finals:
        values = [
            f"{value:g}" if type(value) is float else str(value)
            for value in map(point.get, trends.keys)
        ]
        found = {label: (runs.mean(), float(half_width(runs))) for label, runs in finals.items()}
        yield values, [found.get(label, (math.nan, math.nan)) for label in labels]


def _caption(trends: SweepData) -> str:
    return f"Mean regret on {title_of(trends)}, with half its 95% interval."


def sweep_table(trends: SweepData) -> Table:
    rows = [
        [*values, *(GAP if math.isnan(mean) else plus_minus(mean, half) for mean, half in cells)]
        for values, cells in _rows(trends)
    ]
    return Table(_caption(trends), [*trends.keys, *_labels(trends)], rows)


def sweep_latex(trends: SweepData) -> str:
    rows, bold = [], set()
    for at, (values, cells) in enumerate(_rows(trends)):
        rows.append([*values, *(latex.rounded(*cell) for cell in cells)])
        bold |= {(at, len(values) + best) for best in latex.lowest([mean for mean, _ in cells])}
    columns = [*trends.keys, *short_numbers(_labels(trends))]
    return latex.tabular(f"{_caption(trends)} Each row's lowest is in bold.", columns, rows, bold)
