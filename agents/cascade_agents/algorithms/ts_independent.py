"""TS-Independent: the naive Gaussian sampler that Zhong, Cheung and Tan (2021) argue against."""

import math

from cascade_agents.formulas.agent import score_agent
from cascade_agents.formulas.dice import Dice


@score_agent(name="TS-Independent", unexamined_first=False)
def TSIndependent(clicks: float, examined: float, t: float, n_slots: float, rng: Dice) -> float:
    """Score each item by its own draw from N(m, K·log(t + 1)/(N + 1))."""
    # Independent draws are rarely all optimistic at once, so the variance needs the factor K.
    variance = n_slots * math.log(t + 1) / (examined + 1)
    return rng.normal(clicks / max(examined, 1), math.sqrt(variance))
