"""Run tasks in the calling process, where a debugger works.

A worker gets a fresh copy of the user's class and its globals for each run. In this process there
is only one copy, so a run may leave state in it that changes the next run.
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
    execute,
    first_difference,
)
from cascade_gym.experiments.execution.worker_pool import WorkerPool
from cascade_gym.experiments.specs.fingerprints import content_hash

LEAKED_STATE_ADVICE = (
    "keeps state from one run to the next, in a class attribute, a global or a closure. Create "
    "that state in __init__"
)


class InProcessExecutor:
    """Runs tasks in this process, and detects state that leaks from one run to the next.

    Once a run has changed the state of the user's code, each later run is also played in a worker,
    from the initial state, and the worker's results are used. The run is still played here too,
    because the change may be only a log that the user wants complete. If the two results ever
    differ, the remaining runs go to the worker alone.

    Attributes:
        leak_source: The name of the agent or env whose leftover state has changed a result, if any.
    """

    def __init__(self, users_code: Iterable[Serialized[Any]], pool: WorkerPool) -> None:
        self.leak_source: str | None = None
        self._pool = pool
        self._runs = 0
        self._initial_hashes = {}
        self._caches = []  # the user's functions with `functools.cache`
        uncopyable = []
        for serialized in users_code:
            state = content_hash(serialized.content)
            self._caches += state.caches
            if _try_to_pack(serialized):
                self._initial_hashes[serialized] = state.hex
            else:
                uncopyable += state.opaque  # the names of the types that can't be pickled
        self._uncopyable_types = sorted(set(uncopyable))

    def outcomes(self, tasks: Iterator[Task]) -> Outcomes:
        for task in tasks:
            if self.leak_source:
                yield from self._pool.outcomes([itertools.chain([task], tasks)], jobs=1)
                return
            changed = [
                serialized
                for serialized in (task.spec, task.problem)
                if serialized in self._initial_hashes
                and _current_hash(serialized) != self._initial_hashes[serialized]
            ]
            outcome = self._run_here(task)
            if changed:
                outcome = self._check_in_worker(task, outcome, changed)
            yield task, outcome

    def _run_here(self, task: Task) -> Finished | Failure:
        self._runs += 1
        if self._uncopyable_types and self._runs == 2:  # Warn once, when sharing first matters.
            types = " and one ".join(self._uncopyable_types)
            messages.warn(
                f"All runs share one {types} from your code, which can't be copied. If one run "
                "changes it, later runs are affected. Create it in __init__ instead."
            )
        for cache in self._caches:  # An earlier run may have modified a cached array.
            cache.cache_clear()
        return execute(task)

    def _check_in_worker(
        self, task: Task, local: Finished | Failure, changed: list[Serialized[Any]]
    ) -> Finished | Failure:
        """Repeat a task from the initial state, and return the outcome that should count."""
        fresh = self._run_in_worker(task)
        if isinstance(fresh, Finished) and not first_difference(task, local, fresh._asdict()):
            return fresh
        repeated = self._run_in_worker(task)
        if isinstance(fresh, Failure) or first_difference(task, repeated, fresh._asdict()):
            # The code fails in a worker, or isn't repeatable even there, so stop checking it.
            for serialized in changed:
                del self._initial_hashes[serialized]
            return local
        # The worker's result is repeatable, and differs from the local one.
        self.leak_source = task.label if task.spec in changed else task.problem.content.subject
        messages.warn(
            f"{self.leak_source} {LEAKED_STATE_ADVICE}. The remaining runs use a worker process, "
            "where each starts from the initial state."
        )
        return fresh

    def _run_in_worker(self, task: Task) -> Finished | Failure:
        [(_, outcome)] = self._pool.outcomes([[task]], jobs=1)
        return outcome


def _current_hash(serialized: Serialized[Any]) -> str:
    return content_hash(serialized.content).hex


def _try_to_pack(serialized: Serialized[Any]) -> bool:
    """Pickle an object in its current state, and return whether that worked."""
    try:
        serialized.pack()
    except ValueError:
        return False
    return True
