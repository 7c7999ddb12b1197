"""CascadeUCB-V: an upper confidence bound (UCB) whose bonus shrinks with the item's variance."""

import math

from cascade_agents.compiling.score_agent import score_agent


@score_agent(name="CascadeUCB-V")
def CascadeUCBV(clicks: float, examined: float, t: float) -> float:
    """Score each item by m + √(4·m(1 − m)·log t / N) + 6·log t / N, with unexamined items first.

    N counts the item's examinations, m is its click rate, and t is the round.
    `score_agent` makes a class of this formula, and the class takes the arguments below.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """
    mean, rate = clicks / examined, math.log(t) / examined
    return mean + math.sqrt(4 * mean * (1 - mean) * rate) + 6 * rate
