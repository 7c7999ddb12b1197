"""Lets experiments play a built-in env from a numba loop, which is much faster than `step`."""

from typing import Any, cast

import gymnasium as gym
import numpy as np

from _cascade_core.arrays import Ints, Words
from cascade_gym.click_models.base import Behaviour
from cascade_gym.click_models.contexts.base import ContextModel
from cascade_gym.click_models.sessions import SessionModel
from cascade_gym.envs.base import ClickEnv, has_built_in_step


class CompiledEnv:
    """The parts of an env that the compiled loop needs.

    Creating one compiles the kernels (numba functions) of the env's click model, `env._users`. The
    loop calls them for a batch of rounds, as `step` would, and then reports the batch to `record`.

    Attributes:
        behaviour: The compiled kernels, which score a list and simulate a user's clicks.
        mutable_state: The arrays that those kernels modify.
        sample_context: A kernel that advances to the next round and returns its best expected
            reward. It updates `features` and `n_offered` in a contextual env, and `session` in
            `CascadeSession-v0`, where one user sees several lists. It is `None` in the other envs.
        is_contextual: Whether the candidate items change in every round.
        features: The current candidates' features, or an empty array if the env has none.
        n_offered: The current number of candidates, as an array of length 1.
        session: The user's state, the step and the next state. All are 0 without sessions.
        visits: The number of lists shown in each state, or `None` without sessions.
        subject: The code to check against its Python source while the loop runs. Only the subclass
            for custom click models has any.
    """

    subject: Any = None

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env = cast(ClickEnv, env.unwrapped)
        model = self._env._users
        self.mutable_state = model.mutable_state
        self.n_items, self.n_slots = self._env.n_items, self._env.n_slots
        self.refuses_repeats = self._env.on_repeat == "raise"
        self.behaviour = self._compiled_behaviour()
        self.sample_context = None
        self.session = np.zeros(3, dtype=np.int64)
        self.visits = None
        if isinstance(model, SessionModel):
            self.sample_context = model.compiled_sampler()
            self.session = model.state.now
            self.visits = model.state.visits
        self.is_contextual = isinstance(model, ContextModel)
        if isinstance(model, ContextModel):
            self.sample_context = model.compiled_sampler()
            self.features = model.state.now.features
            self.n_offered = model.state.now.n_offered
        else:
            features = np.zeros((0, 0)) if self._env.features is None else self._env.features
            self.features = np.array(features, dtype=np.float64, order="C")
            self.n_offered = np.full(1, self.n_items, dtype=np.int64)

    def _compiled_behaviour(self) -> Behaviour | None:
        return self._env._users.compiled_behaviour()

    @staticmethod
    def fits(env: Any) -> bool:
        """Return whether the compiled loop can play this env in place of its `step`."""
        # The "human" mode prints every round, which only `step` can do.
        return has_built_in_step(env) and env.unwrapped.render_mode != "human"

    @staticmethod
    def custom_click_model(env: Any) -> Any:
        """Return the env's custom click model, or `None` if it uses a built-in one."""
        return getattr(env.unwrapped._users, "_model", None)

    @property
    def click_model_arguments(self) -> tuple[Any, Words, float]:
        """The click model's state, its random stream and the best list's expected reward."""
        model = self._env._users
        return model.state, model.stream, model.best_reward

    def rounds_before_drift(self, rounds: int) -> int:
        """Return how many of these rounds can be played before a drifting env next changes."""
        period = self._env._users.period
        if not period:
            return rounds
        return min(rounds, period - self._env._rounds % period)

    @property
    def ndcg_sum(self) -> float | None:
        """The episode's total normalised discounted cumulative gain, if the items are graded."""
        return self._env._ndcg_sum()

    def record(self, rounds: int, regret: float, last_list: Ints, last_feedback: Ints) -> None:
        """Record a batch of rounds in the env. `regret` is the episode's cumulative regret."""
        self._env._record(last_list.tolist(), last_feedback.tolist(), regret, rounds=rounds)

    def finish(self) -> None:
        """Do any work that is needed at the end of a run. Built-in click models need none."""
