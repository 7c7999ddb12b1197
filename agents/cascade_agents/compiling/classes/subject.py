"""A `@compiled` object, as the check against Python takes it."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numba

from _cascade_core.arrays import Ints
from cascade_agents.compiling.check import Result, Subject, copy_of
from cascade_agents.compiling.checkpoint import Attributes
from cascade_agents.compiling.classes.methods import Entry
from cascade_agents.compiling.explanations import or_left_to_python
from cascade_agents.compiling.mark import CHECKS_ONLY

if TYPE_CHECKING:
    from cascade_agents.compiling.classes.compiler import Compiled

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
