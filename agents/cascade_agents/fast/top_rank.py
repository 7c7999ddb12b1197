"""TopRank (Lattimore, Kveton, Li and Szepesvári, 2018)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import Agent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.blocks import Blocks, one_block, regroup
from cascade_agents.fast.numerics.top_k import draw_distinct


class State(NamedTuple):
    counts: ClickCounts
    delta: float  # the confidence level δ
    wins: NDArray[np.uint32]  # [i, j] counts rounds with a click on i but not on j, in one block
    clicked: NDArray[np.bool_]  # scratch space that marks this round's clicked items
    blocks: Blocks


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    """Show the blocks in order, each shuffled."""
    members, starts = state.blocks.members, state.blocks.starts
    block = 0
    while starts[block] < ranking.size:
        start, end = starts[block], starts[block + 1]
        draw_distinct(members[start:end], stream, ranking[start:end])
        block += 1


@kernel
def is_proven(lead: float, n: float, delta: float) -> bool:
    """Return whether a lead over n comparisons is significant. The bound is the paper's."""
    return lead >= math.sqrt(2 * n * math.log(3.43 * math.sqrt(n) / delta))


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    count_clicks(state, t, ranking, observation)
    blocks, clicked, wins = state.blocks, state.clicked, state.wins
    any_beaten = False
    fewest_wins = 2 * math.log(3.43 / state.delta)  # `is_proven` fails for any smaller lead.
    for slot in range(ranking.size):
        clicked[ranking[slot]] |= observation[slot] == CLICK
    for slot in range(ranking.size):
        if observation[slot] != CLICK:
            continue
        i = ranking[slot]
        block = blocks.of_item[i]
        for j in blocks.members[blocks.starts[block] : blocks.starts[block + 1]]:
            if not clicked[j]:
                wins[i, j] += 1
                won = float(wins[i, j])
                if won < fewest_wins:
                    continue
                lost = wins[j, i]
                if is_proven(won - lost, won + lost, state.delta):
                    blocks.beats[i, j] = blocks.unsettled[i] = True
                    any_beaten = True
    for item in ranking:
        clicked[item] = False
    if any_beaten:
        regroup(blocks)


class TopRank(Agent):
    """Keep the items in ordered blocks, and show the blocks in order, each one shuffled.

    For items i and j in the same block, n counts the rounds in which only one of them was clicked,
    and S is i's clicks minus j's in those rounds. Once S ≥ √(2n·log(3.43·√n/δ)), with
    δ = 1/horizon, i beats j permanently and j moves to a lower block. The algorithm does not assume
    a particular click model. It stores two L × L tables.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        horizon: The number of rounds to plan for. `make_agent` reads it from the env.

    Raises:
        ValueError: If an argument is outside its range, or L is above 15,811.
    """

    name = "TopRank"
    needs_immediate_feedback = True  # Its test assumes that the list came from the current blocks.
    _rule = Rule(choose, learn)

    def __init__(
        self, n_items: int, n_slots: int, *, seed: int | None = None, horizon: int = 100_000
    ) -> None:
        n_items, n_slots = checks.sizes(n_items, n_slots)
        checks.table_size("TopRank's n_items²", n_items**2)
        super().__init__(n_items, n_slots, seed=seed)
        self._state = State(
            counts=zero_counts(n_items),
            delta=1 / checks.horizon(horizon),
            wins=np.zeros((n_items, n_items), dtype=np.uint32),
            clicked=np.zeros(n_items, dtype=bool),
            blocks=one_block(n_items),
        )
