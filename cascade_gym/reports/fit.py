"""The table and the figure of `cascade-gym fit`, which fits click models to a click log.

A page is one list of results in the log, with its clicks.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from _cascade_core.arrays import Floats
from cascade_gym.reports.document import Table, csv_bytes
from cascade_gym.reports.figures import charts
from cascade_gym.reports.figures.styles import styles_of

MAX_SLOTS_SHOWN = 30


def perplexity_table(perplexities: Mapping[str, float]) -> Table:
    best_first = sorted(perplexities, key=lambda model: perplexities[model])
    rows = [[model, f"{perplexities[model]:.6f}"] for model in best_first]
    caption = "Perplexity on the held-out pages. 1 is perfect, and 2 is as good as a coin."
    return Table(caption, ["Model", "Perplexity"], rows)


def fit_files(
    perplexities: Mapping[str, float], observed: Floats, expected: Mapping[str, Floats]
) -> dict[str, bytes]:
    """Return the output files by name, given the log's and each model's click rate per slot."""
    figure, axes = charts.new_chart("Clicks on the held-out pages", "Slot", "Click rate")
    slots = np.arange(min(observed.size, MAX_SLOTS_SHOWN))
    bars = axes.bar(slots + 1, observed[slots], color="#C9CED3")
    handles = [bars[0]]
    for model, style in styles_of(expected).items():
        handles += axes.plot(
            slots + 1, expected[model][slots], markersize=4, linewidth=1.2, **style
        )
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
    axes.set_xlim(0.4, slots.size + 0.6)
    charts.add_legend(axes, handles, ["observed", *expected])
    table = pd.DataFrame(perplexities.items(), columns=["model", "perplexity"])
    return {"fit.csv": csv_bytes(table), "fit.png": charts.png(figure)}
