"""The colour, marker and dash pattern of each line in a figure.

The markers and the dashes tell the lines apart in greyscale. The first four colours are from Okabe
and Ito's palette. The others were chosen to be far from those and from each other, also under
simulated protanopia, deuteranopia and tritanopia.
"""

import itertools
import re
from collections.abc import Iterable
from typing import Any

from cascade_gym.reports.figures.charts import BLUE, RED, rc_or_default

# The paper's agents have these colours in every figure.
_FIXED_COLOURS = {
    "TS-Cascade": BLUE,
    "CTS": RED,
    "CascadeUCB1": "#009E73",
    "CascadeKL-UCB": "#CC79A7",
    "LinTS-Cascade": "#3300CC",
    "CascadeLinUCB": "#BB77FF",
    "CascadeLinTS": "#550011",
    "RankedLinTS": "#AABBAA",
}
_SPARE_COLOURS = ("#003344", "#CCBB00", "#99BBFF", "#664400", "#665566")
_MARKERS = "os^DvPX*<>h"
# A tuple is an offset, and then the lengths of the dashes and gaps. The numbers of markers and
# of patterns have no common factor, so a pair of them repeats only after 66 lines.
DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (7, 3)))
# An agent's parameters, as in "CTS:order=auto" or "CascadeLinTS (sigma=1)".
_PARAMETERS = re.compile(r":.*| \(\w+=[\d.]+\)$")


def styles_of(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return the style of each of a figure's lines. A colour cycle in `rcParams` is respected."""
    labels = list(labels)
    cycle = rc_or_default("axes.prop_cycle", None)
    user_colours = cycle.by_key().get("color") if cycle else None
    colours = itertools.cycle(user_colours or _colours(labels))
    styles = zip(labels, colours, itertools.cycle(_MARKERS), itertools.cycle(DASHES))
    return {
        label: {"color": colour, "marker": marker, "linestyle": dashes}
        for label, colour, marker, dashes in styles
    }


def _colours(labels: list[str]) -> list[str]:
    """Give the paper's agents their own colours, and the other labels those that are left."""
    colours = {label: _FIXED_COLOURS[label] for label in labels if label in _FIXED_COLOURS}
    for label in labels:
        # One of the paper's agents with other parameters gets its colour too, if that is free.
        fixed = _FIXED_COLOURS.get(_PARAMETERS.sub("", label))
        if fixed and fixed not in colours.values():
            colours[label] = fixed
    palette = [*_SPARE_COLOURS, *_FIXED_COLOURS.values()]
    unused = [colour for colour in palette if colour not in colours.values()]
    spare = itertools.chain(unused, itertools.cycle(palette))
    return [colours.get(label) or next(spare) for label in labels]
