"""Users who remember: a cascade in which a click changes what the user does next."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks, messages
from _cascade_core.arrays import Floats, Ints, read_only
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_gym.click_models.sessions import SessionModel, clickbait
from cascade_gym.envs import rendering
from cascade_gym.envs.base import ClickEnv, Instance, size_from
from cascade_gym.envs.cascade import shuffled_levels

# Of the bait, the good items and the rest.
LEVELS, PLEASING = (0.6, 0.4, 0.1), (0.1, 0.9, 0.5)


class CascadeSessionEnv(ClickEnv):
    """Users with a state, such as their trust, so that planning pays.

    ## Description
    A cascading MDP (Du, Srikant and Chen 2024). In state s item i attracts with probability
    q(s, i), and the user clicks the first that does. The click earns r(s, i), and the next state is
    drawn from p(· | s, i), or from p(· | s, L) with no click.

    The default problem is clickbait. The state is trust, and q(s, i) = level(i)·(1 + s)/S. A click
    raises trust by one with the item's chance of `pleasing`, and otherwise lowers it by one.

    ## Observation Space
    A `Dict`. `feedback` has the codes for the last list, `state` is the user's state for the next,
    and `step` counts the lists shown in this session.

    ## Rewards
    r(s, i) for a click. `info["regret"]` is V(h, s) − Q(h, s, list): all that the list loses, now
    and later in the session. `info["expected_reward"]` is the list's own mean reward.

    ## Episode End
    Terminated after `session_length` lists. `reset(options={"next_user": True})` starts a session
    with the same problem, random stream and `cumulative_regret`, as a run does. `horizon` is the
    number of lists that `run` plays, and truncates only a session that is longer than it.

    The action and the further arguments are those of `ClickEnv`.

    Args:
        n_items: The number of items, L. The default is 16, or that of your tables.
        n_slots: The length of a list, K.
        n_states: The number of states, S. The default is 4, or that of your tables.
        session_length: The number of lists in a session, H.
        levels: The attraction at full trust of K bait items, K good ones and the rest, which are
            shuffled. The default is (0.6, 0.4, 0.1).
        pleasing: Their chances of pleasing. The default is (0.1, 0.9, 0.5).
        attraction: Your own q, S × L.
        transitions: Your own p, S × (L + 1) × S, where row L is no click.
        rewards: Your own r, S × L, which agents may know. The default is 1.
        start: The first state of a session. The default is the last state.
        **common: The further arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range, a table has the wrong shape, or a row of
            `transitions` doesn't sum to 1. Also if only one of `attraction` and `transitions` is
            given, they come with `levels` or `pleasing`, or DataFrames have their labels in
            different orders.
    """

    _users: SessionModel

    def __init__(
        self,
        n_items: int | None = None,
        n_slots: int = 2,
        n_states: int | None = None,
        session_length: int = 10,
        *,
        levels: Sequence[float] | None = None,
        pleasing: Sequence[float] | None = None,
        attraction: ArrayLike | None = None,
        transitions: ArrayLike | None = None,
        rewards: ArrayLike | None = None,
        start: int | None = None,
        **common: Any,
    ) -> None:
        self._own: tuple[Floats, Floats] | None = None
        if attraction is not None or transitions is not None:
            if attraction is None or transitions is None:
                raise ValueError("Your own problem needs both attraction and transitions.")
            if levels is not None or pleasing is not None:
                raise ValueError("levels and pleasing are for clickbait, not for your own tables.")
            self._own = checks.session_tables(attraction, transitions, None)[:2]
            n_states = size_from("n_states", n_states, "attraction", self._own[0].shape[0])
            n_items = size_from("n_items", n_items, "attraction", self._own[0].shape[1])
        n_items, n_slots, self.n_states, self.session_length = checks.session_sizes(
            16 if n_items is None else n_items,
            n_slots,
            4 if n_states is None else n_states,
            session_length,
        )
        self._levels = checks.probabilities("levels", LEVELS if levels is None else levels)
        self._pleasing = checks.probabilities(
            "pleasing", PLEASING if pleasing is None else pleasing
        )
        if self._levels.size != self._pleasing.size:
            raise ValueError(
                f"levels has {self._levels.size} entries and pleasing has {self._pleasing.size}: "
                "each needs one for the bait, one for the good items and one for the rest."
            )
        checks.same_order(attraction, None, rewards)
        self._rewards, last = checks.rewards(rewards, self.n_states, n_items), self.n_states - 1
        self.start = last if start is None else checks.whole_number("start", start, 0, last)
        super().__init__(n_items, n_slots, **common)
        self.observation_space = gym.spaces.Dict(
            feedback=self.observation_space,
            state=gym.spaces.Discrete(self.n_states),
            step=gym.spaces.Discrete(self.session_length + 1),
        )

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        if (tables := self._own) is None:
            kinds = shuffled_levels(np.arange(self._levels.size), self.n_items, self.n_slots, rng)
            tables = clickbait(self._levels[kinds], self._pleasing[kinds], self.n_states)
        given = (*tables, self._rewards)
        return Instance(SessionModel(given, self.session_length, self.n_slots, self.start))

    @property
    def attraction(self) -> Floats:
        """The S × L table q. All tables but `rewards` are for analysis: no agent may look."""
        return read_only(self._users.state.tables.attraction[:, :-1])

    @property
    def transitions(self) -> Floats:
        """The S × (L + 1) × S table p of the next state's chances. Row L is no click."""
        return read_only(self._users.state.tables.transitions)

    @property
    def rewards(self) -> Floats:
        """The S × L table r of what a click earns, which agents may use."""
        return read_only(self._rewards)

    @property
    def optimal_values(self) -> Floats:
        """The (H + 1) × S table V: the most that the rest of a session can earn."""
        return read_only(self._users.state.tables.values)

    @property
    def optimal_lists(self) -> Ints:
        """The H × S × K table of the best list for each step and state."""
        return read_only(self._users.state.tables.lists)

    @property
    def optimal_reward(self) -> float:
        """The expected reward of `optimal_ranking` alone. Another list's may be higher."""
        return self.expected_reward(self.optimal_ranking)

    def expected_reward(self, ranking: ArrayLike) -> float:
        """Return the mean reward of a list in the present state, without playing it.

        Args:
            ranking: K item numbers, top slot first.

        Returns:
            What this list alone earns on average, without the rest of the session.

        Raises:
            ValueError: If the list is not K whole numbers from 0 to L − 1.
        """
        items = checks.ranking(ranking, self.n_items, self.n_slots)
        return self._users.mean_reward(self._blank_repeats(items))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a session.

        Args:
            seed: The seed of the users, and of the problem too if `resample=True`.
            options: With no seed, `{"next_user": True}` keeps the problem, the random stream and
                `cumulative_regret`. Any other option brings a warning.

        Returns:
            The first observation and its `info`.

        Raises:
            ValueError: If `seed` is not a whole number of at least 0.
        """
        for name in (options or {}).keys() - {"next_user"}:
            messages.warn(f'reset ignores the option "{name}". Its only one is "next_user".')
        if seed is not None or not (self._started and (options or {}).get("next_user")):
            return super().reset(seed=seed, options=options)
        self._users.next_user()
        self._last_round = ([], [])
        return self._first_observation()

    def _shared_arrays(self) -> tuple[Any, ...]:
        """Return what the lanes of a run have in common."""
        return self._users.state.tables, self._users.stream, self._rewards, self._own

    def _check_ready(self) -> None:
        super()._check_ready()
        if self._users.state.now[STEP] == self.session_length:
            raise gym.error.ResetNeeded("This session has ended: call env.reset() for a new user.")

    def _ending(self) -> tuple[bool, bool]:
        lists = self._users.state.now.item(STEP) + 1
        return lists == self.session_length, lists >= (self._cut_short_at or np.inf)

    @property
    def _cut_short_at(self) -> int | None:
        return self.horizon if (self.horizon or np.inf) < self.session_length else None

    def _observed(self, feedback: Ints, *, next_round: bool) -> Any:
        if next_round:
            self._users.next_list()
        now = self._users.state.now
        return {"feedback": feedback, "state": now[STATE], "step": now[STEP]}

    def _info(self, regret: float, expected: float, click: int, repeats: int) -> dict[str, Any]:
        items = self._last_round[0]
        mean = self._users.mean_reward(self._blank_repeats(items) if repeats else items)
        return super()._info(regret, mean, click, repeats)

    def _user(self) -> rendering.User:
        now, name = self._users.state.now.tolist(), "trust" if self._own is None else "state"
        return rendering.User(name, now[NEXT_STATE], self.n_states, now[STEP], self.session_length)
