"""Figures. They use no pyplot state, and stay legible at a phone's width and in grey."""

import io
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from _cascade_core.arrays import Floats, Ints
from _cascade_core.text import one_line
from cascade_gym.reports.statistics import half_width

# Okabe and Ito's colour-blind-safe palette, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^DvPX*<>h"
WIDTH, FILE_DPI = 5.4, 170
# Beyond this ratio of final regrets, a linear axis flattens the best agents into its floor.
LOG_RATIO = 15


class Chart(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=110)


def png(figure: Figure, dpi: int = FILE_DPI) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A label in a script the font lacks.
        figure.savefig(content, format="png", dpi=dpi, metadata={"Software": None})
    return content.getvalue()


def look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def new_chart(title: str, x_label: str, y_label: str, height: float = 3.5) -> tuple[Chart, Any]:
    figure = Chart(figsize=(WIDTH, height), dpi=110, layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    figure.suptitle(textwrap.fill(one_line(title), 56), fontsize=11, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(_tick))
    return figure, axes


def logarithmic(axes: Any, name: str, linear_below: float | None = None) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers on it."""
    axis = getattr(axes, f"{name}axis")
    if linear_below is None:
        getattr(axes, f"set_{name}scale")("log")
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    else:
        getattr(axes, f"set_{name}scale")("symlog", linthresh=linear_below, linscale=0.4)
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_formatter(NullFormatter())
    axis.set_label_text(f"{axis.get_label_text()} (log scale)")


def add_legend(figure: Figure, lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Put the legend under the plot, where it covers nothing."""
    texts = [_short(label, 56) for label in labels]
    columns = 2 if max(map(len, texts), default=0) <= 26 else 1
    figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(texts) / columns))
    # Set afterwards, because matplotlib drops a label that starts with "_".
    legend = figure.legend(
        lines, ["x"] * len(lines), loc="outside lower center", ncols=columns, frameon=False
    )
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set(text=text, parse_math=False)


def label_rows(axes: Any, labels: Sequence[str]) -> None:
    """Name the heights 0, 1, … from the top down."""
    axes.set_yticks(range(len(labels)), [_short(label, 28) for label in labels], parse_math=False)
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)


def problem_title(problem: Mapping[str, Any]) -> str:
    return f"{problem['env']}, L = {problem['n_items']:,}, K = {problem['n_slots']:,}"


def mean_curves(steps: Ints, curves: Mapping[str, Floats], title: str) -> Figure:
    """Plot each label's runs × steps as a mean with its 95% band."""
    figure, axes = new_chart(title, "Round", "Cumulative regret")
    finals = {label: runs[:, -1].mean() for label, runs in curves.items()}
    lines, lowest, is_log = {}, 0.0, _spans_decades(list(finals.values()))
    for number, (label, runs) in enumerate(curves.items()):
        mean, half = runs.mean(axis=0), np.nan_to_num(half_width(runs))
        marked = np.searchsorted(steps, steps[-1] * (np.arange(5) + (number % 4 + 1) / 4) / 5)
        style = look(number) | {"markevery": marked.tolist(), "markersize": 4.5}
        style["linestyle"] = ("-", "--", ":")[number // len(COLOURS) % 3]
        (lines[label],) = axes.plot(steps, mean, linewidth=1.5, **style)
        # On a log axis, a band that neared 0 would flood the plot, so it stops at a quarter.
        low = np.maximum(mean - half, mean - np.abs(mean) * 0.75) if is_log else mean - half
        axes.fill_between(steps, low, mean + half, color=style["color"], alpha=0.17, lw=0)
        lowest = min(lowest, mean.min())
    axes.set_xlim(0, steps[-1] * 1.01)
    if is_log:
        smallest = min(finals.values())
        if smallest >= 1 and lowest > -1:
            axes.set_ylim(smallest / 5, max(finals.values()) * 1.6)
            logarithmic(axes, "y")
        else:
            logarithmic(axes, "y", linear_below=1)
            axes.set_ylim(lowest * 1.5, max(finals.values()) * 1.6)
    else:
        axes.set_ylim(bottom=lowest * 1.1)
    order = sorted(finals, key=lambda label: -finals[label])
    add_legend(figure, [lines[label] for label in order], order)
    return figure


def final_regrets(curves: Mapping[str, Floats]) -> Figure:
    """Plot each run's final regret as a dot, with a bar at each agent's mean."""
    labels, known = sorted(curves, key=lambda label: curves[label][:, -1].mean()), list(curves)
    figure, axes = new_chart("Each run's final regret", "Regret", "", 1.3 + 0.38 * len(labels))
    finals = [curves[label][:, -1] for label in labels]
    for row, (label, final) in enumerate(zip(labels, finals, strict=True)):
        heights = row + (np.linspace(-0.22, 0.22, final.size) if final.size > 1 else np.zeros(1))
        axes.scatter(final, heights, s=16, alpha=0.65, linewidths=0, **look(known.index(label)))
        axes.vlines(final.mean(), row - 0.36, row + 0.36, color="#1d232a", linewidth=1.3)
    label_rows(axes, labels)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    everything = [regret for final in finals for regret in final]
    if _spans_decades(everything):
        logarithmic(axes, "x", None if min(everything) >= 1 else 1)
        low, high = min(everything), max(everything)
        axes.set_xlim(low / 1.5 if low >= 1 else min(low * 1.5, 0) - 0.3, high * 1.5)
        axes.xaxis.set_major_locator(_sparse(axes.xaxis))
    return figure


def _sparse(axis: Any) -> Any:
    low, high = axis.get_view_interval()
    ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    return FixedLocator(ticks[:: math.ceil(len(ticks) / 6) or 1])


def _spans_decades(regrets: Sequence[float]) -> bool:
    return bool(regrets) and max(regrets) > LOG_RATIO * max(min(regrets), 1)


def _short(label: str, length: int) -> str:
    text = one_line(label)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def _tick(value: float, position: int) -> str:
    return f"{value / 1e6:g}M" if abs(value) >= 1e6 else f"{round(value, 10):,g}"
