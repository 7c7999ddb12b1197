"""Adapt a `@compiled` object to the check against Python, and an agent to the compiled loop."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from _cascade_core import messages
from _cascade_core.arrays import Ints, Words, read_only
from _cascade_core.jit import allocating
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_agents.caller import Caller
from cascade_agents.compiling import branches
from cascade_agents.compiling.check import Result, Subject, copy_of
from cascade_agents.compiling.checkpoint import Attributes
from cascade_agents.compiling.classes.methods import Entry
from cascade_agents.compiling.decorator import CHECKS_ONLY, is_marked
from cascade_agents.compiling.explanations import or_left_to_python
from cascade_agents.fast.base.agent import Rule, View

if TYPE_CHECKING:
    from cascade_agents.compiling.classes.compiler import Compiled


# A `@compiled` object, as the check against Python takes it.


# As `Subject.replay`, for the results of the object's methods alone.
Replay = Callable[[Ints, Ints], Callable[[], list[Result]]]


def compile_or_warn(
    instance: Any, entries: list[Entry], start: int, extras: Mapping[str, Any] | None = None
) -> "Compiled | None":
    """Return the object in compiled code, or `None`. `extras` are further fields for it."""
    if not numba.config.DISABLE_JIT:
        with or_left_to_python(type(instance).__name__):
            from cascade_agents.compiling.classes.compiler import compile_object

            return compile_object(instance, entries, extras or {}, start)
    return None


class ObjectSubject(Subject):
    """Besides the methods' results, every attribute must agree with Python's after a round."""

    def __init__(self, compiled: "Compiled", replay: Replay) -> None:
        super().__init__(type(compiled.instance).__name__, compiled.functions)
        self._compiled, self._replay = compiled, replay
        self.is_trusted = CHECKS_ONLY in vars(type(compiled.instance))

    def state(self) -> list[Any]:
        compiled = self._compiled
        compiled.store()
        return [Attributes(compiled.instance, compiled.names), *compiled.extras.values()]

    def rewind(self) -> None:
        self._compiled.rewind()

    def replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        self._compiled.store()
        play, compiled = self._replay(shown, feedback), self._attributes()

        def results() -> list[Result]:
            returned, python = play(), self._attributes()
            return returned + [Result(f"self.{n} is", compiled[n], python[n]) for n in compiled]

        return results

    def _attributes(self) -> dict[str, Any]:
        compiled = self._compiled
        own = {name: getattr(compiled.instance, name, None) for name in compiled.names}
        return {name: copy_of(value) for name, value in {**own, **compiled.extras}.items()}


# A `@compiled` agent as the compiled loop takes it.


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
            messages.warn(
                f"{name}.act() repeats items in its lists, which wasted {repeats:,} slots in a "
                "run: nobody clicks an item the second time. top_k gives distinct items.",
                topic=f"{name} repeats an item",
            )
