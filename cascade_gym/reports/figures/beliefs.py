"""Plot an agent's estimates of the attraction probabilities against their true values."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LABELLED_ITEMS = 24


def plot_beliefs(agent: Any, env: Any) -> "Figure":
    """Plot each item's estimate beside its true weight, best item first.

    An item's weight is its attraction probability. Each bar is a 95% Wilson score interval based
    on the number of times that the item was examined, so a long bar means few examinations.

    Args:
        agent: Any agent with `estimates` and `counts`.
        env: The env that the agent was run on.

    Returns:
        The Matplotlib figure. Save it with `savefig`.

    Raises:
        ValueError: If the agent lacks `estimates` or `counts` for each of the env's items.
    """
    from cascade_gym.reports.figures import charts

    weights = env.unwrapped.weights
    if any(np.shape(getattr(agent, name, ())) != weights.shape for name in ("estimates", "counts")):
        raise ValueError(
            "plot_beliefs needs an agent with the arrays `estimates` and `counts`, each with one "
            f"entry for each of the env's {weights.size} items."
        )
    order = np.argsort(-weights, kind="stable")
    estimates = np.asarray(agent.estimates)[order]
    counts = np.asarray(agent.counts)[order]

    # The Wilson score interval is centre ± half_width.
    z = 1.96  # the 97.5% quantile of the standard normal distribution
    rate = estimates.clip(0, 1)
    centre = (counts * rate + z**2 / 2) / (counts + z**2)
    half_width = z * np.sqrt(counts * rate * (1 - rate) + z**2 / 4) / (counts + z**2)

    few_items = weights.size <= _MAX_LABELLED_ITEMS
    ranks = np.arange(weights.size) + 1
    name = getattr(agent, "name", type(agent).__name__)
    figure, axes = charts.new_chart(
        f"What {name} believes", "Item" if few_items else "Rank of the true weight", "Weight"
    )
    axes.vlines(
        ranks,
        centre - half_width,
        centre + half_width,
        color=charts.BLUE,
        alpha=0.35,
        linewidth=3 if few_items else 0.6,
    )
    lines = axes.plot(ranks, estimates, "o", color=charts.BLUE, markersize=5 if few_items else 2)
    lines += axes.plot(
        ranks, weights[order], "_", color=charts.RED, markersize=13 if few_items else 4, mew=2
    )
    # Leave room above the weights and estimates, but not for whole intervals, which can be long.
    top = max(2.2 * weights.max(), 1.1 * estimates.max(), 0.05)
    axes.set_ylim(min(estimates.min(), 0) - 0.01, min(top, 1.05))
    if few_items:
        axes.set_xticks(ranks, [str(item) for item in order])
    charts.add_legend(axes, lines, ["estimate, 95% interval", "true weight"])
    return figure
