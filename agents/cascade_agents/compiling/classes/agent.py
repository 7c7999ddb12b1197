"""A `@compiled` agent as the compiled loop takes it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core import run_warnings
from _cascade_core.arrays import Ints, Words, read_only
from _cascade_core.jit import allocating
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_agents.caller import Caller
from cascade_agents.compiling import branches
from cascade_agents.compiling.check import Result
from cascade_agents.compiling.classes.methods import Entry
from cascade_agents.compiling.classes.subject import ObjectSubject, compile_or_warn
from cascade_agents.compiling.mark import is_marked
from cascade_agents.fast.base.agent import Rule, View

if TYPE_CHECKING:  # `subject.py` imports the compiler, when it is first needed.
    from cascade_agents.compiling.classes.compiler import Compiled


class Turn(NamedTuple):
    """The same type for every class."""

    address: int
    given: View  # numba takes any `.view` for the method of an array.
    n_items: int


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
    take_list(method(self_at(turn.address){}), ranking, turn.n_items)
"""
_UPDATE = """
def entry(turn, t, ranking, observation):
    method(self_at(turn.address), ranking.copy(), observation.copy(){})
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
    changing = ()  # All that a round changes is in the object.

    def __init__(self, compiled: "Compiled", turn: Turn, ranking: Ints, caller: Caller) -> None:
        self._compiled, self._turn, self._ranking, self._caller = compiled, turn, ranking, caller
        self.subject = ObjectSubject(compiled, self._replay)
        self.rule, self.round = Rule(*compiled.entries[::-1]), 1
        self._stream, self._items = np.zeros(4, np.uint64), np.arange(turn.n_items, dtype=np.int64)
        self.seen = np.zeros(turn.n_items, dtype=bool)  # Its lists may repeat an item.

    @property
    def memory(self) -> tuple[Turn, Words, Ints, Ints]:
        turn = self._turn._replace(address=self._compiled.address)
        return turn, self._stream, self._ranking, self._items

    @staticmethod
    def fits(agent: Any) -> bool:
        return is_marked(agent) and not {"act", "update"} & getattr(agent, "__dict__", {}).keys()

    @classmethod
    def of(
        cls, agent: Any, view: View, n_items: int, n_slots: int, sessions: bool
    ) -> "ClassAgent | None":
        """Compile an agent, or warn that it can't be and return `None`."""
        ranking, turn = np.arange(n_slots, dtype=np.int64), Turn(0, view, n_items)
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
        compiled = compile_or_warn(agent, entries, branches.AGENT)
        return None if compiled is None else cls(compiled, turn, ranking, caller)

    def advance(self, rounds: int) -> None:
        self.round += rounds

    def _replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        view = self._turn.given
        next_state = view.session.item(NEXT_STATE)

        def play() -> list[Result]:
            features = view.features.copy() if view.changes else read_only(view.features)
            candidates = {
                "features": features if features.size else None,
                "available": (self._items < view.n_offered[0]).astype(np.int8),
                "state": view.session.item(STATE),
                "step": view.session.item(STEP),
            }
            ranking = np.array(self._caller.act(candidates), dtype=np.int64)
            reward = view.reward.item()
            self._caller.update(ranking.copy(), feedback.copy(), reward, candidates, next_state)
            return [Result("act() gives", self._ranking, ranking)]

        return play

    def finish(self, repeats: int) -> None:
        self._compiled.store()
        if repeats:
            name = type(self._compiled.instance).__name__
            run_warnings.warn(
                f"{name}.act() repeats items in its lists, which wasted {repeats:,} slots in a "
                "run: nobody clicks an item the second time. top_k gives distinct items.",
                topic=f"{name} repeats an item",
            )
