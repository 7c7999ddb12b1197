"""What an agent believes, against the truth."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELLED = 24


def plot_beliefs(agent: Any, env: Any) -> "Figure":
    """Plot each item's estimate beside its true weight, best item first.

    A bar is the 95% Wilson interval that the item's own examinations would give, so a long one
    marks an item that the agent has hardly looked at.

    Args:
        agent: Any agent with `estimates` and `counts`.
        env: The env that it plays.

    Returns:
        The Matplotlib figure. Save it with `savefig`.

    Raises:
        ValueError: If the agent lacks `estimates` or `counts` for each of the env's items.
    """
    from cascade_gym.reports.figures import charts

    weights = env.unwrapped.weights
    if any(np.shape(getattr(agent, name, ())) != weights.shape for name in ("estimates", "counts")):
        raise ValueError(
            f"plot_beliefs needs the agent's estimates and counts, for {weights.size} items."
        )
    order = np.argsort(-weights, kind="stable")
    estimates, counts = np.asarray(agent.estimates)[order], np.asarray(agent.counts)[order]
    rate, z = estimates.clip(0, 1), 1.96
    centre = (counts * rate + z**2 / 2) / (counts + z**2)
    half = z * np.sqrt(counts * rate * (1 - rate) + z**2 / 4) / (counts + z**2)

    few, places = weights.size <= _MOST_LABELLED, np.arange(weights.size) + 1
    name = getattr(agent, "name", type(agent).__name__)
    figure, axes = charts.new_chart(
        f"What {name} believes", "Item" if few else "Rank of the true weight", "Weight"
    )
    axes.vlines(
        places,
        centre - half,
        centre + half,
        color=charts.BLUE,
        alpha=0.35,
        linewidth=3 if few else 0.6,
    )
    lines = axes.plot(places, estimates, "o", color=charts.BLUE, markersize=5 if few else 2)
    lines += axes.plot(
        places, weights[order], "_", color=charts.RED, markersize=13 if few else 4, mew=2
    )
    axes.set_ylim(
        min(estimates.min(), 0) - 0.01,
        min(max(2.2 * weights.max(), 1.1 * estimates.max(), 0.05), 1.05),
    )
    if few:
        axes.set_xticks(places, [str(item) for item in order])
    charts.add_legend(axes, lines, ["estimate, 95% interval", "true weight"])
    return figure
