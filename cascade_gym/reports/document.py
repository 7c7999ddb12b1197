"""The parts of a report. Each format escapes text in its own way, here and nowhere else."""

import base64
import functools
import math
import re
from dataclasses import dataclass, field
from typing import Any

import jinja2

from _cascade_core.messages import one_line
from cascade_gym.reports.latex import tabular

GAP = "-"


def number(value: float) -> str:
    """Show a regret with about three digits, and all of its whole part."""
    if math.isnan(value):
        return GAP
    return (
        f"{value:,.{0 if abs(value) >= 99.95 or value == 0 else 1 if abs(value) >= 9.995 else 2}f}"
    )


def interval(low: float, high: float) -> str:
    return GAP if math.isnan(low) else f"{number(low)} to {number(high)}"


def plus_minus(mean: float, half_width: float) -> str:
    """In every table, ± is half a 95% interval."""
    return number(mean) if math.isnan(half_width) else f"{number(mean)} ± {number(half_width)}"


def with_deviation(mean: float, std: float) -> str:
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
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass
class Code:
    text: str


# Text is a paragraph, and a list of pictures stands side by side where there is room.
Part = str | Table | Code | list[Picture]


@dataclass
class Section:
    heading: str
    parts: list[Part]


@dataclass
class Page:
    title: str
    lead: str
    sections: list[Section] = field(default_factory=list)
    warning: str = ""

    def html(self) -> bytes:
        page = _templates().get_template("page.html").render(page=self)
        return page.encode(errors="replace")


def csv_bytes(frame: Any) -> bytes:
    """Write a DataFrame so that no text, in a cell or the header, starts a spreadsheet formula."""
    safe = frame.copy()
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map({cell: _inert(cell) for cell in safe[name].unique()})
    header = [_inert(name) for name in safe.columns]
    return bytes(safe.to_csv(index=False, header=header, lineterminator="\n").encode())


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = one_line(cell)
    return "'" + text if re.match(r"\s*[=+\-@]", text) else text


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("cascade_gym.reports")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
