"""Connect a `@compiled` object to the compiled loop that plays the rounds, and to `check.py`.

The loop calls two functions with fixed signatures, but a user's `act` and `update` choose their own
arguments. `ClassAgent` generates a small *entry* function for each method, which has the loop's
signature and calls the method. `ObjectSubject` lets `check.py` rewind an agent or a click model,
and replay a round in Python to compare the results.
"""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from _cascade_core import messages
from _cascade_core.arrays import Floats, Ints, Words, read_only
from _cascade_core.jit import allocating
from _cascade_core.spaces import NEXT_STATE, STATE, STEP
from cascade_agents.caller import Caller
from cascade_agents.compiling import branches
from cascade_agents.compiling.check import Result, Subject, copy_of
from cascade_agents.compiling.checkpoint import Attributes
from cascade_agents.compiling.classes.methods import Entry, attribute_reader, find_reachable
from cascade_agents.compiling.decorator import has_compiled_decorator, is_built_in_agent
from cascade_agents.compiling.explanations import warn_if_not_compiled
from cascade_agents.fast.base.agent import Rule, View
from cascade_agents.fast.base.history import Delivery, History, first_rounds

if TYPE_CHECKING:
    from cascade_agents.compiling.classes.compiler import CompiledObject


# Takes a compiled round's list and feedback, and returns a function that plays that round in Python
# and pairs up what the methods returned. `ObjectSubject` adds the attributes to those pairs.
Replay = Callable[[Ints, Ints], Callable[[], list[Result]]]


def compile_or_warn(
    instance: Any, entries: list[Entry], first_flag: int, extras: Mapping[str, Any] | None = None
) -> "CompiledObject | None":
    """Compile an object, or warn and return `None`. `compile_object` explains the arguments."""
    if not numba.config.DISABLE_JIT:
        with warn_if_not_compiled(type(instance).__name__):
            from cascade_agents.compiling.classes.compiler import compile_object

            return compile_object(instance, entries, extras or {}, first_flag)
    return None


class ObjectSubject(Subject):
    """Checks a `@compiled` object: its methods' results and its attributes must match Python's."""

    def __init__(self, compiled: "CompiledObject", replay: Replay) -> None:
        super().__init__(type(compiled.instance).__name__, compiled.functions)
        self._compiled = compiled
        self._replay = replay
        self.is_built_in = is_built_in_agent(compiled.instance)

    def state(self) -> list[Any]:
        compiled = self._compiled
        compiled.store()
        return [Attributes(compiled.instance, compiled.attribute_names), *compiled.extras.values()]

    def rewind(self) -> None:
        self._compiled.rewind()

    def replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        self._compiled.store()
        play = self._replay(shown, feedback)
        after_compiled = self._copy_attributes()

        def results() -> list[Result]:
            returned = play()
            after_python = self._copy_attributes()
            return returned + [
                Result(f"self.{name} is", after_compiled[name], after_python[name])
                for name in after_compiled
            ]

        return results

    def _copy_attributes(self) -> dict[str, Any]:
        compiled = self._compiled
        attributes = {
            name: getattr(compiled.instance, name, None) for name in compiled.attribute_names
        }
        return {name: copy_of(value) for name, value in {**attributes, **compiled.extras}.items()}


class LoopState(NamedTuple):
    """The state that the loop passes to the entry functions.

    Its numba type is the same for every class, so the loop is compiled only once.
    """

    address: int  # of the struct that holds the agent's attributes
    env_view: View  # It can't be called `view`, which numba would take for the array method.
    n_items: int


# Source code for each optional argument of `act` and `update`. Arrays that the loop overwrites are
# copied, because the method may keep a reference to them.
_ARGUMENTS = {
    "features": (
        "loop_state.env_view.features.copy() if loop_state.env_view.is_contextual "
        "else loop_state.env_view.features"
    ),
    "available": "available(loop_state)",
    "reward": "loop_state.env_view.reward[0]",
    "state": f"loop_state.env_view.session[{STATE}]",
    "step": f"loop_state.env_view.session[{STEP}]",
    "next_state": f"loop_state.env_view.session[{NEXT_STATE}]",
}
# Source code for the entry functions. `{}` is replaced by the optional arguments, `method` is the
# compiled method, and `self_at` returns the struct at an address, which serves as `self`.
_ACT = """
def entry(loop_state, t, stream, ranking):
    copy_ranking(method(self_at(loop_state.address){}), ranking, loop_state.n_items)
"""
_UPDATE = """
def entry(loop_state, t, ranking, observation):
    method(self_at(loop_state.address), ranking.copy(), observation.copy(){})
"""
_SHOULD_STOP = """
def entry(loop_state):
    value = method(self_at(loop_state.address))
    return value is not None and bool(value != 0)
"""


@allocating
def copy_ranking(items: Any, ranking: Ints, n_items: int) -> None:
    """Copy the list that `act` returned into `ranking`. Raise `ValueError` if it is invalid."""
    if len(items) != ranking.size:
        raise ValueError
    for slot in range(ranking.size):
        item = items[slot]
        if not (0 <= item < n_items and item == int(item)):
            raise ValueError
        ranking[slot] = item


@allocating
def available(loop_state: LoopState) -> NDArray[np.int8]:
    """Return the 0/1 mask of the items on offer in this round."""
    flags = np.zeros(loop_state.n_items, np.int8)
    flags[: loop_state.env_view.n_offered[0]] = 1
    return flags


class ClassAgent:
    """A `@compiled` agent, with the interface that the loop expects of a `CompiledAgent`."""

    order = None  # The loop never rearranges this agent's lists.
    mutable_state = ()  # A replay needs no extra arrays, since `subject` saves the whole object.

    def __init__(
        self,
        compiled: "CompiledObject",
        loop_state: LoopState,
        ranking: Ints,
        caller: Caller,
        delivery: Delivery,
    ) -> None:
        self._delivery = delivery
        self._compiled = compiled
        self._loop_state = loop_state
        self._ranking = ranking
        self._caller = caller
        self.subject = ObjectSubject(compiled, self._replay)
        update, act, *others = compiled.entries
        self.should_stop = others[0] if others else None
        self.rule = Rule(choose=act, learn=update)
        self.round = 1
        self._stream = np.zeros(4, np.uint64)  # Unused: the object has its own generators.
        self._items = np.arange(loop_state.n_items, dtype=np.int64)
        # Scratch space with which the loop finds repeated items in a list.
        self.seen = np.zeros(loop_state.n_items, dtype=bool)

    @property
    def memory(self) -> tuple[LoopState, Words, Ints, Ints]:
        """The agent's state, random stream, ranking and item numbering, as the loop takes them."""
        loop_state = self._loop_state._replace(address=self._compiled.address)
        return loop_state, self._stream, self._ranking, self._items

    @staticmethod
    def fits(agent: Any) -> bool:
        """Return whether the agent is `@compiled`, with no `act` or `update` set on the object."""
        if not has_compiled_decorator(agent):
            return False
        return {"act", "update"}.isdisjoint(getattr(agent, "__dict__", {}))

    @classmethod
    def of(
        cls, agent: Any, view: View, n_items: int, n_slots: int, sessions: bool, delivery: Delivery
    ) -> "ClassAgent | None":
        """Compile an agent, or warn that it can't be and return `None`."""
        ranking = np.arange(n_slots, dtype=np.int64)
        loop_state = LoopState(address=0, env_view=view, n_items=n_items)
        sources = dict(_ARGUMENTS)
        if not view.features.size:
            sources["features"] = "None"
        caller = Caller(agent, view.is_contextual, sessions)
        for_act = "".join(f", {name}={sources[name]}" for name in caller.for_act)
        for_update = "".join(f", {name}={sources[name]}" for name in caller.for_update)
        helpers = {"copy_ranking": copy_ranking, "available": available}
        stream = np.zeros(4, np.uint64)
        # The tuples are example arguments, of which only the types matter. `update` comes first: it
        # is more likely to show that an attribute needs a wider type, which restarts the compiling.
        entries = [
            Entry("update", _UPDATE.format(for_update), (loop_state, 1, ranking, ranking), helpers),
            Entry("act", _ACT.format(for_act), (loop_state, 1, stream, ranking), helpers),
        ]
        name = delivery.stop_when
        if name and (name in dir(agent) or name in find_reachable(type(agent), entries).assigned):
            reader = attribute_reader(name)
            entries.append(Entry("_stop_when_", _SHOULD_STOP, (loop_state,), {}, function=reader))
        compiled = compile_or_warn(agent, entries, branches.AGENT)
        return None if compiled is None else cls(compiled, loop_state, ranking, caller, delivery)

    def advance(self, rounds: int) -> None:
        self.round += rounds

    def _replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        view = self._loop_state.env_view
        queue, stop_when, status = self._delivery
        n_updates, has_stopped = status.tolist()
        # Copy what the compiled round left, since the caller restores the state from before it.
        next_state = view.session.item(NEXT_STATE)
        batch = None if queue is None else copy.deepcopy(first_rounds(queue, n_updates))

        def play() -> list[Result]:
            inputs = self._inputs(view.features, self._items < view.n_offered[0], view.session)
            ranking = np.array(self._caller.act(inputs), dtype=np.int64)
            results = [Result("act() gives", self._ranking, ranking)]
            updates = [(ranking.copy(), feedback.copy(), view.reward.item(), inputs, next_state)]
            if batch is not None:
                updates = [self._queued_update(batch, row) for row in range(n_updates)]
            for number, arguments in enumerate(updates, start=1):
                self._caller.update(*arguments)
                if stop_when and self.should_stop is not None:
                    compiled = bool(has_stopped) and number == len(updates)
                    python = bool(getattr(self._compiled.instance, stop_when, False))
                    results.append(Result(f"self.{stop_when} is", compiled, python))
            return results

        return play

    def _inputs(self, features: Floats, available: Any, session: Ints) -> dict[str, Any]:
        """Return one round's optional arguments of `act` and `update`, as Python gets them."""
        is_contextual = self._loop_state.env_view.is_contextual
        features = features.copy() if is_contextual else read_only(features)
        return {
            "features": features if features.size else None,
            "available": available.astype(np.int8),
            "state": session.item(STATE),
            "step": session.item(STEP),
        }

    def _queued_update(self, batch: History, row: int) -> tuple[Any, ...]:
        """Return the arguments of `Caller.update` for one round of a batch."""
        view, session = self._loop_state.env_view, batch.sessions[row]
        if view.is_contextual:
            inputs = self._inputs(batch.features[row], batch.available[row], session)
        else:
            inputs = self._inputs(view.features, np.ones(self._items.size), session)
        reward, next_state = batch.rewards.item(row), session.item(NEXT_STATE)
        return batch.rankings[row], batch.feedback[row], reward, inputs, next_state

    def finish(self, repeats: int) -> None:
        """End a run: update the Python object, and warn if its lists repeated items."""
        self._compiled.store()
        if repeats:
            name = type(self._compiled.instance).__name__
            messages.warn(
                f"{name}.act() repeats items in its lists, which wasted {repeats:,} slots in a "
                "run: nobody clicks an item the second time. top_k gives distinct items.",
                topic=f"{name} repeats an item",
            )
