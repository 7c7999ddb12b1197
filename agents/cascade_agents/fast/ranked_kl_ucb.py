"""RankedKL-UCB: ranked bandits (Radlinski et al., 2008), as Katariya et al. (2016) use them."""

import math
from typing import NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import Agent, Rule
from cascade_agents.fast.base.counts import ClickCounts, add, count_clicks, zero_counts
from cascade_agents.fast.base.lazy_index import MEMO_ROWS, IndexState, top_k_by_index
from cascade_agents.fast.cascade_kl_ucb import index
from cascade_agents.fast.numerics.top_k import Scores


class State(NamedTuple):
    counts: ClickCounts
    # Each slot has its own KL-UCB bandit, and these fields hold their `IndexState`s.
    learners: Floats  # K × 4 × L: examinations, clicks, click rates and ceilings
    valid_until: Ints
    memo: Floats
    scratch: Floats
    arms: Ints  # each bandit's last choice
    shown: Ints  # the last list, or −1 in each slot once its feedback has arrived
    skips_repeats: bool = False  # The default gives pickles of revision 1 their original behaviour.


@kernel
def slot_bandit(state: State, slot: int) -> IndexState:
    """Return the state of one slot's bandit, as views of the agent's arrays."""
    rows = state.learners[slot]
    counts = ClickCounts(rows[0], rows[1], rows[2])
    ceilings = Scores(rows[3], state.scratch)
    return IndexState(
        counts, state.scratch, ceilings, state.valid_until[slot : slot + 1], state.memo
    )


@kernel
def first_item(state: State, slot: int) -> int:
    """Return the item that is this slot's arm 0. It varies so that slots break ties differently."""
    return int(slot * state.counts.mean.size // state.arms.size)


@kernel
def is_among(item: int, items: Ints) -> bool:
    for other in items:  # noqa: SIM110
        if other == item:
            return True
    return False


@kernel
def arm_of(state: State, slot: int, item: int) -> int:
    return int((item - first_item(state, slot)) % state.counts.mean.size)


@kernel
def pick_best_arm(state: State, slot: int, t: int) -> None:
    top_k_by_index(index, slot_bandit(state, slot), t, state.arms[slot : slot + 1])


@kernel
def pick_best_unshown_arm(state: State, slot: int, t: int, above: Ints) -> None:
    """Pick the best arm that is not shown `above`, by setting those arms' ceilings to −∞."""
    if t > state.valid_until[slot]:
        pick_best_arm(state, slot, t)  # This renews the expired ceilings, so it must come first.
    ceilings = state.learners[slot, 3]
    for item in above:
        ceilings[arm_of(state, slot, item)] = -math.inf
    # The search starts from the last choice, which must itself be allowed.
    while ceilings[state.arms[slot]] == -math.inf:
        state.arms[slot] = (state.arms[slot] + 1) % ceilings.size
    pick_best_arm(state, slot, t)
    for item in above:
        ceilings[arm_of(state, slot, item)] = math.inf


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    n_items = state.counts.mean.size
    for slot in range(ranking.size):
        if state.skips_repeats:
            pick_best_unshown_arm(state, slot, t, ranking[:slot])
        else:
            pick_best_arm(state, slot, t)
        item = (first_item(state, slot) + state.arms[slot]) % n_items
        while is_among(item, ranking[:slot]):
            item = (item + 1) % n_items
        ranking[slot] = state.shown[slot] = item


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    count_clicks(state, t, ranking, observation)
    for slot in range(ranking.size):
        arm = arm_of(state, slot, ranking[slot])
        # If the bandit chose an item already shown above, that choice is charged with a miss.
        chosen = state.arms[slot] if ranking[slot] == state.shown[slot] else arm
        bandit = slot_bandit(state, slot)
        add(bandit.counts, chosen, 1, chosen == arm and observation[slot] == CLICK)
        bandit.ceilings.of_item[chosen] = math.inf
        state.shown[slot] = -1


class RankedKLUCB(Agent):
    """Run a separate KL-UCB bandit over all L items for each slot.

    A slot shows its bandit's best item among those not shown above. The bandit gets reward 1 for a
    click in its slot, and 0 otherwise, even if the slot was unseen.

    `repeats="penalize"` is the rule of Radlinski et al. (2008): a bandit may choose an item that
    is shown above. The slot then shows an unused item, and the bandit's choice gets reward 0.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        repeats: `"skip"` or `"penalize"`, as described above.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "RankedKL-UCB"
    revision = 2
    _rule = Rule(choose, learn)

    def __init__(
        self, n_items: int, n_slots: int, *, seed: int | None = None, repeats: str = "skip"
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed)
        checks.one_of("repeats", repeats, ("skip", "penalize"))
        checks.table_size("4 × n_items × n_slots", 4 * self.n_items * self.n_slots)
        self._state = State(
            zero_counts(self.n_items),
            np.zeros((self.n_slots, 4, self.n_items)),
            np.zeros(self.n_slots, dtype=np.int64),
            np.zeros((MEMO_ROWS, 4)),
            np.zeros(1),
            np.zeros(self.n_slots, dtype=np.int64),
            np.full(self.n_slots, -1, dtype=np.int64),
            repeats == "skip",
        )
