"""Users with a state, which each click moves: a cascading MDP (Du, Srikant and Chen 2024)."""

from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import compile_for, inlined, kernel
from _cascade_core.planning import backward_induction
from _cascade_core.random_streams import uniform
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_gym.click_models.base import Behaviour, ClickModel, hide_below_last_click


class Tables(NamedTuple):
    """The problem and its solution. Item L is the blank, and outcome L is no click."""

    attraction: Floats  # S × (L + 1)
    transitions: Floats  # S × (L + 1) × S
    rewards: Floats  # S × (L + 1)
    values: Floats  # (H + 1) × S
    lists: Ints  # H × S × K
    start: int


class Session(NamedTuple):
    tables: Tables
    now: Ints  # the STATE and the STEP of this list, and the NEXT_STATE once it is shown
    visits: Ints  # the lists shown in each state


@inlined
def worth_of(reward: float, chances: Floats, next_values: Floats) -> float:
    for state in range(next_values.size):
        reward += chances[state] * next_values[state]
    return reward


@kernel
def list_value(session: Session, shown: Ints) -> float:
    """Return Q(h, s, list). Regret is measured in it, so it stands for the expected reward."""
    tables, state, step = session.tables, session.now[STATE], session.now[STEP]
    later = tables.values[step + 1]
    value = worth_of(0.0, tables.transitions[state, -1], later)
    for slot in range(shown.size - 1, -1, -1):
        item = shown[slot]
        worth = worth_of(tables.rewards[state, item], tables.transitions[state, item], later)
        value = (
            tables.attraction[state, item] * worth + (1 - tables.attraction[state, item]) * value
        )
    # A repeat shortens the list, which can beat all lists of K items if some clicks do harm.
    return float(min(value, tables.values[step, state]))


@kernel
def respond(session: Session, shown: Ints, stream: Words, observation: Ints) -> float:
    tables, state, outcome = session.tables, session.now[STATE], -1
    for slot in range(shown.size):
        if uniform(stream) < tables.attraction[state, shown[slot]]:
            observation[slot], outcome = CLICK, shown[slot]
            hide_below_last_click(observation)
            break
    draw, chances = uniform(stream), tables.transitions[state, outcome]
    for to in range(chances.size):
        if chances[to] > 0:  # So a sum that rounds to under 1 leads to no impossible state.
            session.now[NEXT_STATE] = to
            draw -= chances[to]
            if draw < 0:
                break
    session.visits[state] += 1
    return float(tables.rewards[state, outcome])


@kernel
def move_on(session: Session) -> float:
    """Go to the next list, which may be a new user's first. Return its best value."""
    tables, now = session.tables, session.now
    now[STATE], now[STEP] = now[NEXT_STATE], now[STEP] + 1
    if now[STEP] == len(tables.lists):
        now[STATE], now[STEP] = tables.start, 0
    return float(tables.values[now[STEP], now[STATE]])


class SessionModel(ClickModel):
    """Its `weights` and best list are those of the coming list, and `best_reward` is V(h, s)."""

    behaviour = Behaviour(list_value, respond)
    state: Session

    def __init__(
        self, given: tuple[Floats, Floats, Floats], session_length: int, n_slots: int, start: int
    ) -> None:
        attraction, transitions, rewards = given
        values, lists = backward_induction(*given, session_length, n_slots)
        attraction, rewards = (np.pad(table, ((0, 0), (0, 1))) for table in (attraction, rewards))
        tables = Tables(attraction, transitions, rewards, values, lists, start)
        self.state = Session(tables, np.zeros(3, np.int64), np.zeros(len(attraction), np.int64))
        self.n_slots, self.stream = n_slots, np.zeros(4, dtype=np.uint64)
        self.next_user()

    def begin(self, rng: np.random.Generator) -> None:
        super().begin(rng)
        self.state.visits[:] = 0
        self.next_user()

    @property
    def changing(self) -> tuple[Any, ...]:
        return *super().changing, self.state.now, self.state.visits

    def next_user(self) -> None:
        self.state.now[:] = self.state.tables.start, 0, self.state.tables.start

    def next_list(self) -> None:
        """As `move_on`, but stay at the end of a session."""
        now = self.state.now
        now[STATE], now[STEP] = now[NEXT_STATE], now[STEP] + 1

    def compiled_sampler(self) -> Any:
        return compile_for(move_on, self.state)

    def mean_reward(self, shown: list[int]) -> float:
        """Return what this list alone earns on average, in the present state."""
        tables, state, mean = self.state.tables, self.state.now[STATE], 0.0
        for item in reversed(shown):
            chance = tables.attraction.item(state, item)
            mean = chance * tables.rewards.item(state, item) + (1 - chance) * mean
        return mean

    @property
    def weights(self) -> Floats:  # type: ignore[override]
        return self.state.tables.attraction[self.state.now[STATE], :-1]

    @property
    def best_ranking(self) -> Ints:
        lists, now = self.state.tables.lists, self.state.now
        best: Ints = lists[min(now[STEP], len(lists) - 1), now[STATE]]
        return best

    @property
    def best_reward(self) -> float:
        return self.state.tables.values.item(self.state.now[STEP], self.state.now[STATE])


def clickbait(levels: Floats, pleasing: Floats, n_states: int) -> tuple[Floats, Floats]:
    """Return the attraction and the transitions, from each item's level and chance of pleasing."""
    trust, n_items = np.arange(n_states), levels.size
    transitions = np.zeros((n_states, n_items + 1, n_states))
    transitions[trust, :n_items, np.minimum(trust + 1, n_states - 1)] += pleasing
    transitions[trust, :n_items, np.maximum(trust - 1, 0)] += 1 - pleasing
    transitions[trust, n_items, trust] = 1
    return np.outer((1 + trust) / n_states, levels), transitions
