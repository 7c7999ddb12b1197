"""CascadeUCB-V: a UCB whose bonus knows that rare clicks have a small variance."""

import math

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.machinery.top_k import top_k
from cascade_agents.shared.base import Rule
from cascade_agents.shared.counts import count_clicks
from cascade_agents.shared.scoring import ScoringAgent, ScoringState


@kernel
def choose(state: ScoringState, t: int, stream: Words, ranking: Ints) -> None:
    log_t = math.log(t)
    for item in range(state.counts.mean.size):
        mean, examined = state.counts.mean[item], state.counts.examined[item]
        rate = log_t / examined
        score = mean + math.sqrt(4 * mean * (1 - mean) * rate) + 6 * rate
        state.scores.of_item[item] = score if examined > 0 else math.inf
    top_k(state.scores, ranking)


class CascadeUCBV(ScoringAgent):
    """Score each item by m + √(4·m(1 − m)·log t / N) + 6·log t / N, with unexamined items first."""

    name = "CascadeUCB-V"
    _rule = Rule(choose, count_clicks)
