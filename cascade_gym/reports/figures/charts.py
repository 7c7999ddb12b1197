"""Axes, legends and file output for all the figures.

The figures don't use pyplot's global state, and are sized to be legible on a phone.
"""

import io
import math
import os
import re
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from _cascade_core.messages import escape_controls
from cascade_gym.reports.latex import Verbatim, escaped

WIDTH = 5.4  # inches
FILE_DPI = 170
SIZE_SYMBOLS = {"n_items": "L", "n_slots": "K", "horizon": "T"}
SIZE_LABELS = {"n_items": "Items L", "n_slots": "Slots K", "horizon": "Rounds T"}

BLUE, RED = "#0072B2", "#D55E00"  # from Okabe and Ito's colour-blind-safe palette
_LEGEND_LINE_LENGTH = 3.2  # in font sizes: enough to show the dashes on both sides of the marker
# A parameter value with four or more decimals, as in "c=0.31622".
_LONG_NUMBER = re.compile(r"(?<==)-?\d+\.\d{4,}(e[-+]?\d+)?(?=,|$)")


def rc_or_default(key: Any, default: Any) -> Any:
    """Return the value of `rcParams[key]` if the user has changed it, and otherwise `default`."""
    return default if mpl.rcParams[key] == mpl.rcParamsDefault[key] else mpl.rcParams[key]


def round_parameters(labels: Iterable[str]) -> list[str]:
    """Round long numbers in labels to three digits, unless that would make two labels equal."""
    originals = list(labels)
    rounded = {
        label: _LONG_NUMBER.sub(lambda match: f"{float(match[0]):.3g}", label)
        for label in originals
    }
    counts = Counter(rounded.values())
    return [
        label if isinstance(label, Verbatim) or counts[rounded[label]] > 1 else rounded[label]
        for label in originals
    ]


class Chart(Figure):
    """A figure that displays in a notebook without pyplot, and saves PDFs with TrueType fonts."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        _save(self, *args, **kwargs)

    def _repr_png_(self) -> bytes:
        return png(self, dpi=110)


def _save(figure: Figure, *args: Any, **kwargs: Any) -> None:
    # Font type 42 is TrueType. Publishers reject Matplotlib's default, Type 3.
    with warnings.catch_warnings(), mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        # A user's label may contain characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        Figure.savefig(figure, *args, **kwargs)


def save_if_path(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        _save(figure, Path(path), dpi=rc_or_default("savefig.dpi", FILE_DPI))
    return figure


def png(figure: Figure, dpi: int = FILE_DPI) -> bytes:
    content = io.BytesIO()
    # Without Matplotlib's version, or a PDF's date, the same figure gives the same bytes.
    _save(figure, content, format="png", dpi=dpi, metadata={"Software": None})
    return content.getvalue()


def pdf(figure: Figure) -> bytes:
    content = io.BytesIO()
    _save(figure, content, format="pdf", metadata={"CreationDate": None})
    return content.getvalue()


def new_chart(
    title: str, x_label: str, y_label: str, height: float = 3.5, *, ax: Any = None, panels: int = 1
) -> tuple[Figure, Any]:
    """Create a figure with `panels` labelled axes, one above the other. Return it with the top one.

    If `ax` is given, label those axes and return them with their figure instead.
    """
    is_verbatim = isinstance(title, Verbatim)
    if ax is not None:
        ax.set_title(safe_text(title), parse_math=is_verbatim)
        _label_axes(ax, x_label, y_label)
        return ax.figure.figure, ax  # The second `.figure` leads from a subfigure to its root.
    size = rc_or_default("figure.figsize", (WIDTH, height))
    figure = Chart(figsize=size, dpi=rc_or_default("figure.dpi", 110), layout="constrained")
    if title:
        figure.suptitle(
            title if is_verbatim else textwrap.fill(safe_text(title), _width_in_characters(figure)),
            fontsize=rc_or_default("figure.titlesize", 1.1 * mpl.rcParams["font.size"]),
            parse_math=is_verbatim,
        )
    for panel in range(panels):
        axes = figure.add_subplot(panels, 1, panel + 1)
        _label_axes(axes, x_label if panel == panels - 1 else "", y_label)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=rc_or_default("grid.alpha", 0.25))
        axes.set_axisbelow(True)
    return figure, figure.axes[0]


def _label_axes(axes: Any, x_label: str, y_label: str) -> None:
    for axis, label in ((axes.xaxis, x_label), (axes.yaxis, y_label)):
        axis.set_label_text(safe_text(label), parse_math=False)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(_LinearTicks())


def use_log_scale(axes: Any, axis_name: str, linear_below: float | None = None) -> None:
    """Make the "x" or "y" axis logarithmic, with ordinary numbers as tick labels.

    With `linear_below`, the axis is linear up to that value, so it can also show zero.
    """
    axis = axes.xaxis if axis_name == "x" else axes.yaxis
    set_scale = axes.set_xscale if axis_name == "x" else axes.set_yscale
    if linear_below is None:
        set_scale("log")
        # A narrow range holds too few powers of ten, so it gets ticks between them.
        low, high = axis.get_view_interval()
        if high > 10 * low:
            ticks_per_decade = (1, 2, 5) if high < 200 * low else (1,)
            axis.set_major_locator(LogLocator(subs=ticks_per_decade))
        else:
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        set_scale("symlog", linthresh=linear_below, linscale=0.4)
    axis.set_major_formatter(FuncFormatter(_format_tick))
    axis.set_minor_formatter(NullFormatter())
    axis.set_label_text(f"{axis.get_label_text()} (log scale)")


def add_legend(axes: Any, lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Add a legend below the plot, or inside the axes if the user supplied them."""
    figure = axes.figure
    # Matplotlib drops a label that starts with "_", so the real labels are set afterwards.
    placeholders = ["x"] * len(lines)
    length = rc_or_default("legend.handlelength", _LEGEND_LINE_LENGTH)
    if isinstance(figure, Chart):  # `new_chart` made the figure.
        width = _width_in_characters(figure)
        texts = [_truncate(label, width) for label in round_parameters(labels)]
        longest = max(map(len, texts), default=0)
        # The piece of line that is drawn before each label takes about six more characters.
        columns = 2 if longest + 6 <= width // 2 else 1
        rows = math.ceil(len(texts) / columns)
        user_size = rc_or_default("figure.figsize", None)
        if user_size is None:
            # Make room for the legend. A row takes 0.022 inches per point of font size.
            figure.set_figheight(figure.get_figheight() + 0.022 * mpl.rcParams["font.size"] * rows)
        placement: dict[str, Any] = {
            "loc": "outside lower center",
            "ncols": columns,
            "frameon": False,
        }
        legend = figure.legend(lines, placeholders, handlelength=length, **placement)
    else:
        texts = round_parameters(labels)
        legend = axes.legend(lines, placeholders, handlelength=length)
    for line, entry, text in zip(lines, legend.get_texts(), texts, strict=True):
        line.set_label(text)
        entry.set(text=safe_text(text), parse_math=isinstance(text, Verbatim))


def label_rows(axes: Any, labels: Sequence[str]) -> None:
    """Label the y positions 0, 1, ... of a chart with one row per agent, from the top down."""
    texts = [safe_text(_truncate(label, max_length=28)) for label in round_parameters(labels)]
    axes.set_yticks(range(len(labels)), texts)
    for tick, label in zip(axes.get_yticklabels(), labels, strict=True):
        tick.set_parse_math(isinstance(label, Verbatim))
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)


def safe_text(text: str) -> str:
    """Escape text for a figure, so that it is drawn literally."""
    if isinstance(text, Verbatim):
        return text
    return escaped(text) if mpl.rcParams["text.usetex"] else escape_controls(text)


def with_suffix(label: str, suffix: str) -> str:
    """Append plain text to a label, which stays `Verbatim` if it is."""
    if not isinstance(label, Verbatim):
        return label + suffix
    literal = escaped(suffix) if mpl.rcParams["text.usetex"] else suffix.replace("$", r"\$")
    return Verbatim(label + escape_controls(literal))


def _width_in_characters(figure: Figure) -> int:
    # 104 is about 72 / 0.7: an inch is 72 points, and a character is 0.7 of the font size wide.
    return max(20, int(104 * figure.get_figwidth() / mpl.rcParams["font.size"]))


def _truncate(label: str, max_length: int) -> str:
    """Shorten a long label by replacing its middle with an ellipsis."""
    if isinstance(label, Verbatim):
        return label
    text = escape_controls(label)
    if len(text) <= max_length:
        return text
    n_head = max_length // 2
    n_tail = n_head - 1
    return f"{text[:n_head]}…{text[-n_tail:]}"


def _format_tick(value: float, position: int) -> str:
    return f"{value / 1e6:g}M" if abs(value) >= 1e6 else f"{value:,g}"


class _LinearTicks(Formatter):
    """Labels the ticks of a linear axis, where floating-point error may put 0 at 1e-17."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        largest = max(map(abs, self.axis.get_view_interval())) if self.axis else 0
        return _format_tick(0 if abs(x) < 1e-10 * largest else x, 0)
