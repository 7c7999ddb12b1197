"""The base of the agents whose score is a plain formula in the counts."""

from typing import NamedTuple

from cascade_agents.machinery.top_k import Scores, blank_scores
from cascade_agents.shared.base import Agent
from cascade_agents.shared.counts import ClickCounts, no_counts


class ScoringState(NamedTuple):
    counts: ClickCounts
    scores: Scores


class ScoringAgent(Agent):
    """An agent with no parameter, that remembers only N(i) and m(i)."""

    def __init__(self, n_items: int, n_slots: int, *, seed: int | None = None) -> None:
        super().__init__(n_items, n_slots, seed=seed)
        scores = blank_scores(self.n_items, self.n_slots)
        self._state = ScoringState(no_counts(self.n_items), scores)
