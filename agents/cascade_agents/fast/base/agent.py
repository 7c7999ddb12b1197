"""Base classes of the optimized agents, which check input, break ties and call the kernels.

A kernel is a numba function that works in place on arrays, and checks nothing. Experiments call
the kernels from the "compiled loop", a numba function that plays many rounds without Python.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from _cascade_core.jit import CallsKernels, compile_for, inherits_methods
from _cascade_core.numba_internals import entry_point
from _cascade_core.random_streams import new_stream
from cascade_agents.fast.base.order import Order, arrange, new_order, update_position_test

# Mixed into the seed, so that an agent and an env with the same seed draw different numbers.
_AGENT_STREAM = 0xA6E27
_NOT_A_BASE = (
    "Agent is a base class only for the built-in agents. Make yours from a formula with "
    "cascade_agents.score_agent, or write a class with act and update that has no base class."
)


class Rule(NamedTuple):
    """The kernels that implement an algorithm.

    - `choose(state, t, stream, ranking)` overwrites the last round's `ranking` with the list for
      round t. `stream` is the state of the random number generator.
    - `learn(state, t, ranking, observation)` updates `state` with the feedback of round t.
    - `set_context(state, features, count)` loads this round's `count` candidates. It is `None` for
      an agent that ranks the same items in every round.
    """

    choose: Callable[..., None]
    learn: Callable[..., None]
    set_context: Any = None


class View(NamedTuple):
    """The inputs, other than feedback, that the compiled loop gives an agent.

    The loop updates the arrays in place. A single number is held in an array of length 1.
    """

    features: Floats  # has no rows if the env has no features
    n_offered: Ints  # the number of candidates, which occupy the first rows
    is_contextual: bool  # whether each round has its own candidates
    reward: Floats  # the reward of the last list
    session: Ints  # the user's state, the step and the next state; all 0 without sessions


class Agent(CallsKernels):
    """Base class of the built-in agents. To write your own, use `score_agent` or a plain class.

    The agents' formulas use these symbols. t is the round, N is the number of rounds in which an
    item was examined, and m is its click rate in them. An agent shows the K items with the highest
    scores. Some agents take an `order` argument, which arranges those K items in the list:

    - `"score"` puts the highest score on top.
    - `"uncertain"` puts the least examined item on top.
    - `"auto"` moves only rarely examined items to the top, and switches to `"score"` once the
      clicks show that an item's position affects its click rate.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers. With `None` they differ each time.

    Attributes:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        round: The current round t, which is one more than the number of updates so far.

    Raises:
        ValueError: If a size is not a whole number of at least 1, `n_slots` is more than `n_items`,
            or the seed is negative.
    """

    name: ClassVar[str]
    # Increase this when a fix changes an agent's results, so that stored runs are redone.
    revision: ClassVar[int] = 1
    _rule: ClassVar[Rule]
    _state: Any
    _order: Order | None = None  # `None` shows the highest score first.

    def __init__(self, n_items: int, n_slots: int, *, seed: int | None = None) -> None:
        self.n_items, self.n_slots = checks.sizes(n_items, n_slots)
        self.round = 1
        if seed is not None:
            seed = checks.whole_number("seed", seed, low=0)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_AGENT_STREAM]))
        # Kernels see the items renumbered in a random order, and give a tie to the lower number.
        # `_item_at` maps a kernel's index to the env's item number, and `_place_of` maps it back.
        self._item_at = rng.permutation(self.n_items)
        self._place_of = np.argsort(self._item_at)
        self._stream = new_stream(rng)
        self._ranking = np.arange(self.n_slots, dtype=np.int64)

    def act(self) -> Ints:
        """Choose the next list.

        Returns:
            K distinct item numbers, top slot first.
        """
        self._calls.choose(self._state, self.round, self._stream, self._ranking)
        if self._order is not None:
            arrange_list, _ = self._ordering
            arrange_list(self._order, self._state.counts.examined, self._ranking)
        return self._item_at[self._ranking]

    def update(self, ranking: ArrayLike, observation: ArrayLike) -> None:
        """Learn from the feedback on any list, not only the agent's own last one.

        Args:
            ranking: The K items shown. A repeated item counts once, at its first slot.
            observation: For each slot 0 (no click), 1 (click) or 2 (below the last click).

        Raises:
            ValueError: If the list or the observation is impossible. Nothing is then learnt.
        """
        items, feedback = checked_feedback(ranking, observation, self.n_items, self.n_slots)
        indices = self._place_of.take(items)
        self._calls.learn(self._state, self.round, indices, feedback)
        if self._order is not None:
            _, record_feedback = self._ordering
            record_feedback(self._order, indices, feedback)
        self.round += 1

    @property
    def counts(self) -> Ints | Floats:
        """N(i): the number of rounds in which each item was examined."""
        return self._counts()[self._place_of]

    @counts.setter
    def counts(self, value: Any) -> None:
        raise AttributeError(_NOT_A_BASE)

    @property
    def estimates(self) -> Floats:
        """The agent's current estimate of each item's weight (its attraction probability)."""
        return self._estimates()[self._place_of]

    @estimates.setter
    def estimates(self, value: Any) -> None:
        raise AttributeError(_NOT_A_BASE)

    def _counts(self) -> Ints | Floats:
        examined: Floats = self._state.counts.examined
        return examined.astype(np.int64)

    def _estimates(self) -> Floats:
        mean: Floats = self._state.counts.mean
        return mean

    def _acts_by_kernels(self) -> bool:
        """Return whether `act` and `update` only call the kernels: neither is overridden."""
        return inherits_methods(self, Agent, "act", "update")

    def _begin_compiled(self, contextual: bool) -> None:
        """Prepare for the compiled loop. `contextual` is whether each round has new candidates."""

    def _has_kernels(self) -> bool:
        return hasattr(type(self), "_rule")

    def _subject(self) -> Any:
        """Describe any user's code in the kernels, for `compiling.check` to compare with Python."""
        return None

    def _compiled_rule(self) -> Rule:
        ranking = observation = self._ranking  # `compile_for` reads only its arguments' types.
        return Rule(
            compile_for(self._rule.choose, self._state, self.round, self._stream, ranking),
            compile_for(self._rule.learn, self._state, self.round, ranking, observation),
        )

    @functools.cached_property
    def _ordering(self) -> tuple[Callable[..., None], Callable[..., None]]:
        """The two kernels that implement the `order` argument, ready to call from Python."""
        ranking = observation = self._ranking  # `compile_for` reads only its arguments' types.
        return (
            entry_point(compile_for(arrange, self._order, self._state.counts.examined, ranking)),
            entry_point(compile_for(update_position_test, self._order, ranking, observation)),
        )

    @functools.cached_property
    def _calls(self) -> Rule:
        """The agent's kernels, ready to call from Python."""
        choose, learn, set_context = self._compiled_rule()
        return Rule(
            entry_point(choose),
            entry_point(learn),
            None if set_context is None else entry_point(set_context),
        )

    if not TYPE_CHECKING:  # If mypy saw `__getattr__`, it would accept misspelt attributes.

        def __getattr__(self, name: str) -> Any:
            # These are missing when a user subclasses `Agent` directly, which is not supported.
            if name in ("_calls", "_state", "counts", "estimates", "n_items", "round"):
                raise AttributeError(_NOT_A_BASE)
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: L={self.n_items}, K={self.n_slots}, round {self.round}>"


class CountsAgent(Agent):
    """Base class of the agents that score items from their click counts, and that take `order`."""

    def __init__(
        self, n_items: int, n_slots: int, *, seed: int | None = None, order: str = "score"
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed)
        self._order = new_order(order, self.n_items)


class CompiledAgent:
    """The compiled loop's interface to an agent. Creating one compiles the agent's kernels.

    The loop calls the kernels just as `act` and `update` would, and then calls `advance` with the
    number of updates that it made.

    Attributes:
        rule: The compiled kernels.
        memory: The agent's state, random stream, last list, and map from index to item number.
        order: The state of the `order` option, or `None`.
        mutable_state: Everything that the loop modifies, which a checkpoint must save.
        subject: Any user's code in the kernels, whose results are compared with Python's.
    """

    seen = None  # The loop needs no array to detect repeated items, as these agents repeat none.
    should_stop = None  # These agents never end a run themselves.

    def __init__(self, agent: Agent, contextual: bool) -> None:
        self._agent = agent
        self.subject = agent._subject()
        agent._begin_compiled(contextual)
        rule = agent._compiled_rule()
        self.rule = rule if contextual else rule._replace(set_context=None)
        self.memory = (agent._state, agent._stream, agent._ranking, agent._item_at)
        self.order = agent._order
        self.mutable_state = self.memory, self.order

    @staticmethod
    def fits(agent: Any) -> bool:
        """Return whether the compiled loop can run this agent through its kernels."""
        return isinstance(agent, Agent) and agent._acts_by_kernels() and agent._has_kernels()

    @property
    def round(self) -> int:
        return self._agent.round

    def advance(self, rounds: int) -> None:
        self._agent.round += rounds

    def finish(self, repeats: int) -> None:
        """Do nothing: the state was updated in place, and no list had a repeated item to report."""


def compile_ahead(agent: object) -> None:
    """Compile an agent's kernels, if it has any, so that its first round is not slow."""
    if isinstance(agent, Agent) and agent._has_kernels():
        agent._compiled_rule()


def checked_feedback(
    ranking: ArrayLike, observation: ArrayLike, n_items: int, n_slots: int
) -> tuple[list[int], Ints]:
    """Validate a list and its feedback, and return both. Repeats of an item are marked unseen."""
    items = checks.ranking(ranking, n_items, n_slots)
    feedback = _checked_codes(*checks.slot_values("observation", observation, n_slots))
    if len(set(items)) < n_slots:
        feedback = _mark_repeats_unseen(items, feedback)
    return items, feedback


@functools.lru_cache(maxsize=1024)
def _checked_codes(*codes: int) -> Ints:
    """Return the codes as an array, or raise `ValueError` if no env could produce them."""
    # The user examined the slots down to the last click, or all of them if there was no click.
    click_slots = [slot for slot, code in enumerate(codes) if code == CLICK]
    n_examined = click_slots[-1] + 1 if click_slots else len(codes)
    examined, below = set(codes[:n_examined]), set(codes[n_examined:])
    if not (examined <= {NO_CLICK, CLICK} and below <= {UNSEEN}):
        raise ValueError(
            f"The observation {checks.brief(list(codes))} is impossible: every slot down to the "
            "last click is 0 or 1, every slot below it is 2, and with no click all are 0."
        )
    return np.array(codes, dtype=np.int64)


def _mark_repeats_unseen(items: list[int], feedback: Ints) -> Ints:
    repeated = np.ones(len(items), dtype=bool)
    _, first_slots = np.unique(items, return_index=True)
    repeated[first_slots] = False
    if (feedback[repeated] == CLICK).any():
        raise ValueError(
            f"The observation {checks.brief(feedback)} is impossible for the ranking "
            f"{checks.brief(items)}: a repeated item is never clicked."
        )
    return np.where(repeated, UNSEEN, feedback)
