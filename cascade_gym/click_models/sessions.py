"""A click model in which each click changes the user's state.

This is the cascading Markov decision process of Du, Srikant and Chen (2024). There are S states and
L items. A session is H lists, of K items each, shown to one user. V(h, s) is the optimal value of
state s after h lists, and Q(h, s, list) is the value of showing that list, then acting optimally.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import compile_for, inlined, kernel
from _cascade_core.planning import backward_induction
from _cascade_core.random_streams import uniform
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_gym.click_models.base import (
    Behaviour,
    ClickModel,
    OptionalKernels,
    hide_below_last_click,
)

# The outcome of a round is the clicked item, or this index if there is no click.
NO_CLICK_OUTCOME = -1


class Tables(NamedTuple):
    """The decision process and its optimal solution.

    The item axes have one extra, last entry. In `transitions` it stands for no click. In
    `attraction` and `rewards` it is 0, and serves for no click and for a slot wasted on a repeat.
    """

    attraction: Floats  # S × (L + 1)
    transitions: Floats  # S × (L + 1) × S
    rewards: Floats  # S × (L + 1)
    values: Floats  # V, (H + 1) × S
    lists: Ints  # the optimal lists, H × S × K
    start: int  # the first state of every session


class Session(NamedTuple):
    """The data that the numba functions below work on.

    This is `SessionModel.state`. The user's state s is only one part of it, `now[STATE]`.
    """

    tables: Tables
    now: Ints  # indexed by STATE, STEP and NEXT_STATE; `respond` sets NEXT_STATE
    visits: Ints  # the number of lists shown in each state


@inlined
def q_value(reward: float, transition: Floats, next_values: Floats) -> float:
    """Return an outcome's reward plus the expected value of the next state."""
    value = reward
    for next_state in range(next_values.size):
        value += transition[next_state] * next_values[next_state]
    return value


@kernel
def list_value(session: Session, shown: Ints) -> float:
    """Return Q(h, s, list). It serves as this model's `expected_reward`, so regret is V − Q."""
    tables = session.tables
    state, step = session.now[STATE], session.now[STEP]
    next_values = tables.values[step + 1]
    # Start from the value of no click, and add the slots from the bottom up.
    value = q_value(0.0, tables.transitions[state, NO_CLICK_OUTCOME], next_values)
    for slot in range(shown.size - 1, -1, -1):
        item = shown[slot]
        attraction = tables.attraction[state, item]
        if_clicked = q_value(
            tables.rewards[state, item], tables.transitions[state, item], next_values
        )
        value = attraction * if_clicked + (1 - attraction) * value
    # Cap Q at V, so that regret is never negative. If some clicks are harmful, a list with a repeat
    # (in effect a shorter list) can beat every list of K distinct items.
    return float(min(value, tables.values[step, state]))


@kernel
def respond(session: Session, shown: Ints, stream: Words, observation: Ints) -> float:
    """Simulate the user's click, draw their next state, and return the reward."""
    tables = session.tables
    state = session.now[STATE]
    outcome = NO_CLICK_OUTCOME
    for slot in range(shown.size):
        if uniform(stream) < tables.attraction[state, shown[slot]]:
            observation[slot] = CLICK
            outcome = shown[slot]
            hide_below_last_click(observation)
            break
    # Sample the next state by inverse transform. States with probability 0 are skipped, so that
    # none of them is chosen when rounding makes the probabilities sum to slightly under 1.
    draw = uniform(stream)
    transition = tables.transitions[state, outcome]
    for next_state in range(transition.size):
        if transition[next_state] > 0:
            session.now[NEXT_STATE] = next_state
            draw -= transition[next_state]
            if draw < 0:
                break
    session.visits[state] += 1
    return float(tables.rewards[state, outcome])


# `register_jitable` lets kernels call a function, and leaves it as plain Python for the single env.
@register_jitable  # type: ignore[untyped-decorator]
def mean_reward(session: Session, shown: Any) -> float:
    """Return the list's expected immediate reward in the current state."""
    tables, state = session.tables, session.now[STATE]
    mean = 0.0
    for item in shown[::-1]:
        attraction = tables.attraction[state, item]
        mean = attraction * tables.rewards[state, item] + (1 - attraction) * mean
    return float(mean)


@register_jitable  # type: ignore[untyped-decorator]
def next_list(session: Session) -> float:
    """Move to the next step, even if it is past the session's last list, and return V(h, s)."""
    now = session.now
    now[STATE] = now[NEXT_STATE]
    now[STEP] += 1
    return float(session.tables.values[now[STEP], now[STATE]])


@register_jitable  # type: ignore[untyped-decorator]
def next_user(session: Session) -> float:
    """Start a new session, and return V(h, s)."""
    now, start = session.now, session.tables.start
    now[STATE] = now[NEXT_STATE] = start
    now[STEP] = 0
    return float(session.tables.values[0, start])


def restart(session: Session) -> float:
    """Start an episode, and return V(h, s)."""
    session.visits[:] = 0
    return float(next_user(session))


@kernel
def advance(session: Session) -> float:
    """Move to the next step, or to a new user if the session has ended, and return V(h, s)."""
    value: float = next_list(session)
    if session.now[STEP] == len(session.tables.lists):
        value = next_user(session)
    return value


_OPTIONAL_KERNELS = OptionalKernels(kernel(next_list), kernel(mean_reward), kernel(restart))


class SessionModel(ClickModel):
    """The cascade model for a user who has a state.

    `weights` (the attraction probabilities) and `best_ranking` are those of the current step and
    state. `best_reward` is V(h, s).
    """

    behaviour = Behaviour(list_value, respond)
    state: Session

    def __init__(
        self,
        attraction: Floats,
        transitions: Floats,
        rewards: Floats,
        session_length: int,
        n_slots: int,
        start: int,
    ) -> None:
        values, lists = backward_induction(
            attraction, transitions, rewards, session_length, n_slots
        )
        one_more_column = ((0, 0), (0, 1))
        attraction = np.pad(attraction, one_more_column)
        rewards = np.pad(rewards, one_more_column)
        self.state = Session(
            tables=Tables(attraction, transitions, rewards, values, lists, start),
            now=np.zeros(3, np.int64),
            visits=np.zeros(len(attraction), np.int64),
        )
        # `ClickModel.__init__` isn't called, because it assigns `weights`, a property here.
        self.n_slots = n_slots
        self.stream = np.zeros(4, dtype=np.uint64)
        next_user(self.state)

    def begin(self, rng: np.random.Generator) -> None:
        super().begin(rng)
        restart(self.state)

    @property
    def mutable_state(self) -> tuple[Any, ...]:
        return *super().mutable_state, self.state.now, self.state.visits

    def optional_kernels(self) -> OptionalKernels:
        return _OPTIONAL_KERNELS

    def compiled_sampler(self) -> Any:
        """Return `advance`, compiled for the experiment loop to call between rounds."""
        return compile_for(advance, self.state)

    @property
    def weights(self) -> Floats:  # type: ignore[override]
        return self.state.tables.attraction[self.state.now[STATE], :-1]

    @property
    def best_ranking(self) -> Ints:
        lists, now = self.state.tables.lists, self.state.now
        step = min(now[STEP], len(lists) - 1)  # After the session has ended, use its last step.
        best: Ints = lists[step, now[STATE]]
        return best

    @property
    def best_reward(self) -> float:
        return self.state.tables.values.item(self.state.now[STEP], self.state.now[STATE])


def clickbait(levels: Floats, pleasing: Floats, n_states: int) -> tuple[Floats, Floats]:
    """Return the attraction and transition tables of the clickbait problem.

    The state is the user's trust. `levels` has each item's attraction probability at full trust,
    and `pleasing` has the probability that a click on it raises trust rather than lowers it.
    """
    n_items = levels.size
    trust = np.arange(n_states)
    raised_trust = np.minimum(trust + 1, n_states - 1)
    lowered_trust = np.maximum(trust - 1, 0)
    transitions = np.zeros((n_states, n_items + 1, n_states))
    transitions[trust, :n_items, raised_trust] += pleasing
    transitions[trust, :n_items, lowered_trust] += 1 - pleasing
    transitions[trust, NO_CLICK_OUTCOME, trust] = 1  # With no click, trust doesn't change.
    attraction = np.outer((1 + trust) / n_states, levels)
    return attraction, transitions
