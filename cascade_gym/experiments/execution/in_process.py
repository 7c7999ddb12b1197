"""Carry tasks out in the caller's own process, where a debugger works.

A worker gets a new copy of the user's class and of its globals with each run. Here there is only
the one, so a run may leave something behind in it that changes the next.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from _cascade_core import messages
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.task import (
    Failure,
    Finished,
    Outcomes,
    Task,
    difference,
    execute,
)
from cascade_gym.experiments.execution.workers import WorkerPool
from cascade_gym.experiments.specs.fingerprints import content_hash

ADVICE = (
    "keeps state from one run to the next, in a class attribute, a global or a closure. Make that "
    "state in __init__"
)


class InProcess:
    """Watches the user's code. Once a run has changed it, the results come from a worker.

    The change may be a mere log, which the user will want whole. So each run is still played here
    too, for as long as it has the worker's results.
    """

    def __init__(self, users_code: Iterable[Serialized[Any]], pool: WorkerPool) -> None:
        self._pool = pool
        self._first_states, self._caches, shared = {}, [], []
        for serialized in users_code:
            state = content_hash(serialized.content)
            self._caches += state.caches
            if _packs(serialized):
                self._first_states[serialized] = state.hex
            else:
                shared += state.opaque
        self._shared, self._runs = sorted(set(shared)), 0
        self.leaker: str | None = None

    def outcomes(self, tasks: Iterator[Task]) -> Outcomes:
        for task in tasks:
            if self.leaker:
                yield from self._pool.outcomes([itertools.chain([task], tasks)], 1)
                return
            changed = [
                serialized
                for serialized in (task.spec, task.problem)
                if serialized in self._first_states
                and _state(serialized) != self._first_states[serialized]
            ]
            outcome = self._here(task)
            yield task, self._from_first_state(task, outcome, changed) if changed else outcome

    def _here(self, task: Task) -> Finished | Failure:
        self._runs += 1
        if self._shared and self._runs == 2:
            messages.warn(
                f"All runs share one {' and one '.join(self._shared)} of your code's, which "
                "can't be copied. If a run changes it, that changes the later ones: make it "
                "in __init__."
            )
        for cache in self._caches:  # A run may have changed an array that one holds.
            cache.cache_clear()
        return execute(task)

    def _from_first_state(
        self, task: Task, here: Finished | Failure, changed: list[Serialized[Any]]
    ) -> Finished | Failure:
        ((_, fresh),) = self._pool.outcomes([[task]], 1)
        if isinstance(fresh, Finished) and not difference(task, here, fresh._asdict()):
            return fresh
        ((_, again),) = self._pool.outcomes([[task]], 1)
        if isinstance(fresh, Failure) or difference(task, again, fresh._asdict()):
            for (
                serialized
            ) in changed:  # It can't run there, or isn't repeatable whatever its state.
                del self._first_states[serialized]
            return here
        self.leaker = task.label if task.spec in changed else task.problem.content.subject
        messages.warn(
            f"{self.leaker} {ADVICE}. The other runs go to a worker, so that each starts as the "
            "first did."
        )
        return fresh


def _state(serialized: Serialized[Any]) -> str:
    return content_hash(serialized.content).hex


def _packs(serialized: Serialized[Any]) -> bool:
    """Pack it as it now is, if it can be."""
    try:
        serialized.pack()
    except ValueError:
        return False
    return True
