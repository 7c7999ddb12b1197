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
        parts = dict(observation) if isinstance(observation, Mapping) else {"feedback": observation}
        is_batch = np.ndim(parts["feedback"]) == 2
        parts = {key: np.array(part if is_batch else [part]) for key, part in parts.items()}
        n_envs = len(parts["feedback"])
        rows = [{key: part[env] for key, part in parts.items()} for env in range(n_envs)]

        starts = np.broadcast_to(False if episode_start is None else episode_start, n_envs)
        for env, row in enumerate(rows):
            # After an automatic reset, the observation starts a new episode and holds no feedback.
            if env in self._awaiting_feedback and not starts[env] and row["feedback"][0] != UNSEEN:
                self._update(env, row)

        self._awaiting_feedback, self._rewards = {}, ()
        for env, row in enumerate(rows):
            candidates = {"features": None, "available": None} | row
            ranking = np.array(self._caller(candidates).act(candidates))
            self._awaiting_feedback[env] = ranking, candidates
        lists = np.array([ranking for ranking, _ in self._awaiting_feedback.values()])
        return (lists if is_batch else lists[0]), state

    def callback(self, local_names: dict[str, Any], global_names: dict[str, Any]) -> None:
        """Record the rewards and each episode's last observation, which SB3 never gives `predict`.

        Pass this method as `evaluate_policy`'s `callback`.
        """
        # Record the rewards of all envs: one that has finished its episodes keeps stepping, but
        # `evaluate_policy` no longer calls the callback for it.
        self._rewards = tuple(map(float, local_names.get("rewards", ())))
        last = local_names["info"].get("terminal_observation")
        if last is not None and local_names["i"] in self._awaiting_feedback:
            observed = last if isinstance(last, Mapping) else {"feedback": last}
            self._update(local_names["i"], observed)

    @functools.cached_property
    def _session_callers(self) -> tuple[Caller, Caller]:
        return Caller(self.agent, False, sessions=True), Caller(self.agent, True, sessions=True)

    def _caller(self, candidates: Mapping[str, Any]) -> Caller:
        fixed, contextual = self._session_callers if "state" in candidates else self._callers
        return fixed if candidates["features"] is None else contextual

    def _update(self, env: int, observed: Mapping[str, Any]) -> None:
        feedback, next_state = observed["feedback"], int(observed.get("state", 0))
        ranking, candidates = self._awaiting_feedback.pop(env)
        caller = self._caller(candidates)
        if not self._rewards and "reward" in caller.for_update:
            messages.warn(
                f"{type(self.agent).__name__}.update names reward, which predict is never told. It "
                "gets 1 for a list with a click and 0 otherwise, which on some envs is not the "
                "reward. Give evaluate_policy callback=predictor.callback, or call update yourself."
            )
        reward = self._rewards[env] if self._rewards else float(CLICK in feedback)
        caller.update(ranking, feedback, reward, candidates, next_state)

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
