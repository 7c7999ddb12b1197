"""What all figures share. They use no pyplot state, and stay legible at a phone's width."""

import colorsys
import io
import math
import os
import re
import textwrap
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from _cascade_core.messages import one_line
from cascade_gym.reports.latex import escaped

# How an agent looks in a figure or a paper's table: its colour, its marker and its name.


# The paper's agents have Okabe and Ito's colour-blind-safe palette.
BLUE, RED = "#0072B2", "#D55E00"
_COLOURS = {
    "TS-Cascade": BLUE,
    "CTS": RED,
    "CascadeUCB1": "#009E73",
    "CascadeKL-UCB": "#CC79A7",
    "CascadeKL-MOSS": "#E69F00",
    "CascadeKL-MOSS:order=auto": "#5F4B00",
    "Epsilon-CTS": "#56B4E9",
    "LinTS-Cascade": "#332288",
    "CascadeLinUCB": "#999933",
    "CascadeLinTS": "#882255",
    "RankedLinTS": "#44AA99",
    "CascadingPS": "#004488",
    "CascadingVI": "#228833",
    "Greedy": "#8C564B",
    "EpsilonGreedy": "#AA4499",
    "TS-Independent": "#117733",
    "Random": "#777777",
    "PPO": "#7B3FE4",
    "PPO-PL": "#E7298A",
    "A2C": "#B8860B",
    "TRPO": "#17BECF",
    "DQN": "#6B3E26",
    "MaskablePPO": "#66A61E",
    # The click models, in the picture of their fits.
    "cascade": RED,
    "dcm": BLUE,
    "dbn": "#009E73",
    "pbm": "#CC79A7",
}
_MARKERS, _DASHES = "os^DvPX*<>h", ("-", "--", ":")
_REMARK = re.compile(r" \((ours|\w+=[\d.]+)\)$")
_LONG_NUMBER = re.compile(r"(?<==)-?\d+\.\d{4,}(e[-+]?\d+)?(?=,|$)")


def preferred(key: Any, ours: Any) -> Any:
    """Return the user's rcParam if they have changed it, and otherwise our own choice."""
    return ours if mpl.rcParams[key] == mpl.rcParamsDefault[key] else mpl.rcParams[key]


def styles_of(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Give each label a style. Its colour follows from its name, unless rcParams has a cycle."""
    cycle = preferred("axes.prop_cycle", None)
    theirs = cycle.by_key().get("color") if cycle else None
    return {
        label: {
            "color": theirs[at % len(theirs)] if theirs else _colour(label),
            "marker": _MARKERS[at % len(_MARKERS)],
            "linestyle": _DASHES[at // len(_MARKERS) % len(_DASHES)],
        }
        for at, label in enumerate(labels)
    }


def _colour(label: str) -> Any:
    name = _REMARK.sub("", label)
    if name in _COLOURS:
        return _COLOURS[name]
    # Names that differ in their last digit, such as "d = 1" and "d = 2", get hues far apart.
    stem, last = zlib.crc32(name[:-1].encode(errors="replace")), ord(name[-1:] or " ")
    hue = (stem / 2**32 + last * 0.618) % 1
    return colorsys.hls_to_rgb(hue, 0.3 + 0.07 * ((stem + last) % 3), 0.7)


def short_numbers(labels: Iterable[str]) -> list[str]:
    """Round the parameters in labels to three digits, unless two would then be the same."""
    given = list(labels)
    short = [_LONG_NUMBER.sub(lambda found: f"{float(found[0]):.3g}", label) for label in given]
    counts = Counter(new for new, _ in set(zip(short, given, strict=True)))
    return [new if counts[new] == 1 else old for new, old in zip(short, given, strict=True)]


# What all figures share. They use no pyplot state, and stay legible at a phone's width.


WIDTH, FILE_DPI = 5.4, 170


class Chart(Figure):
    """A figure that a notebook shows without pyplot, and whose PDF a publisher accepts."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        _save(self, *args, **kwargs)

    def _repr_png_(self) -> bytes:
        return png(self, dpi=110)


def _save(figure: Figure, *args: Any, **kwargs: Any) -> None:
    with warnings.catch_warnings(), mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A label in a script the font lacks.
        Figure.savefig(figure, *args, **kwargs)


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        _save(figure, Path(path), dpi=preferred("savefig.dpi", FILE_DPI))
    return figure


def png(figure: Figure, dpi: int = FILE_DPI) -> bytes:
    content = io.BytesIO()
    _save(figure, content, format="png", dpi=dpi, metadata={"Software": None})
    return content.getvalue()


def pdf(figure: Figure) -> bytes:
    content = io.BytesIO()
    _save(figure, content, format="pdf", metadata={"CreationDate": None})
    return content.getvalue()


def new_chart(
    title: str, x_label: str, y_label: str, height: float = 3.5, *, ax: Any = None, panels: int = 1
) -> tuple[Figure, Any]:
    """Return a figure and its first axes, or label the user's own `ax`."""
    if ax is not None:
        ax.set_title(plain(title), parse_math=False)
        return ax.figure.figure, _labelled(ax, x_label, y_label)
    size = preferred("figure.figsize", (WIDTH, height))
    figure = Chart(figsize=size, dpi=preferred("figure.dpi", 110), layout="constrained")
    figure.suptitle(
        textwrap.fill(plain(title), _letters_across(figure)),
        fontsize=preferred("figure.titlesize", 1.1 * mpl.rcParams["font.size"]),
        parse_math=False,
    )
    for number in range(panels):
        axes = figure.add_subplot(panels, 1, number + 1)
        _labelled(axes, x_label if number == panels - 1 else "", y_label)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=preferred("grid.alpha", 0.25))
        axes.set_axisbelow(True)
    return figure, figure.axes[0]


def _labelled(axes: Any, x_label: str, y_label: str) -> Any:
    for axis, label in ((axes.xaxis, x_label), (axes.yaxis, y_label)):
        axis.set_label_text(plain(label), parse_math=False)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(_tick))
    return axes


def logarithmic(axes: Any, name: str, linear_below: float | None = None) -> None:
    """Make the "x" or "y" axis logarithmic, with several plain numbers on it."""
    axis = getattr(axes, f"{name}axis")
    if linear_below is None:
        getattr(axes, f"set_{name}scale")("log")
        low, high = axis.get_view_interval()
        wide = LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,))
        axis.set_major_locator(
            wide if high > 10 * low else MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
        )
    else:
        getattr(axes, f"set_{name}scale")("symlog", linthresh=linear_below, linscale=0.4)
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_formatter(NullFormatter())
    axis.set_label_text(f"{axis.get_label_text()} (log scale)")


def add_legend(axes: Any, lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Put the legend under the plot, where it covers nothing. The user's own axes get it inside."""
    figure, blanks = axes.figure, ["x"] * len(lines)
    if isinstance(figure, Chart):
        room = _letters_across(figure)
        texts = [_short(label, room) for label in short_numbers(labels)]
        columns = 2 if max(map(len, texts), default=0) <= room // 2 - 4 else 1
        rows = math.ceil(len(texts) / columns)
        if preferred("figure.figsize", None) is None:
            figure.set_figheight(figure.get_figheight() + 0.022 * mpl.rcParams["font.size"] * rows)
        legend = figure.legend(
            lines, blanks, loc="outside lower center", ncols=columns, frameon=False
        )
    else:
        texts, legend = short_numbers(labels), axes.legend(lines, blanks)
    # Set afterwards, because matplotlib drops a label that starts with "_".
    for line, shown, text in zip(lines, legend.get_texts(), texts, strict=True):
        line.set_label(text)
        shown.set(text=plain(text), parse_math=False)


def label_rows(axes: Any, labels: Sequence[str]) -> None:
    """Name the heights 0, 1, … from the top down."""
    texts = [plain(_short(label, 28)) for label in short_numbers(labels)]
    axes.set_yticks(range(len(labels)), texts, parse_math=False)
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)


def plain(text: str) -> str:
    return escaped(text) if mpl.rcParams["text.usetex"] else one_line(text)


def _letters_across(figure: Figure) -> int:
    return max(20, int(104 * figure.get_figwidth() / mpl.rcParams["font.size"]))


def _short(label: str, length: int) -> str:
    text = one_line(label)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def _tick(value: float, position: int) -> str:
    return f"{value / 1e6:g}M" if abs(value) >= 1e6 else f"{round(value, 10):,g}"
