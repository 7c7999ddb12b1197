"""An adapter that gives an agent the `predict` method that Stable-Baselines3 (SB3) tools call."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import messages
from _cascade_core.arrays import Ints
from _cascade_core.feedback import CLICK, UNSEEN
from cascade_agents.caller import Caller


class Predictor:
    """An agent behind SB3's `predict` interface. Create one with `as_predictor`.

    Attributes:
        agent: The agent, which keeps what it learns from one episode to the next.
    """

    # Each env's reward for its last list. It is empty unless `callback` has been called.
    _rewards: tuple[float, ...] = ()

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        # For an env with fixed items, and for one with new candidates in every round.
        self._callers = Caller(agent, contextual=False), Caller(agent, contextual=True)
        # By env index: the last list shown, and the observation that it was chosen for.
        self._awaiting_feedback: dict[int, tuple[Ints, dict[str, Any]]] = {}

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Ints, Any]:
        """Learn from the feedback on the last list, and return the next, for one env or a batch.

        `deterministic` is ignored: a bandit agent's exploration is the thing being measured.
        """
        parts = _as_dict(observation)
        is_batch = np.ndim(parts["feedback"]) == 2
        batch = {key: np.array(part if is_batch else [part]) for key, part in parts.items()}
        n_envs = len(batch["feedback"])
        observations = [{key: part[env] for key, part in batch.items()} for env in range(n_envs)]

        starts = np.broadcast_to(False if episode_start is None else episode_start, n_envs)
        for env, observed in enumerate(observations):
            follows_a_list = env in self._awaiting_feedback and not starts[env]
            # An observation from a reset holds no feedback, so even its top slot is unseen.
            if follows_a_list and observed["feedback"][0] != UNSEEN:
                self._update(env, observed)

        self._awaiting_feedback = {}
        self._rewards = ()
        for env, observed in enumerate(observations):
            inputs = {"features": None, "available": None} | observed
            ranking = np.array(self._caller(inputs).act(inputs))
            self._awaiting_feedback[env] = ranking, inputs
        lists = np.array([ranking for ranking, _ in self._awaiting_feedback.values()])
        return (lists if is_batch else lists[0]), state

    def callback(self, local_names: dict[str, Any], global_names: dict[str, Any]) -> None:
        """Record the rewards and each episode's last observation, which SB3 never gives `predict`.

        Pass this method as `evaluate_policy`'s `callback`. It gets that function's variables.
        """
        # Record the rewards of all envs: one that has finished its episodes keeps stepping, but
        # `evaluate_policy` no longer calls the callback for it.
        self._rewards = tuple(map(float, local_names.get("rewards", ())))
        last = local_names["info"].get("terminal_observation")
        if last is not None:
            env = local_names["i"]
            if env in self._awaiting_feedback:
                self._update(env, _as_dict(last))

    @functools.cached_property
    def _session_callers(self) -> tuple[Caller, Caller]:
        """Like `_callers`, for an env whose observations also hold the user's state."""
        fixed = Caller(self.agent, contextual=False, sessions=True)
        return fixed, Caller(self.agent, contextual=True, sessions=True)

    def _caller(self, inputs: Mapping[str, Any]) -> Caller:
        fixed, contextual = self._session_callers if "state" in inputs else self._callers
        return fixed if inputs["features"] is None else contextual

    def _update(self, env: int, observed: Mapping[str, Any]) -> None:
        feedback, next_state = observed["feedback"], int(observed.get("state", 0))
        ranking, inputs = self._awaiting_feedback.pop(env)
        caller = self._caller(inputs)
        if not self._rewards and "reward" in caller.for_update:
            messages.warn(
                f"{type(self.agent).__name__}.update takes reward, but predict isn't given the "
                "env's reward. It passes 1 for a list with a click and 0 otherwise, which is wrong "
                "on some envs. Give evaluate_policy callback=predictor.callback, or call update "
                "yourself."
            )
        reward = self._rewards[env] if self._rewards else float(CLICK in feedback)
        caller.update(ranking, feedback, reward, inputs, next_state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_callers" not in state:  # The first release stored each list without its candidates.
            Predictor.__init__(self, state["agent"])
            no_candidates = {"features": None, "available": None}
            awaiting = {
                env: (ranking, no_candidates)
                for env, ranking in state["_awaiting_feedback"].items()
            }
            state = state | {"_awaiting_feedback": awaiting}
        vars(self).update(state)


def _as_dict(observation: Any) -> Mapping[str, Any]:
    return observation if isinstance(observation, Mapping) else {"feedback": observation}


def as_predictor(agent: Any) -> Predictor:
    """Let SB3's `evaluate_policy` run an agent with `act` and `update`, learning as it goes.

    Args:
        agent: The agent. It keeps what it learns from one episode to the next.

    Returns:
        An object to pass as the model. Its `predict` learns from the feedback on the last list and
        returns the next list, and ignores `deterministic`. Pass its `callback` method as
        `evaluate_policy`'s `callback`, to learn from each episode's last round too, and to give
        the env's reward to an `update` that names `reward`. Without the callback, the reward is 1
        for a list with a click and 0 otherwise, and a warning says so.
    """
    return Predictor(agent)
