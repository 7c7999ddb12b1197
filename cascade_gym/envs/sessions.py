"""A reinforcement learning env, in which each click changes the user's state."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks, messages
from _cascade_core.arrays import Floats, Ints, read_only
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_gym.click_models.sessions import (
    SessionModel,
    clickbait,
    mean_reward,
    next_list,
    next_user,
)
from cascade_gym.envs import rendering
from cascade_gym.envs.base import ClickEnv, Instance, checked_size
from cascade_gym.envs.cascade import shuffled_levels

# The default problem's values for the clickbait items, the good items and the other items.
DEFAULT_LEVELS = (0.6, 0.4, 0.1)  # the probability of attracting a user who has full trust
DEFAULT_PLEASING = (0.1, 0.9, 0.5)  # the probability that a click raises trust


class CascadeSessionEnv(ClickEnv):
    """A cascade model in which each click changes the user's state, such as their trust.

    See `ClickEnv` for the action space.

    ## Description

    This is the cascading Markov decision process of Du, Srikant and Chen (2024). One user sees a
    [session](../sessions.md) of H lists, and is always in one of S states. In state s, item i
    attracts them with probability q(s, i), and they click the first attractive item. The next state
    is drawn from p(· | s, i) after a click on item i. The L items are numbered from 0, and the
    extra index i = L stands for no click. The list that gets the most clicks now is not always the
    best, so an agent has to plan.

    The default problem has K clickbait items, up to K good items, and any others in a third group,
    all in a random order. The state is the user's trust, from 0 to S − 1, and q(s, i) is the item's
    entry in `levels` times (1 + s)/S. A click raises trust by one with the item's `pleasing`
    probability, and otherwise lowers it by one, within that range. With no click, trust stays the
    same.

    The env's `weights` and `optimal_ranking` are those of the current state and step. Every render
    mode shows the user's state.

    ## Observation Space

    A `Dict` with these keys:

    | key | space | holds |
    |---|---|---|
    | `feedback` | `MultiDiscrete([3] * K)` | the feedback codes for the last list |
    | `state` | `Discrete(S)` | the user's state when they see the next list |
    | `step` | `Discrete(H + 1)` | the number of lists shown so far in this session |

    A code is 0 for no click, 1 for a click, and 2 for a slot below the click.

    ## Rewards

    A click on item i in state s earns r(s, i). `info["expected_reward"]` is the list's expected
    immediate reward. `info["regret"]` is the
    [expected reward lost](../sessions.md#the-model-and-its-regret) by showing this list, now and
    over the rest of the session.

    ## Episode End

    An episode is one user's session. It is terminated after H lists, and the env must then be
    reset. `reset(options={"next_user": True})` starts the next session with the same problem,
    random stream and `cumulative_regret`, as an experiment does.

    `horizon` is the total number of lists that `cascade_gym.experiments.run` plays, over all
    sessions. An episode is truncated only if `horizon` is less than H. To shorten the sessions, set
    `session_length`. Experiments refuse a `max_episode_steps` below H.

    Args:
        n_items: The number of items, L. The default is 16, or the number in `attraction`.
        n_slots: The length of a list, K.
        n_states: The number of states, S. The default is 4, or the number in `attraction`.
        session_length: The number of lists in a session, H.
        levels: The attraction probabilities at full trust of the clickbait items, the good items
            and the others. The default is (0.6, 0.4, 0.1).
        pleasing: The probability that a click raises trust, for the same three groups. The default
            is (0.1, 0.9, 0.5).
        attraction: [Your own table](../sessions.md#your-own-tables) q, of shape S × L. It requires
            `transitions`.
        transitions: Your own table p, of shape S × (L + 1) × S. Index L stands for no click.
        rewards: Your own table r, of shape S × L. By default every click earns 1.
        start: The first state of a session. The default is S − 1.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range, a table has the wrong shape, or a row of
            `transitions` doesn't sum to 1. Also if only one of `attraction` and `transitions` is
            given, if they are combined with `levels` or `pleasing`, or if DataFrames have their
            labels in different orders.
    """

    # The click model. Its `state` holds all its arrays. Among them, `now` describes the current
    # user, and is indexed by STATE, STEP and NEXT_STATE.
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
        # The given attraction and transition tables, or `None` for the clickbait problem.
        self._own: tuple[Floats, Floats] | None = None
        if attraction is not None or transitions is not None:
            if attraction is None or transitions is None:
                raise ValueError("Your own problem needs both attraction and transitions.")
            if levels is not None or pleasing is not None:
                raise ValueError(
                    "levels and pleasing are for clickbait, the default problem. Leave them out "
                    "when you give attraction and transitions."
                )
            attraction_table, transition_table, _ = checks.session_tables(
                attraction, transitions, click_rewards=None
            )
            self._own = attraction_table, transition_table
            n_rows, n_columns = attraction_table.shape
            n_states = checked_size("n_states", n_states, "attraction", n_rows)
            n_items = checked_size("n_items", n_items, "attraction", n_columns)
        n_items, n_slots, self.n_states, self.session_length = checks.session_sizes(
            16 if n_items is None else n_items,
            n_slots,
            4 if n_states is None else n_states,
            session_length,
        )
        self._levels = checks.probabilities("levels", DEFAULT_LEVELS if levels is None else levels)
        self._pleasing = checks.probabilities(
            "pleasing", DEFAULT_PLEASING if pleasing is None else pleasing
        )
        if self._levels.size != self._pleasing.size:
            raise ValueError(
                f"levels has {self._levels.size} entries and pleasing has {self._pleasing.size}: "
                "give both one entry per group of items (clickbait, good and other)."
            )
        # `session_tables` has already compared the labels of any transitions.
        checks.same_order(attraction, transitions=None, click_rewards=rewards)
        self._rewards = checks.rewards(rewards, self.n_states, n_items)
        last_state = self.n_states - 1
        if start is None:
            start = last_state
        self.start = checks.whole_number("start", start, low=0, high=last_state)
        super().__init__(n_items, n_slots, **common)
        self.observation_space = gym.spaces.Dict(
            feedback=self.observation_space,  # as set by `ClickEnv.__init__`
            state=gym.spaces.Discrete(self.n_states),
            step=gym.spaces.Discrete(self.session_length + 1),
        )

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        if self._own is not None:
            attraction, transitions = self._own
        else:
            groups = np.arange(self._levels.size)
            group_of_item = shuffled_levels(groups, self.n_items, self.n_slots, rng)
            attraction, transitions = clickbait(
                self._levels[group_of_item], self._pleasing[group_of_item], self.n_states
            )
        click_model = SessionModel(
            attraction, transitions, self._rewards, self.session_length, self.n_slots, self.start
        )
        return Instance(click_model)

    @property
    def attraction(self) -> Floats:
        """The S × L table q of attraction probabilities. Agents must not read it."""
        padded = self._users.state.tables.attraction  # has an extra column of zeros
        return read_only(padded[:, :-1])

    @property
    def transitions(self) -> Floats:
        """The S × (L + 1) × S table p of transition probabilities. Agents must not read it."""
        return read_only(self._users.state.tables.transitions)

    @property
    def rewards(self) -> Floats:
        """The S × L table r of what a click earns. Agents may read it."""
        return read_only(self._rewards)

    @property
    def optimal_values(self) -> Floats:
        """The (H + 1) × S table of each step and state's optimal value. Agents must not read it."""
        return read_only(self._users.state.tables.values)

    @property
    def optimal_lists(self) -> Ints:
        """The H × S × K table of each step and state's best list. Agents must not read it."""
        return read_only(self._users.state.tables.lists)

    @property
    def optimal_reward(self) -> float:
        """The expected immediate reward of `optimal_ranking`. Another list's may be higher."""
        return self.expected_reward(self.optimal_ranking)

    def expected_reward(self, ranking: ArrayLike) -> float:
        """Return a list's expected immediate reward in the current state, without playing it.

        Args:
            ranking: K item numbers, top slot first.

        Returns:
            What this list alone earns on average, without the rest of the session.

        Raises:
            ValueError: If the list is not K whole numbers from 0 to L − 1.
        """
        items = checks.ranking(ranking, self.n_items, self.n_slots)
        return float(mean_reward(self._users.state, self._replace_repeats(items)))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a session.

        Args:
            seed: The seed of the clicks, and of the problem too if `resample=True`.
            options: With no seed, `{"next_user": True}` keeps the problem, the random stream and
                `cumulative_regret`. Any other option is ignored, with a warning.

        Returns:
            The first observation and its `info`.

        Raises:
            ValueError: If `seed` is not a whole number of at least 0.
        """
        for name in (options or {}).keys() - {"next_user"}:
            messages.warn(f'reset ignores the option "{name}". The only option is "next_user".')
        continues_run = (options or {}).get("next_user") and self._started and seed is None
        if not continues_run:
            return super().reset(seed=seed, options=options)
        next_user(self._users.state)
        self._last_round = ([], [])
        return self._first_observation()

    def _shared_arrays(self) -> tuple[Any, ...]:
        """Return the tables and random stream that an experiment's copies of this env share."""
        return self._users.state.tables, self._users.stream, self._rewards, self._own

    def _check_ready(self) -> None:
        super()._check_ready()
        if self._users.state.now[STEP] == self.session_length:
            raise gym.error.ResetNeeded("This session has ended: call env.reset() for a new user.")

    def _steps_played(self) -> int:
        return self._users.state.now.item(STEP) + 1  # `now` moves on only with the observation.

    @property
    def _termination_step(self) -> int:
        return self.session_length

    @property
    def _truncation_step(self) -> int | None:
        """The horizon if it is shorter than a session, and otherwise `None`."""
        if self.horizon and self.horizon < self.session_length:
            return self.horizon
        return None

    def _observation(self, feedback: Ints, *, next_round: bool) -> Any:
        if next_round:
            next_list(self._users.state)
        now = self._users.state.now
        return {"feedback": feedback, "state": now[STATE], "step": now[STEP]}

    def _batched_observation(self, feedback: Ints, states: Any) -> Any:
        now = states.now
        return {"feedback": feedback, "state": now[:, STATE].copy(), "step": now[:, STEP].copy()}

    def _info(
        self, regret: float, expected: float, click_slot: int, repeats: int
    ) -> dict[str, Any]:
        # This click model's `expected` also counts the rest of the session (it is a Q-value).
        # `info` reports the list's expected immediate reward instead.
        items, _ = self._last_round
        shown = self._replace_repeats(items) if repeats else items
        immediate = mean_reward(self._users.state, shown)
        return super()._info(regret, immediate, click_slot, repeats)

    def _user_state(self) -> rendering.User:
        now = self._users.state.now.tolist()
        return rendering.User(
            state_name="trust" if self._own is None else "state",
            state=now[NEXT_STATE],  # the state that the last list led to
            n_states=self.n_states,
            step=now[STEP],
            session_length=self.session_length,
        )
