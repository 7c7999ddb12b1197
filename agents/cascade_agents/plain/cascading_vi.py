"""CascadingVI: optimistic value iteration (VI) for users whose state changes during a session.

The algorithm is from Du, Srikant and Chen (2024).
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cascade_agents import Feedback, best_list, compiled


@compiled
class CascadingVI:
    """Before each session, plan with Bernstein bonuses on attraction and on the next state's value.

    In round t, let ℓ = log(t·S·L/δ). With n observations, an attraction probability q has the bonus
    2·√(q(1 − q)·ℓ/n) + 5ℓ/n. The next state's value gets the bonus
    2·√(Var(V⁺)·ℓ/n) + 2·√(E(V⁺ − V⁻)²·ℓ/n) + 5Hℓ/n, where V⁺ is the optimistic value and V⁻ a
    pessimistic value of the same lists.
    On an env with sessions, pass `state` and `step` to `act`, and `state` and `next_state` to
    `update`.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        n_states: The number of states, S.
        session_length: The number of lists in a session, H.
        scale: Multiplies both bonuses. The regret bound needs 1, but far smaller values do better.
        delta: δ, the probability that a bonus is too small.
        rewards: The S × L table of rewards for a click. The default is all 1, and `make_agent`
            passes the env's table.

    Raises:
        ValueError: If `delta` is not between 0 and 1.
    """

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        seed: int | None = None,
        n_states: int = 1,
        session_length: int = 1,
        scale: float = 1.0,
        delta: float = 0.05,
        rewards: ArrayLike | None = None,
    ) -> None:
        if not 0 < delta < 1:
            raise ValueError(f"delta={delta} must be above 0 and below 1.")
        self.n_slots, self.scale, self.delta, self.t = n_slots, scale, delta, 1
        # An outcome is the clicked item, or the extra last index for no click.
        self.rewards = np.zeros((n_states, n_items + 1))
        self.rewards[:, :-1] = 1.0 if rewards is None else rewards
        # The value of any state lies between `lowest` and `highest`.
        self.lowest = session_length * self.rewards.min()
        self.highest = session_length * self.rewards.max()
        self.examined, self.clicks = np.zeros((2, n_states, n_items))
        # Transition counts, by state, outcome and next state.
        self.moves = np.zeros((n_states, n_items + 1, n_states))
        # The plan: a list for each step and state.
        self.lists = np.tile(np.arange(n_slots, dtype=np.int64), (session_length, n_states, 1))
        # A fixed random order of the items that breaks ties, followed by the no-click outcome.
        self.tie_order = np.append(np.random.default_rng(seed).permutation(n_items), n_items)

    @property
    def counts(self) -> NDArray[np.int64]:
        return np.asarray(self.examined.sum(axis=0), dtype=np.int64)

    @property
    def estimates(self) -> NDArray[np.float64]:
        return np.asarray(self.clicks.sum(axis=0) / np.maximum(self.counts, 1))

    def act(self, state: int = 0, step: int = 0) -> NDArray[np.int64]:
        if step == 0:
            self.plan()
        return np.copy(self.lists[step, state])

    def plan(self) -> None:
        """Choose the list for every step and state, by backward induction from the last step."""
        log_term = math.log(self.t * self.examined.size / self.delta)  # ℓ
        n = np.maximum(self.examined, 1e-100)  # An item never examined gets the largest bonus.
        q = self.clicks / n  # the estimated attraction probabilities, by state and item
        bonus = self.scale * (2 * np.sqrt(q * (1 - q) * log_term / n) + 5 * log_term / n)
        q_high, q_low = np.minimum(q + bonus, 1), np.maximum(q - bonus, 0)
        # `upper` and `lower` are V⁺ and V⁻ of each state. Both are 0 after the last step.
        upper, lower, ties = np.zeros(len(q)), np.zeros(len(q)), self.tie_order
        for step in range(len(self.lists) - 1, -1, -1):
            high, low = self.worths(upper, lower, log_term)  # optimistic and pessimistic Q-values
            for state in range(len(q)):
                # Find the best list under the optimistic model, with the items in tie order. Only
                # the Q-values have a last entry for no click, so `q_high` takes `ties[:-1]`.
                chosen, value = best_list(q_high[state][ties[:-1]], high[state][ties], self.n_slots)
                self.lists[step, state] = ties[chosen]
                # Evaluate the same list pessimistically, from no click up to the top slot.
                v_low = low[state, -1]
                for i in self.lists[step, state][::-1]:
                    v_low = q_low[state, i] * low[state, i] + (1 - q_high[state, i]) * v_low
                upper[state], lower[state] = min(value, self.highest), max(v_low, self.lowest)

    def worths(
        self, upper: NDArray[np.float64], lower: NDArray[np.float64], log: float
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return optimistic and pessimistic Q-values, for each state and outcome.

        A Q-value is the outcome's reward plus the expected value of the next state. `upper` and
        `lower` are V⁺ and V⁻ at the next step, and `log` is ℓ.
        """
        high, low, span = self.rewards.copy(), self.rewards.copy(), self.highest - self.lowest
        for state in range(high.shape[0]):
            for outcome in range(high.shape[1]):
                # Sum V⁺, V⁻, (V⁺)² and (V⁺ − V⁻)² over the n observed transitions.
                n = sum_up = sum_low = sum_sq = gaps = 0.0
                for next_state in range(len(upper)):
                    count = self.moves[state, outcome, next_state]
                    n += count
                    sum_up += count * upper[next_state]
                    sum_low += count * lower[next_state]
                    sum_sq += count * upper[next_state] ** 2
                    gaps += count * (upper[next_state] - lower[next_state]) ** 2
                n = max(n, 1e-100)
                # This is √Var(V⁺) + √E(V⁺ − V⁻)².
                spread = math.sqrt(max(sum_sq / n - (sum_up / n) ** 2, 0.0)) + math.sqrt(gaps / n)
                bonus = self.scale * (2 * spread * math.sqrt(log / n) + 5 * span * log / n)
                high[state, outcome] += sum_up / n + min(bonus, span)
                low[state, outcome] += sum_low / n - min(bonus, span)
        return high, low

    def update(
        self,
        ranking: NDArray[np.int64],
        observation: NDArray[np.int64],
        state: int = 0,
        next_state: int = 0,
    ) -> None:
        outcome = -1  # no click
        for slot, item in enumerate(ranking):
            self.examined[state, item] += observation[slot] != Feedback.UNSEEN
            if observation[slot] == Feedback.CLICK:
                self.clicks[state, item] += 1
                outcome = item
        self.moves[state, outcome, next_state] += 1
        self.t += 1
