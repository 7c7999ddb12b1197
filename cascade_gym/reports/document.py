"""The building blocks of a report, and their conversion to HTML, LaTeX and CSV.

Callers pass unescaped text. It is escaped on conversion, as each format requires.
"""

import base64
import functools
import math
import re
from dataclasses import dataclass, field
from typing import Any

import jinja2

from _cascade_core.messages import escape_controls
from cascade_gym.reports.latex import rounded, tabular

MISSING = "-"  # shown in a table cell that has no value


def number(value: float) -> str:
    """Format a regret with up to two decimals, as in "1.23", "12.3", "123" and "12,345"."""
    if math.isnan(value):
        return MISSING
    # 99.95 and 9.995 are the smallest values that would round up to 100.0 and 10.00.
    if abs(value) >= 99.95 or value == 0:
        decimals = 0
    elif abs(value) >= 9.995:
        decimals = 1
    else:
        decimals = 2
    return f"{value:,.{decimals}f}"


def interval(low: float, high: float) -> str:
    return MISSING if math.isnan(low) else f"{number(low)} to {number(high)}"


def plus_minus(mean: float, half_width: float) -> str:
    """Format a mean ± the half-width of its 95% interval."""
    return number(mean) if math.isnan(half_width) else f"{number(mean)} ± {number(half_width)}"


def estimate(mean: float, half_width: float) -> str:
    """Format like `plus_minus`, for a value of any size: the interval decides the decimals."""
    if math.isnan(mean):
        return MISSING
    return rounded(mean, half_width).replace("\N{MINUS SIGN}", "-")  # Some terminals lack it.


def with_deviation(mean: float, std: float) -> str:
    """Format a mean and its standard deviation as "12.3 (sd 4.56)", since ± means an interval."""
    return number(mean) if math.isnan(std) else f"{number(mean)} (sd {number(std)})"


@dataclass
class Table:
    caption: str
    columns: list[str]
    rows: list[list[str]]

    def html(self) -> str:
        return _templates().get_template("table.html").render(part=self)

    def latex(self) -> bytes:
        return tabular(self.caption, self.columns, self.rows, booktabs=False).encode()


@dataclass
class Picture:
    caption: str
    png: bytes

    @property
    def address(self) -> str:
        """The image as a data URL, which lets a page embed it."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass
class Code:
    text: str


# A str becomes a paragraph. The pictures in a list are placed side by side if there is room.
Part = str | Table | Code | list[Picture]


@dataclass
class Section:
    heading: str
    parts: list[Part]


@dataclass
class Page:
    title: str
    lead: str  # the opening paragraph
    sections: list[Section] = field(default_factory=list)
    warning: str = ""

    def html(self) -> bytes:
        page = _templates().get_template("page.html").render(page=self)
        return page.encode(errors="replace")  # UTF-8 can't encode a lone surrogate in a label.


def csv_bytes(frame: Any) -> bytes:
    """Return a DataFrame as CSV, escaping any text that a spreadsheet would run as a formula."""
    safe = frame.copy()
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        replacements = {cell: _escape_formula(cell) for cell in safe[name].unique()}
        safe[name] = safe[name].map(replacements)
    header = [_escape_formula(name) for name in safe.columns]
    return bytes(safe.to_csv(index=False, header=header, lineterminator="\n").encode())


def _escape_formula(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = escape_controls(cell)
    looks_like_formula = re.match(r"\s*[=+\-@]", text)
    return "'" + text if looks_like_formula else text


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("cascade_gym.reports")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
