"""Our agents behind the `predict` method that Stable-Baselines3's tools call."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core.arrays import Ints
from _cascade_core.feedback import CLICK, UNSEEN
from cascade_agents.calling import Caller


class Predictor:
    """What `as_predictor` returns.

    Attributes:
        agent: The agent, which keeps what it learns from one episode to the next.
    """

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        self._caller = Caller(agent)
        self._awaiting_feedback: dict[int, Ints] = {}

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Ints, Any]:
        """Learn from the feedback on the last list, and return the next, for one env or a batch.

        `deterministic` is ignored: a bandit agent's exploration is the thing being measured.
        """
        rows = np.atleast_2d(observation)
        starts = np.broadcast_to(False if episode_start is None else episode_start, len(rows))
        for env, row in enumerate(rows):
            # After an automatic reset the observation is the new episode's, and not feedback.
            if env in self._awaiting_feedback and not starts[env] and row[0] != UNSEEN:
                self._update(self._awaiting_feedback[env], row)
        self._awaiting_feedback = {env: np.array(self.agent.act()) for env in range(len(rows))}
        lists = np.array(list(self._awaiting_feedback.values()))
        return (lists if np.ndim(observation) == 2 else lists[0]), state

    def callback(self, local_names: dict[str, Any], global_names: dict[str, Any]) -> None:
        """Pass this as `evaluate_policy`'s `callback` to learn from an episode's last round too.

        SB3 never gives `predict` that observation, so without the callback the round is left out.
        """
        last = local_names["info"].get("terminal_observation")
        if last is not None and local_names["i"] in self._awaiting_feedback:
            self._update(self._awaiting_feedback.pop(local_names["i"]), last)

    def _update(self, ranking: Ints, feedback: Any) -> None:
        # `predict` is never told the reward, so the clicks stand in for it.
        self._caller.update(ranking, feedback, float((feedback == CLICK).sum()), None)


def as_predictor(agent: Any) -> Predictor:
    """Let SB3's `evaluate_policy` run an agent with `act` and `update`, learning as it goes."""
    return Predictor(agent)
