"""CascadingPS: posterior sampling (PS) for users whose state changes during a session.

The algorithm is original to cascade-gym, and has no regret proof.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cascade_agents import Feedback, compiled, dirichlet, plan


@compiled
class CascadingPS:
    """Before each session, sample a model from the posterior and follow its optimal plan.

    Each attraction probability is drawn from Beta(1 + clicks, 1 + misses), and each row of the
    transition table from Dirichlet(1/S + counts). A miss is an examination without a click. With
    one state, this is combinatorial Thompson sampling (the CTS agent).
    On an env with sessions, pass `state` and `step` to `act`, and `state` and `next_state` to
    `update`.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        n_states: The number of states, S.
        session_length: The number of lists in a session, H.
        rewards: The S × L table of rewards for a click. The default is all 1, and `make_agent`
            passes the env's table.
    """

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        seed: int | None = None,
        n_states: int = 1,
        session_length: int = 1,
        rewards: ArrayLike | None = None,
    ) -> None:
        self.n_slots, self.session_length, self.t = n_slots, session_length, 1
        self.rewards = np.ones((n_states, n_items)) if rewards is None else np.array(rewards, float)
        # The Beta posterior of each state and item: 1 + misses, and 1 + clicks.
        self.looks = np.ones((n_states, n_items, 2))
        # The Dirichlet posterior of the next state, for each state and outcome. An outcome is the
        # clicked item, or the extra last index for no click.
        self.moves = np.full((n_states, n_items + 1, n_states), 1 / n_states)
        # The plan: a list for each step and state. It is empty until the first `act`.
        self.lists = np.zeros((0, n_states, n_slots), dtype=np.int64)
        self.rng = np.random.default_rng(seed)

    @property
    def counts(self) -> NDArray[np.int64]:
        """Each item's examinations, summed over the states."""
        return np.asarray((self.looks - 1).sum(axis=(0, 2)), dtype=np.int64)

    @property
    def estimates(self) -> NDArray[np.float64]:
        """Each item's (clicks + 1)/(examinations + 2), over all states."""
        return np.asarray(((self.looks[:, :, 1] - 1).sum(axis=0) + 1) / (self.counts + 2))

    def act(self, state: int = 0, step: int = 0) -> NDArray[np.int64]:
        if step == 0 or not self.lists.size:
            # A Dirichlet distribution over two outcomes is a Beta distribution.
            attraction = dirichlet(self.rng, self.looks)[:, :, 1].copy()
            moves = dirichlet(self.rng, self.moves)  # the transition probabilities
            _, self.lists = plan(attraction, moves, self.rewards, self.session_length, self.n_slots)
        return np.asarray(self.lists[step, state])

    def update(
        self,
        ranking: NDArray[np.int64],
        observation: NDArray[np.int64],
        state: int = 0,
        next_state: int = 0,
    ) -> None:
        outcome = -1  # no click
        for slot, item in enumerate(ranking):
            if observation[slot] != Feedback.UNSEEN:
                self.looks[state, item, observation[slot]] += 1
            if observation[slot] == Feedback.CLICK:
                outcome = item
        self.moves[state, outcome, next_state] += 1
        self.t += 1
