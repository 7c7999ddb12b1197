"""A wrapper whose observation summarises all the feedback so far in the episode."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from _cascade_core.feedback import UNSEEN
from _cascade_core.spaces import context_size, list_sizes, session_size
from cascade_gym.envs.old_pickles import ClickCountsMigration
from cascade_gym.wrappers.base import ClickWrapper


class ClickCounts(ClickWrapper, ClickCountsMigration):
    """Observe how often each item has been examined and clicked in this episode.

    The env's own observation doesn't say which items were shown, so a policy without memory can't
    learn to explore from it. This wrapper's observation is a `Box` in [0, 1], with these parts:

    - L values of 1 − 1/√(N + 1), where N is the number of times that the item was examined.
    - L click rates: the item's clicks divided by N, or 0 if N is 0.
    - In an env with sessions, the user's state and then the step, both one-hot encoded.

    None of the values depends on the horizon.

    Args:
        env: A cascade-gym env whose items stay the same in every round.

    Raises:
        ValueError: If `env` is not such an env, or another wrapper has changed or delayed its
            observations.

    Examples:
        Item 0 is examined but not clicked, item 1 is clicked, and item 2 is not shown.

        >>> import gymnasium as gym
        >>> from cascade_gym.wrappers import ClickCounts
        >>> env = ClickCounts(gym.make("CascadeBandit-v0", weights=[0, 1, 0.5]))
        >>> observation, info = env.reset(seed=0)
        >>> observation, *rest = env.step([0, 1])
        >>> print(observation.round(2))
        [0.29 0.29 0.   0.   1.   0.  ]
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env, "observation_space")
        if context_size(env) is not None:
            raise ValueError("ClickCounts counts by item number, which says nothing on this env.")
        if self._wraps(gym.wrappers.DelayObservation):
            raise ValueError("ClickCounts needs each list's own feedback: apply it before a delay.")
        if list_sizes(env.action_space) is None and not hasattr(env.unwrapped, "last_ranking"):
            raise ValueError("ClickCounts needs to see the lists: apply ClickCounts first.")
        self._session = session_size(env)  # `None` if the env has no sessions
        size = 2 * self._n_items
        if self._session:
            n_states, session_length = self._session
            size += n_states + session_length + 1
        self.observation_space = gym.spaces.Box(0, 1, (size,), np.float32)
        self._counts: dict[int, tuple[int, int]] = {}  # each item's examinations and clicks
        self._scaled = np.zeros(size, dtype=np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Reset the env, and set all counts to 0.

        Args:
            seed: Passed on to the env.
            options: Passed on to the env.

        Returns:
            The first observation, and the env's `info`.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        self._clear_counts()
        return self._observation(observation), info

    def step(self, action: Any) -> tuple[NDArray[np.float32], Any, bool, bool, dict[str, Any]]:
        """Show a list, and add its feedback to the counts.

        Args:
            action: The wrapped env's action.

        Returns:
            The env's `(observation, reward, terminated, truncated, info)`, with the scaled counts
            as the observation.

        Raises:
            ValueError: If the env refuses the action.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        feedback = observation["feedback"] if self._session else observation
        if feedback[0] == UNSEEN:  # No list was shown: `Autoreset` has begun an episode.
            self._clear_counts()
            return self._observation(observation), reward, terminated, truncated, info
        # Ask the env which list it showed, because an inner wrapper may have converted the action.
        items = np.asarray(getattr(self.env.unwrapped, "last_ranking", action)).tolist()
        codes = np.asarray(feedback).tolist()
        # Go from the bottom up, so that a repeated item ends with the code of its first slot.
        code_by_item = dict(zip(reversed(items), reversed(codes), strict=True))
        for item, code in code_by_item.items():
            if code != UNSEEN:
                examinations, clicks = self._counts.get(item, (0, 0))
                examinations += 1
                clicks += code  # The code is 1 for a click and 0 for none.
                self._counts[item] = examinations, clicks
                self._scaled[item] = 1 - (examinations + 1) ** -0.5
                self._scaled[self._n_items + item] = clicks / examinations
        return self._observation(observation), reward, terminated, truncated, info

    def _observation(self, env_observation: Any) -> NDArray[np.float32]:
        observation = self._scaled.copy()
        if self._session:
            n_states, _ = self._session
            state_offset = 2 * self._n_items
            observation[state_offset + env_observation["state"]] = 1
            observation[state_offset + n_states + env_observation["step"]] = 1
        return observation

    def _clear_counts(self) -> None:
        self._counts.clear()
        self._scaled[:] = 0
