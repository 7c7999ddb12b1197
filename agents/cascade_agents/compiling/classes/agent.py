"""A `@compiled` agent as the compiled loop takes it."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core import run_warnings
from _cascade_core.arrays import Ints, read_only
from _cascade_core.jit import allocating
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_agents.caller import Caller
from cascade_agents.compiling.classes.check import ClassCheck
from cascade_agents.compiling.classes.fallback import compile_or_warn
from cascade_agents.compiling.classes.methods import Entry
from cascade_agents.compiling.mark import is_marked
from cascade_agents.fast.base.agent import Rule, View

if TYPE_CHECKING:  # `fallback.py` imports the compiler, when it is first needed.
    from cascade_agents.compiling.classes.compiler import Compiled


class Turn(NamedTuple):
    """The same type for every class."""

    address: int
    given: View  # numba takes any `.view` for the method of an array.
    n_items: int
    failed_round: Ints
    observation: Ints  # the last one, for the check


# How each argument that a method may name is made. As in Python, it is the method's to keep.
_ARGUMENTS = {
    "features": "turn.given.features.copy() if turn.given.changes else turn.given.features",
    "available": "available(turn)",
    "reward": "turn.given.reward[0]",
    "state": f"turn.given.session[{STATE}]",
    "step": f"turn.given.session[{STEP}]",
    "next_state": f"turn.given.session[{NEXT_STATE}]",
}
_ACT = """
def entry(turn, t, stream, ranking):
    if not turn.failed_round[0]:
        turn.failed_round[0] = t
        take_list(method(self_at(turn.address){}), ranking, turn.n_items)
        turn.failed_round[0] = 0
"""
_UPDATE = """
def entry(turn, t, ranking, observation):
    if not turn.failed_round[0]:
        turn.failed_round[0] = t
        for slot in range(observation.size):
            turn.observation[slot] = observation[slot]
        method(self_at(turn.address), ranking.copy(), observation.copy(){})
        turn.failed_round[0] = 0
"""


@allocating
def take_list(items: Any, ranking: Ints, n_items: int) -> None:
    if len(items) != ranking.size:
        raise ValueError
    for slot in range(ranking.size):
        item = items[slot]
        if not (0 <= item < n_items and item == int(item)):
            raise ValueError
        ranking[slot] = item


@allocating
def available(turn: Turn) -> NDArray[np.int8]:
    flags = np.zeros(turn.n_items, np.int8)
    flags[: turn.given.n_offered[0]] = 1
    return flags


class ClassAgent:
    """Offers the loop what a `CompiledAgent` does."""

    order = None

    def __init__(
        self, compiled: "Compiled", turn: Turn, ranking: Ints, rounds: int, sessions: bool
    ) -> None:
        self._sessions = sessions
        self._compiled, self._check = compiled, ClassCheck(compiled, rounds)
        self._turn, self._ranking = turn._replace(address=compiled.address), ranking
        self.rule, self.round = Rule(*compiled.entries[::-1]), 1
        self.memory = (
            self._turn,
            np.zeros(4, np.uint64),
            ranking,
            np.arange(turn.n_items, dtype=np.int64),
        )
        self.seen = np.zeros(turn.n_items, dtype=bool)  # Its lists may repeat an item.

    @staticmethod
    def fits(agent: Any) -> bool:
        return is_marked(agent) and not {"act", "update"} & getattr(agent, "__dict__", {}).keys()

    @classmethod
    def of(
        cls, agent: Any, view: View, n_items: int, n_slots: int, rounds: int, sessions: bool
    ) -> "ClassAgent | None":
        """Compile an agent, or warn that it can't be and return `None`."""
        ranking, observation = np.arange(n_slots, dtype=np.int64), np.zeros(n_slots, np.int64)
        turn = Turn(0, view, n_items, np.zeros(1, np.int64), observation)
        made = _ARGUMENTS | ({} if view.features.size else {"features": "None"})
        caller = Caller(agent, view.changes, sessions)
        for_act, for_update = (
            "".join(f", {name}={made[name]}" for name in names)
            for names in (caller.for_act, caller.for_update)
        )
        helpers = {"take_list": take_list, "available": available}
        # `update` goes first, since it is the likelier to show that a field is too narrow.
        entries = [
            Entry("update", _UPDATE.format(for_update), (turn, 1, ranking, ranking), helpers),
            Entry("act", _ACT.format(for_act), (turn, 1, np.zeros(4, np.uint64), ranking), helpers),
        ]
        compiled = compile_or_warn(agent, entries)
        return None if compiled is None else cls(compiled, turn, ranking, rounds, sessions)

    def check(self, rounds: int) -> int:
        rounds, view = self._check.before(rounds), self._turn.given
        if self._check.is_due:  # The loop will have moved on to the next round's candidates.
            features = view.features.copy() if view.changes else read_only(view.features)
            self._candidates = {
                "features": features if features.size else None,
                "available": (np.arange(self._turn.n_items) < view.n_offered[0]).astype(np.int8),
                "state": view.session.item(STATE),
                "step": view.session.item(STEP),
            }
        return rounds

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        yield from self._check.watching(self._turn.failed_round)

    def advance(self, rounds: int) -> None:
        self.round += rounds
        self._check.after(rounds, self._play)

    def _play(self, twin: Any) -> list[tuple[str, Any, Any]]:
        caller, turn = Caller(twin, self._turn.given.changes, self._sessions), self._turn
        shown = np.array(ranking := caller.act(self._candidates))
        reward, next_state = turn.given.reward[0], turn.given.session.item(NEXT_STATE)
        caller.update(ranking, turn.observation.copy(), reward, self._candidates, next_state)
        return [("act() gives", self._ranking, shown)]

    def finish(self, repeats: int) -> None:
        self._compiled.store()
        if repeats:
            name = type(self._compiled.instance).__name__
            run_warnings.warn(
                f"{name}.act() repeats items in its lists, which wasted {repeats:,} slots in a "
                "run: nobody clicks an item the second time. top_k gives distinct items.",
                topic=f"{name} repeats an item",
            )
