"""TS-Independent: the naive Gaussian sampler that Zhong, Cheung and Tan (2021) argue against."""

import math

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from _cascade_core.streams import normal
from cascade_agents.machinery.top_k import top_k
from cascade_agents.shared.base import Rule
from cascade_agents.shared.counts import count_clicks
from cascade_agents.shared.scoring import ScoringAgent, ScoringState


@kernel
def choose(state: ScoringState, t: int, stream: Words, ranking: Ints) -> None:
    # Independent draws are rarely all optimistic at once, so the variance needs the factor K.
    inflation = ranking.size * math.log(t + 1)
    for item in range(state.counts.mean.size):
        sigma = math.sqrt(inflation / (state.counts.examined[item] + 1))
        state.scores.of_item[item] = state.counts.mean[item] + normal(stream) * sigma
    top_k(state.scores, ranking)


class TSIndependent(ScoringAgent):
    """Score each item by its own draw from N(m, K·log(t + 1)/(N + 1))."""

    name = "TS-Independent"
    _rule = Rule(choose, count_clicks)
