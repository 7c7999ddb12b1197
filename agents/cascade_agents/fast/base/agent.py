"""What every built-in agent shares: the checks, the tie order and the calls into its kernels."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from _cascade_core.jit import CallsKernels, compile_for, keeps_methods
from _cascade_core.numba_internals import entry_point
from _cascade_core.random_streams import new_stream
from cascade_agents.fast.base.order import Order, arrange, new_order, watch

# Mixed into the seed, so that an agent and an env with the same seed draw different numbers.
_AGENT_STREAM = 0xA6E27
_NOT_A_BASE = (
    "Agent keeps its counts and chooses its lists only for the built-in agents. Make yours from a "
    "formula with cascade_agents.score_agent, or as a plain class with act and update and no base."
)


class Rule(NamedTuple):
    """An algorithm, as two kernels over its state.

    `choose(state, t, stream, ranking)` overwrites last round's `ranking` with round t's.
    `learn(state, t, ranking, observation)` takes in round t's feedback. An agent that can rank
    other candidates in every round takes them in with `set_context(state, features, count)`.
    """

    choose: Callable[..., None]
    learn: Callable[..., None]
    set_context: Any = None


class View(NamedTuple):
    """All that the compiled loop shows an agent, besides the feedback. It changes in place."""

    features: Floats  # with no rows if there are none
    n_offered: Ints  # The candidates come first.
    changes: bool  # whether each round has its own candidates
    reward: Floats  # the last list's
    session: Ints  # the user's STATE, STEP and NEXT_STATE, which stay 0 if they have none


class Agent(CallsKernels):
    """The base of the built-in agents. For your own, use `score_agent` or a plain class.

    The agents' formulas use these symbols. t is the round, N is the number of rounds in which an
    item was examined, and m is its click rate in them. An agent shows the K items with the highest
    scores. Where it takes `order`, that sets their order in the list:

    - `"score"` puts the highest score on top.
    - `"uncertain"` puts the least examined item on top.
    - `"auto"` lifts only barely known items, until the clicks show that the slot matters.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers. With `None` they differ each time.

    Attributes:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        round: The paper's t: one more than the number of updates so far.

    Raises:
        ValueError: If a size is not a whole number of at least 1, `n_slots` is more than `n_items`,
            or the seed is negative.
    """

    name: ClassVar[str]
    # Raise it when a correction changes an agent's figures, so that stored runs are redone.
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
            self._ordering[0](self._order, self._state.counts.examined, self._ranking)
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
        places = self._place_of.take(items)
        self._calls.learn(self._state, self.round, places, feedback)
        if self._order is not None:
            self._ordering[1](self._order, places, feedback)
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
        """Each item's weight, as the agent now estimates it."""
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
        return keeps_methods(self, Agent, "act", "update")

    def _begin_compiled(self, contextual: bool) -> None:
        """Get ready for the compiled loop."""

    def _has_kernels(self) -> bool:
        return hasattr(type(self), "_rule")

    def _subject(self) -> Any:
        """Return what to check against Python, if the kernels were compiled from a user's code."""
        return None

    def _compiled_rule(self) -> Rule:
        slots = self._ranking
        return Rule(
            compile_for(self._rule.choose, self._state, self.round, self._stream, slots),
            compile_for(self._rule.learn, self._state, self.round, slots, slots),
        )

    @functools.cached_property
    def _ordering(self) -> tuple[Callable[..., None], Callable[..., None]]:
        order, slots = self._order, self._ranking
        return (
            entry_point(compile_for(arrange, order, self._state.counts.examined, slots)),
            entry_point(compile_for(watch, order, slots, slots)),
        )

    @functools.cached_property
    def _calls(self) -> Rule:
        return Rule(*(kernel and entry_point(kernel) for kernel in self._compiled_rule()))

    if not TYPE_CHECKING:  # It would hide every misspelt attribute from mypy.

        def __getattr__(self, name: str) -> Any:
            is_ours = name in ("_calls", "_state", "counts", "estimates", "n_items", "round")
            raise AttributeError(
                _NOT_A_BASE if is_ours else f"{type(self).__name__} has no attribute {name!r}"
            )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: L={self.n_items}, K={self.n_slots}, round {self.round}>"


class CountsAgent(Agent):
    """An agent that ranks by a score on its counts, and can show those K items in another order.

    `order="uncertain"` puts the least examined on top. `"auto"` lifts only the barely known, until
    the clicks show that the slot matters.
    """

    def __init__(
        self, n_items: int, n_slots: int, *, seed: int | None = None, order: str = "score"
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed)
        self._order = new_order(order, self.n_items)


class CompiledAgent:
    """All that the compiled loop may use of an agent. Making one compiles the agent's kernels.

    The loop calls the `rule` on the `memory`, and keeps the `order`, just as `act` and `update`
    would, and then says with `advance` how many rounds it played. They change only what is in
    `changing`. If the kernels hold a user's code, `subject` is that, to check against its Python.
    """

    seen = None  # Its lists repeat no item.

    def __init__(self, agent: Agent, contextual: bool) -> None:
        self._agent, self.subject = agent, agent._subject()
        agent._begin_compiled(contextual)
        rule = agent._compiled_rule()
        self.rule = rule if contextual else rule._replace(set_context=None)
        self.memory = (agent._state, agent._stream, agent._ranking, agent._item_at)
        self.order = agent._order
        self.changing = self.memory, self.order

    @staticmethod
    def fits(agent: Any) -> bool:
        return isinstance(agent, Agent) and agent._acts_by_kernels() and agent._has_kernels()

    @property
    def round(self) -> int:
        return self._agent.round

    def advance(self, rounds: int) -> None:
        self._agent.round += rounds

    def finish(self, repeats: int) -> None:
        """End the run."""


def compile_ahead(agent: object) -> None:
    """Compile whatever kernels an agent has, so that its first round doesn't."""
    if isinstance(agent, Agent) and agent._has_kernels():
        agent._compiled_rule()


def checked_feedback(
    ranking: ArrayLike, observation: ArrayLike, n_items: int, n_slots: int
) -> tuple[list[int], Ints]:
    """Refuse what no env gives. A repeated item's later slots become unseen."""
    items = checks.ranking(ranking, n_items, n_slots)
    feedback = _possible_feedback(*checks.slot_values("observation", observation, n_slots))
    return items, _without_repeats(items, feedback) if len(set(items)) < n_slots else feedback


@functools.lru_cache(maxsize=1024)
def _possible_feedback(*codes: int) -> Ints:
    read = len(codes) - codes[::-1].index(CLICK) if CLICK in codes else len(codes)
    if not set(codes[:read]) <= {NO_CLICK, CLICK} or not set(codes[read:]) <= {UNSEEN}:
        raise ValueError(
            f"The observation {checks.brief(list(codes))} is impossible: every slot down to the "
            "last click is 0 or 1, every slot below it is 2, and with no click all are 0."
        )
    return np.array(codes, dtype=np.int64)


def _without_repeats(items: list[int], feedback: Ints) -> Ints:
    repeated = np.ones(len(items), dtype=bool)
    repeated[np.unique(items, return_index=True)[1]] = False
    if (feedback[repeated] == CLICK).any():
        raise ValueError(
            f"The observation {checks.brief(feedback)} is impossible for the ranking "
            f"{checks.brief(items)}: a repeated item is never clicked."
        )
    return np.where(repeated, UNSEEN, feedback)
