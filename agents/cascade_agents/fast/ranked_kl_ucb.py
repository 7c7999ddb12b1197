"""RankedKL-UCB: ranked bandits (Radlinski et al., 2008), as Katariya et al. (2016) use them.

Each of the K slots has its own KL-UCB bandit, with an arm for each of the L items. An arm's ceiling
is a stored upper bound on its score, which lets the search skip it. An infinite ceiling makes the
search compute the score.
"""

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
    # `slot_bandit` assembles a bandit's `IndexState` from the next four fields.
    learners: Floats  # K × 4 × L: examinations, clicks, click rates and ceilings
    valid_until: Ints  # for each bandit, the last round in which its ceilings hold
    memo: Floats  # a cache of scores, which all the bandits share
    scratch: Floats  # holds the best arm's score during a search
    arms: Ints  # each bandit's last choice
    shown: Ints  # the last list, or −1 in each slot once its feedback has arrived
    skips_repeats: bool = False  # Old pickles lack this field, and the default matches them.


@kernel
def slot_bandit(state: State, slot: int) -> IndexState:
    """Return the state of one slot's bandit, as views of the agent's arrays."""
    rows = state.learners[slot]
    return IndexState(
        counts=ClickCounts(rows[0], rows[1], rows[2]),
        settings=state.scratch,  # KL-UCB reads no settings, so any array will do.
        ceilings=Scores(rows[3], state.scratch),
        valid_until=state.valid_until[slot : slot + 1],
        memo=state.memo,
    )


@kernel
def first_item(state: State, slot: int) -> int:
    """Return the item that is this slot's arm 0. It varies so that slots break ties differently."""
    n_items, n_slots = state.counts.mean.size, state.arms.size
    return int(slot * n_items // n_slots)


@kernel
def is_among(item: int, items: Ints) -> bool:
    for other in items:  # noqa: SIM110 (numba can't compile `any` over a generator)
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
    """Pick the best arm, excluding the items `above` by giving their arms a ceiling of −∞."""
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
        while is_among(item, ranking[:slot]):  # This happens only with repeats="penalize".
            item = (item + 1) % n_items
        ranking[slot] = state.shown[slot] = item


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    count_clicks(state, t, ranking, observation)
    for slot in range(ranking.size):
        shown_arm = arm_of(state, slot, ranking[slot])
        is_own_choice = ranking[slot] == state.shown[slot]  # The caller may have shown any list.
        chosen = state.arms[slot] if is_own_choice else shown_arm
        # An arm that `choose` had to replace, because it was shown above, gets reward 0.
        reward = chosen == shown_arm and observation[slot] == CLICK
        bandit = slot_bandit(state, slot)
        add(bandit.counts, chosen, 1, reward)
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
            counts=zero_counts(self.n_items),
            learners=np.zeros((self.n_slots, 4, self.n_items)),
            valid_until=np.zeros(self.n_slots, dtype=np.int64),
            memo=np.zeros((MEMO_ROWS, 4)),
            scratch=np.zeros(1),
            arms=np.zeros(self.n_slots, dtype=np.int64),
            shown=np.full(self.n_slots, -1, dtype=np.int64),
            skips_repeats=repeats == "skip",
        )

    @property
    def needs_immediate_feedback(self) -> bool:
        """Whether `update` needs each bandit's own choice, which is kept for only one round."""
        return not self._state.skips_repeats
