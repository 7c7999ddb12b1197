"""Count how often compiled code takes each branch, to decide which rounds to replay in Python.

Replaying every round in Python would be too slow, and replaying at fixed times would miss code that
rarely runs. So each `if` and each loop in a user's compiled function has two *branch flags*, bytes
that record which way it went. `classes/guards.py` inserts the code that sets them. After a round,
`tally` counts and clears the flags. The round is replayed if any count has just reached a power of
two.

Cached machine code can't contain a memory address, so all the flags are in one table that the code
finds by name, like a C global variable.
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
AGENT, CLICK_MODEL = 0, _HALF  # the index at which each half starts
_table = np.zeros(2 * _HALF, dtype=np.uint8)
llvmlite.binding.add_symbol(TABLE_NAME, _table.ctypes.data)
# Held while code that sets flags is running, since all threads share the table.
table_lock = threading.RLock()


class Branches(NamedTuple):
    """The branch counters of one agent or click model. Entry 0 counts every round."""

    flags: NDArray[np.uint8]  # whether the current round has taken each branch
    rounds: Ints  # how many rounds have taken each branch


@kernel
def tally(branches: Branches) -> bool:
    """Count and clear a round's flags. Return whether any count has reached a power of two."""
    flags, rounds = branches.flags, branches.rounds
    is_due = False
    flags[0] = 1
    for branch in range(flags.size):
        if flags[branch]:
            flags[branch] = 0
            rounds[branch] += 1
            is_due |= (rounds[branch] & (rounds[branch] - 1)) == 0  # true for a power of two
    return is_due


class UserFunctions:
    """Numbers the user's functions, the same way in every process, and assigns their flags.

    Args:
        key: Nested tuples that contain the functions' code objects, as `Snapshot.key` does.
        first_flag: The index of their first flag in the table, `AGENT` or `CLICK_MODEL`.
        nan_hiders: The names of functions, such as `min`, whose result may not show that an
            argument was NaN. `guards.py` adds a test of each argument, which counts as a branch.
    """

    def __init__(self, key: Hashable, first_flag: int, nan_hiders: tuple[str, ...] = ()) -> None:
        self.codes = list(_codes_in(key))
        self.first_flag = first_flag
        flag_counts = (_flags_needed(code, nan_hiders) for code in self.codes)
        # Where each function's flags start, and where the last one's end. Flag 0 counts all rounds.
        self._flag_starts = list(itertools.accumulate(flag_counts, initial=first_flag + 1))
        if self._flag_starts[-1] > first_flag + _HALF:
            code = self.codes[0]
            raise NotCompilable("it has too many branches", code.co_filename, code.co_firstlineno)

    def number_of(self, code: types.CodeType) -> int:
        """Return a function's number.

        The compiler works on copies of the code, with changed signatures, so this compares the
        line, the name and the bytecode rather than the code objects.
        """
        identities = [
            (original.co_firstlineno, original.co_name, original.co_code) for original in self.codes
        ]
        return identities.index((code.co_firstlineno, code.co_name, code.co_code))

    def flags_of(self, number: int) -> range:
        """Return the index of each pair of flags that is reserved for a function."""
        return range(self._flag_starts[number], self._flag_starts[number + 1], 2)

    def new_branches(self) -> Branches:
        flags = _table[self.first_flag : self._flag_starts[-1]]
        return Branches(flags, np.zeros(flags.size, dtype=np.int64))


def _codes_in(key: Hashable) -> Iterator[types.CodeType]:
    if isinstance(key, types.CodeType):
        yield key
    elif isinstance(key, tuple):
        for part in key:
            yield from _codes_in(part)


@functools.lru_cache(maxsize=256)
def _flags_needed(outer: types.CodeType, nan_hiders: tuple[str, ...]) -> int:
    """Return how many flags to reserve for a function."""
    flags = 0
    for code in with_nested(outer):
        instructions = list(dis.get_instructions(code))
        branches = sum(  # conditional jumps, such as POP_JUMP_IF_FALSE, and `for` loops
            "_IF_" in instruction.opname or instruction.opname == "FOR_ITER"
            for instruction in instructions
        )
        branches += 2 * sum(
            instruction.argval in nan_hiders
            for instruction in instructions
            if "GLOBAL" in instruction.opname
        )
        is_comprehension = code.co_name == "<listcomp>"
        # numba copies an inner function into each place that calls it, so leave room for four.
        copies = 1 if code is outer or is_comprehension else 4
        flags += 2 * branches * copies  # A branch has a flag for each way.
    return flags
