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

    - For each item, 1 − 1/√(N + 1), where N is the number of times that the user examined it.
    - For each item, its click rate: its clicks divided by N, or 0 if N is 0.
    - In `CascadeSession-v0`, the user's state and then the session's step, both one-hot encoded.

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
        super().__init__(env, replaces="observation_space")
        if context_size(env) is not None:
            raise ValueError(
                "ClickCounts counts clicks per item, so it can't wrap a contextual env, whose "
                "items are new in every round."
            )
        if self._wraps(gym.wrappers.DelayObservation):
            raise ValueError(
                "ClickCounts needs each list's feedback in the same step: apply it before a delay "
                "such as DelayObservation."
            )
        actions_are_lists = list_sizes(env.action_space) is not None
        if not actions_are_lists and not hasattr(env.unwrapped, "last_ranking"):
            raise ValueError(
                "ClickCounts can't tell which items are shown, because another wrapper has changed "
                "the actions: apply ClickCounts first."
            )
        self._session = session_size(env)  # (n_states, session_length), or `None` in other envs
        size = 2 * self._n_items
        if self._session:
            n_states, session_length = self._session
            size += n_states + session_length + 1  # The step runs from 0 to `session_length`.
        self.observation_space = gym.spaces.Box(0, 1, (size,), np.float32)
        self._counts: dict[int, tuple[int, int]] = {}  # each item's examinations and clicks
        self._scaled = np.zeros(size, dtype=np.float32)  # the observation without its one-hot parts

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
        # A list's top slot is never `UNSEEN`, so this means that an inner `Autoreset` wrapper has
        # used this step to start a new episode.
        if feedback[0] == UNSEEN:
            self._clear_counts()
            return self._observation(observation), reward, terminated, truncated, info
        # Ask the env which list it showed, because an inner wrapper may have converted the action.
        items = np.asarray(getattr(self.env.unwrapped, "last_ranking", action)).tolist()
        codes = np.asarray(feedback).tolist()
        code_by_item: dict[int, int] = {}
        for item, code in zip(items, codes, strict=True):
            code_by_item.setdefault(item, code)  # Only the first slot of a repeated item counts.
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
            observation[state_offset + env_observation.get("state", 0)] = 1
            observation[state_offset + n_states + env_observation["step"]] = 1
        return observation

    def _clear_counts(self) -> None:
        self._counts.clear()
        self._scaled[:] = 0
