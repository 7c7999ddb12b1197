"""`Player`, which plays the agent under test and checks every call of `act` and `update`."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats
from _cascade_core.feedback import CLICK
from cascade_agents.caller import Caller
from cascade_agents.testing.click_models import ClickModel

HORIZON = 16_000  # the most rounds that an agent gets to find the best item

# A list of items, and the feedback on it.
LoggedRound = tuple[list[int], list[int]]


class AgentMistake(AssertionError):
    """The error that `check_agent` raises. Its message says what is wrong and how to fix it."""


def takes_observation_as_reward(agent_class: Any) -> bool:
    """Return whether `update` names its second argument `reward`, though it is the observation."""
    try:
        names = list(inspect.signature(agent_class.update).parameters)
    except (TypeError, ValueError):  # A method in C may have no signature.
        return False
    return len(names) > 2 and names[2] in ("reward", "rewards")  # names[0] is `self`.


class Player:
    """Plays one agent against a click model, and keeps the lists that the agent has shown.

    Every player gives the click model the same seed, so equal lists get equal clicks.
    """

    def __init__(self, agent: Any, click_model: ClickModel) -> None:
        self._click_model = click_model
        self.agent = agent
        self._caller = Caller(agent, contextual=isinstance(self, ContextPlayer))
        self._candidates: dict[str, Any] = {
            "features": np.eye(click_model.n_items),
            "available": np.ones(click_model.n_items, np.int8),
        }
        self.lists: list[list[int]] = []
        self._respond = click_model.make_responder(np.random.default_rng(2021))

    def play(self, weights: Floats, rounds: int) -> list[list[int]]:
        """Play more rounds with these attraction probabilities, and return the rounds' lists."""
        start = len(self.lists)
        for _ in range(rounds):
            items = self._act()
            feedback, reward = self._respond(weights, items)
            self._update(items, feedback, reward)
            self.lists.append(items)
        return self.lists[start:]

    def play_after_log(
        self, log: Iterable[LoggedRound], weights: Floats, rounds: int
    ) -> list[list[int]]:
        """Train the agent on logged rounds that it didn't choose, and then `play`.

        If the agent raises, return no lists. That is not a mistake: a correct agent may refuse a
        list that it didn't choose, or divide by its tiny probability of showing that list.
        """
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                for items, feedback in log:
                    self._act()  # The list is discarded, but `update` may rely on a call of `act`.
                    self._update(items, feedback, float(feedback.count(CLICK)))
                return self.play(weights, rounds)
        except Exception:
            return []

    def _act(self) -> list[int]:
        returned = self._caller.act(self._candidates)
        n_rows = len(self._candidates["features"])
        try:
            items = checks.ranking(returned, n_rows, self._click_model.n_slots)
        except ValueError as error:
            raise AgentMistake(f"act() returned a bad list. {error}") from None
        if len(set(items)) < len(items):
            raise AgentMistake(
                f"act() returned {items}, with a repeated item, which wastes a slot."
            )
        return items

    def _update(self, items: list[int], feedback: list[int], reward: float) -> None:
        ranking, observation = np.array(items), np.array(feedback)
        try:
            self._caller.update(ranking, observation, reward, self._candidates)
        except (TypeError, ValueError) as error:
            if takes_observation_as_reward(type(self.agent)):  # `check_agent` adds the advice.
                raise AgentMistake(f"update() raised {error!r}.") from error
            raise
        if (ranking.tolist(), observation.tolist()) != (items, feedback):
            raise AgentMistake(
                "update() changed an argument, which its caller may keep. Work on a copy."
            )


class ContextPlayer(Player):
    """Plays a contextual agent, shuffling the items among the candidate rows in every round.

    The agent can then recognise an item only by its features. If its `act` takes only `available`,
    the items keep their rows. Any rows beyond the number of items are unavailable.
    """

    def __init__(self, agent: Any, click_model: ClickModel, n_rows: int) -> None:
        super().__init__(agent, click_model)
        self._n_rows = n_rows
        self._rng = np.random.default_rng(2018)
        self._item_in_row = np.roll(np.arange(n_rows), 1)  # The first and last are unavailable.

    def _act(self) -> list[int]:
        if "features" in self._caller.for_act:
            self._item_in_row = self._rng.permutation(self._n_rows)
        available = (self._item_in_row < self._click_model.n_items).astype(np.int8)
        self._candidates = {"features": self._features(), "available": available}
        rows = super()._act()
        if (self._item_in_row[rows] >= self._click_model.n_items).any():
            raise AgentMistake(
                f"act() returned {rows}, with an item that isn't available, which wastes a slot."
            )
        items: list[int] = self._item_in_row[rows].tolist()
        return items

    def _update(self, items: list[int], feedback: list[int], reward: float) -> None:
        row_of_item = np.argsort(self._item_in_row)
        super()._update(row_of_item[items].tolist(), feedback, reward)
        if not np.array_equal(self._candidates["features"], self._features()):
            raise AgentMistake("The agent changed its features argument. Work on a copy.")

    def _features(self) -> Floats:
        """Return each row's item as a one-hot vector. An unavailable row is all zeros."""
        return np.eye(self._n_rows, self._click_model.n_items)[self._item_in_row]


# A function that builds a new agent from a seed, and returns its player.
PlayerFactory = Callable[[int], Player]


def times_shown(item: int, lists: list[list[int]]) -> int:
    return sum(item in items for items in lists)
