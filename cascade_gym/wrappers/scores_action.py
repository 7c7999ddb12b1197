"""A wrapper with a continuous action, for algorithms such as soft actor-critic (SAC)."""

from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks
from _cascade_core.spaces import context_size
from cascade_gym.wrappers.base import ClickWrapper


class ScoresAction(ClickWrapper):
    """Make the action a `Box` with one score per item, and show the items that score highest.

    Of two items with equal scores, the one with the lower number comes first. In a contextual env,
    the items that are not available in this round come last.

    Args:
        env: A cascade-gym env.
        use_features: Make the action a vector θ with one number per feature instead. The score of
            item i is then x(i)·θ, where x(i) is its feature vector.

    Raises:
        ValueError: If `env` is not a cascade-gym env, another wrapper has changed its actions, or
            `use_features` is set and the env has no features.

    Examples:
        >>> import gymnasium as gym
        >>> from cascade_gym.wrappers import ScoresAction
        >>> env = ScoresAction(gym.make("CascadeBandit-v0", n_items=4, n_slots=2))
        >>> observation, info = env.reset(seed=0)
        >>> outcome = env.step([0.1, -0.5, 0.9, 0.3])
        >>> env.unwrapped.last_ranking
        [2, 3]
    """

    def __init__(self, env: gym.Env[Any, Any], use_features: bool = False) -> None:
        super().__init__(env, replaces="action_space", use_features=use_features)
        self._use_features = checks.flag("use_features", use_features)
        self._size = self._n_items  # the length of an action
        if use_features:
            features = self._candidate_data("features")
            n_features = context_size(env)  # `None` unless the observations hold the features
            if not n_features and features is not None:
                n_features = features.shape[1]
            if not n_features:
                raise ValueError("use_features=True needs item features, and this env has none.")
            self._size = n_features
        self.action_space = gym.spaces.Box(-1, 1, (self._size,), np.float32)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Fill the list with the items that score highest, in decreasing order, and show it.

        Args:
            action: One score per item, or with `use_features` the vector θ.

        Returns:
            The env's `(observation, reward, terminated, truncated, info)`.

        Raises:
            ValueError: If the action has the wrong length, or a number that is not finite.
        """
        vector = checks.finite_array("action", action, ndim=1)
        if vector.size != self._size:
            raise ValueError(f"The action has {vector.size} scores, but needs {self._size}.")
        scores = self._candidate_data("features") @ vector if self._use_features else vector
        available = self._candidate_data("available")
        if available is not None:
            scores = np.where(available, scores, -np.inf)
        ranking = np.argsort(-scores, kind="stable")[: self._n_slots]
        observation, reward, terminated, truncated, info = self.env.step(ranking)
        self._last_observation = observation
        return observation, reward, terminated, truncated, info

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env.

        Args:
            seed: Passed on to the env.
            options: Passed on to the env.

        Returns:
            The env's first observation and `info`.
        """
        self._last_observation, info = self.env.reset(seed=seed, options=options)
        return self._last_observation, info
