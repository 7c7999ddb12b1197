"""A wrapper with a discrete action, for algorithms such as deep Q-networks (DQN)."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from _cascade_core import checks
from cascade_gym.envs.old_pickles import SlotBySlotMigration
from cascade_gym.wrappers.base import ClickWrapper, info_between_lists


class SlotBySlot(ClickWrapper, SlotBySlotMigration):
    """Build a list of K out of L items one slot per step, with a `Discrete(L)` action.

    The K-th step shows the list to the user, and the steps before it have no reward and no regret.
    The horizon still counts lists, not steps. The observation is a flat `Box` with these parts:

    - The env's last observation, flattened.
    - K values: the slot to fill next, one-hot encoded.
    - L values: a 1 for each item that is already in the list.

    Args:
        env: A cascade-gym env.
        round_episodes: Report `terminated` after each list, so that an algorithm with `gamma=1`
            credits each action only with the reward of its own list. A `reset()` without a seed
            then continues the wrapped env's episode, until that reaches its horizon.

    Raises:
        ValueError: If `env` is not a cascade-gym env, or another wrapper has changed its actions.

    Examples:
        >>> import gymnasium as gym
        >>> from cascade_gym.wrappers import SlotBySlot
        >>> env = SlotBySlot(gym.make("CascadeBandit-v0", weights=[0, 1, 0.5], n_slots=2))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, *rest = env.step(1)
        >>> reward, env.action_masks().tolist()
        (0.0, [True, False, True])
        >>> observation, reward, *rest = env.step(0)
        >>> reward, env.unwrapped.last_ranking
        (1.0, [1, 0])
    """

    def __init__(self, env: gym.Env[Any, Any], round_episodes: bool = False) -> None:
        super().__init__(env, replaces="action_space", round_episodes=round_episodes)
        self._round_episodes = checks.flag("round_episodes", round_episodes)
        n_items, n_slots = self._n_items, self._n_slots
        inner = gym.spaces.flatten_space(env.observation_space)
        assert isinstance(inner, gym.spaces.Box)
        self.action_space = gym.spaces.Discrete(n_items)
        self.observation_space = gym.spaces.Box(
            low=np.append(inner.low, np.zeros(n_slots + n_items)).astype(np.float32),
            high=np.append(inner.high, np.ones(n_slots + n_items)).astype(np.float32),
        )
        self._inner = np.zeros(inner.shape, dtype=np.float32)  # the env's observation, flattened
        self._items: list[int] = []  # the list so far
        self._info: dict[str, Any] = {}  # the `info` of the steps that don't complete a list
        # Whether a `reset()` without a seed should leave the wrapped env as it is.
        self._carry_on = False
        self._started = False
        # Whether an inner `Autoreset` wrapper will reset the env on its next step.
        self._resets_next = False

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which items may fill the next slot. sb3-contrib's `MaskablePPO` calls this.

        Returns:
            L booleans, true for the items that are not yet in the list. In a contextual env, the
            items that are not available in this round are false too, unless only they are left.
        """
        allowed = np.ones(self._n_items, dtype=bool)
        allowed[self._items] = False
        available = self._candidate_data("available")
        if available is None:
            return allowed
        preferred: NDArray[np.bool_] = allowed & (available != 0)
        return preferred if preferred.any() else allowed

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start an episode with an empty list.

        With `round_episodes`, the wrapped env is not reset if a list has just been shown and there
        is no seed.

        Args:
            seed: Passed on to the env.
            options: Passed on to the env.

        Returns:
            The first observation and its `info`.
        """
        if seed is not None or not self._carry_on:
            observation, info = self.env.reset(seed=seed, options=options)
            self._start_list(observation, info)
        self._started = True
        self._carry_on = False
        self._resets_next = False
        return self._observation(), dict(self._info)

    def step(self, action: Any) -> tuple[NDArray[np.float32], Any, bool, bool, dict[str, Any]]:
        """Put an item in the next slot, and show the list if it is then full.

        Args:
            action: The item's number, from 0 to L − 1.

        Returns:
            The tuple `(observation, reward, terminated, truncated, info)`. The reward and the
            regret are 0 until the list is full.

        Raises:
            ValueError: If the action is not an item's number, or repeats an item with
                `on_repeat="raise"`.
            gymnasium.error.ResetNeeded: If `reset` has not been called, or the wrapped env needs
                another.
        """
        if not self._started:
            raise gym.error.ResetNeeded("Call env.reset() before env.step().")
        if self._resets_next:
            # The inner `Autoreset` uses this step to reset the env, so any list will do.
            observation, reward, *_, info = self.env.step(np.arange(self._n_slots))
            self._start_list(observation, info)
            self._resets_next = False
            return self._observation(), reward, False, False, info
        if isinstance(action, np.ndarray) and action.size == 1:
            action = action.item()
        item = checks.whole_number("action", action, low=0, high=self._n_items - 1)
        if item in self._items and getattr(self.env.unwrapped, "on_repeat", None) == "raise":
            raise ValueError(
                f'Item {item} is already in the list, which on_repeat="raise" refuses.'
            )
        fills_last_slot = len(self._items) + 1 == self._n_slots
        if not fills_last_slot:
            self._items.append(item)
            self._carry_on = False
            return self._observation(), 0.0, False, False, dict(self._info)
        observation, reward, terminated, truncated, info = self.env.step([*self._items, item])
        self._start_list(observation, info)
        ended = terminated or truncated
        self._carry_on = self._round_episodes and not ended
        self._resets_next = ended and self._wraps(gym.wrappers.Autoreset)
        return self._observation(), reward, terminated or self._round_episodes, truncated, info

    def _start_list(self, observation: Any, info: dict[str, Any]) -> None:
        self._inner[:] = np.asarray(gym.spaces.flatten(self.env.observation_space, observation))
        self._items = []
        self._last_observation = observation
        self._info = info_between_lists(info)

    def _observation(self) -> NDArray[np.float32]:
        slot_offset = self._inner.size
        item_offset = slot_offset + self._n_slots
        observation = np.zeros(item_offset + self._n_items, dtype=np.float32)
        observation[:slot_offset] = self._inner
        next_slot = len(self._items)
        observation[slot_offset + next_slot] = 1
        for item in self._items:
            observation[item_offset + item] = 1
        return observation
