"""Derive each run's seeds, and seed the global random generators for a run."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from _cascade_core import checks, isolation

_global_state_lock = threading.RLock()


class Seeds(NamedTuple):
    """The three independent seeds of a run. The store keeps them under these names."""

    problem: int  # the env's `instance_seed`, which draws the items' attraction probabilities
    users: int  # the seed of `env.reset`, which decides the clicks
    agent: int


def seeds_of(seed: int, run: int, tuning: bool = False) -> Seeds:
    """Derive a run's seeds from the experiment's seed and the run's number, and nothing else."""
    # No run has the number MAX_RUNS, so a tuning run never shares its seeds with an ordinary run.
    key = [run, checks.MAX_RUNS] if tuning else [run]
    sequence = np.random.SeedSequence(seed, spawn_key=key)
    return Seeds(*sequence.generate_state(3).tolist())


@contextlib.contextmanager
def seeded_global_state(seed: int) -> Iterator[None]:
    """Seed the global generators for one run of code that may use them, then put them back.

    Otherwise the results of such code would depend on what its worker had run before.
    """
    torch = sys.modules.get("torch")
    with _global_state_lock, isolation.preserve_random_state(), contextlib.ExitStack() as undo:
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.manual_seed(seed)
            torch.set_num_threads(1)  # Rounding errors can depend on the number of threads.
        yield
