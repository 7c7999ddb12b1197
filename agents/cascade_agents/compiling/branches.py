"""Count the rounds in which compiled code takes each of its branches.

At each `if` and each loop, a user's compiled function sets one of two flags: one for each way that
it can go. After a round, `tally` counts and clears the flags. Cached machine code can't hold an
address, so all flags lie in one table that it finds by name, as it would find a C variable.
"""

import dis
import functools
import itertools
import threading
import types
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import llvmlite.binding
import numpy as np
from numpy.typing import NDArray

from _cascade_core.arrays import Ints
from _cascade_core.introspection import with_nested
from _cascade_core.jit import kernel
from cascade_agents.compiling.snapshot import NotCompilable

TABLE_NAME = "cascade_gym_branch_flags"
# An agent and a click model can play in one loop, so each has its own half of the table.
_HALF = 2**14
AGENT, CLICK_MODEL = 0, _HALF
_table = np.zeros(2 * _HALF, dtype=np.uint8)
llvmlite.binding.add_symbol(TABLE_NAME, _table.ctypes.data)
# Held while code that sets flags is running, since all threads share the table.
table_lock = threading.RLock()


class Branches(NamedTuple):
    """The first entry of each array stands for the code that runs in every round."""

    flags: NDArray[np.uint8]
    rounds: Ints


@kernel
def tally(branches: Branches) -> bool:
    """End a round. Say whether it was the 1st, 2nd, 4th, 8th… to take any one branch."""
    flags, rounds, is_due = branches.flags, branches.rounds, False
    flags[0] = 1
    for branch in range(flags.size):
        if flags[branch]:
            flags[branch] = 0
            rounds[branch] += 1
            is_due |= (rounds[branch] & (rounds[branch] - 1)) == 0
    return is_due


class Functions:
    """The user's functions in a snapshot, numbered alike in every process.

    Args:
        key: The snapshot's key, which holds their code objects.
        start: Where their flags begin in the table, `AGENT` or `CLICK_MODEL`.
        branching: The names of any functions whose two arguments each count as a branch.
    """

    def __init__(self, key: Hashable, start: int, branching: tuple[str, ...] = ()) -> None:
        self.codes, self.start = list(_codes_in(key)), start
        room = (_room_for(code, branching) for code in self.codes)
        self._firsts = list(itertools.accumulate(room, initial=start + 1))
        if self._firsts[-1] > start + _HALF:
            code = self.codes[0]
            raise NotCompilable("it has too many branches", code.co_filename, code.co_firstlineno)

    def number_of(self, code: types.CodeType) -> int:
        """Find a function by a copy of its code, whose arguments may have been rearranged."""
        places = [(own.co_firstlineno, own.co_name, own.co_code) for own in self.codes]
        return places.index((code.co_firstlineno, code.co_name, code.co_code))

    def flags_of(self, number: int) -> range:
        """Return the first flag of each pair that this function may use."""
        return range(self._firsts[number], self._firsts[number + 1], 2)

    def new_branches(self) -> Branches:
        flags = _table[self.start : self._firsts[-1]]
        return Branches(flags, np.zeros(flags.size, dtype=np.int64))


def _codes_in(key: Hashable) -> Iterator[types.CodeType]:
    if isinstance(key, types.CodeType):
        yield key
    elif isinstance(key, tuple):
        for part in key:
            yield from _codes_in(part)


@functools.lru_cache(maxsize=256)
def _room_for(outer: types.CodeType, branching: tuple[str, ...]) -> int:
    """Leave extra room for an inner function, which numba copies to each place that calls it."""
    flags = 0
    for code in with_nested(outer):
        steps = list(dis.get_instructions(code))
        branches = sum("_IF_" in step.opname or step.opname == "FOR_ITER" for step in steps)
        branches += 2 * sum(step.argval in branching for step in steps if "GLOBAL" in step.opname)
        is_comprehension = code.co_name == "<listcomp>"
        flags += 2 * branches * (1 if code is outer or is_comprehension else 4)
    return flags
