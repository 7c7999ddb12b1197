"""TS-Independent: the naive Gaussian sampler that Zhong, Cheung and Tan (2021) argue against."""

import math

from cascade_agents.compiling.random import ScalarGenerator
from cascade_agents.compiling.score_agent import score_agent


@score_agent(name="TS-Independent", unexamined_first=False)
def TSIndependent(
    clicks: float, examined: float, t: float, n_slots: float, rng: ScalarGenerator
) -> float:
    """Score each item by its own normal draw, with mean m and variance K·log(t + 1)/(N + 1).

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
    # Independent draws are rarely all optimistic at once, so the variance needs the factor K.
    variance = n_slots * math.log(t + 1) / (examined + 1)
    return rng.normal(clicks / max(examined, 1), math.sqrt(variance))
