"""Compare a user's compiled code with its Python, and leave it to Python if they differ.

Formulas, classes and click models are all checked here. A round is checked if it is the 1st, 2nd,
4th, 8th… to take any one branch of the code, so rare code is checked as soon as it runs.
"""

import contextlib
import io
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import Ints
from cascade_agents.compiling.branches import Functions, table_lock
from cascade_agents.compiling.checkpoint import Checkpoint, holds_only_constants
from cascade_agents.compiling.explanations import quoted_line

# The largest relative error that counts as rounding. It allows for sums that nearly cancel.
_ROUNDING = 1e-7
_DIVISION = "It divides a single number by 0, or takes the mean of nothing, as only NumPy allows."


class Result(NamedTuple):
    what: str  # such as "self.counts is"
    compiled: Any
    python: Any


class UnlikePython(Exception):
    """Compiled code raises this at an operation for which Python would give another result.

    Its arguments are the reason, the `start` of the `Functions`, the number of the function, and
    the line, counted from the function's first.
    """


class Mismatch(Exception):
    """The user's code must be left to Python.

    Attributes:
        may_be_mistake: Whether Python may well raise an error too, which then says it better.
    """

    def __init__(self, name: str, text: str, *, may_be_mistake: bool = False) -> None:
        super().__init__(text)
        self.name, self.may_be_mistake = name, may_be_mistake

    def warn(self, *, whole_run: bool) -> None:
        since = "The run was started again in Python" if whole_run else "It goes on in Python"
        messages.warn(
            f"{self.name} runs in Python, which is far slower, because its compiled code differs. "
            f"{self} {since}.",
            topic=f"{self.name} differs when compiled",
        )


class Subject:
    """A user's compiled code, from its next round on."""

    # Whether it is our own. Its rounds are then neither counted nor checked.
    is_trusted = False

    def __init__(self, name: str, functions: Functions, first_round: int = 1) -> None:
        self.name, self.functions, self._first_round = name, functions, first_round
        self.branches = functions.new_branches()

    @property
    def next_round(self) -> int:
        return self._first_round + int(self.branches.rounds[0])

    def state(self) -> list[Any]:
        """Return what its rounds change, as Python objects for a `Checkpoint`."""
        return []

    def rewind(self) -> None:
        """Go on from that state, which has been restored."""

    def replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        """Note the results of the compiled round that has just ended.

        Return a function that plays that round in Python, once the state before it is restored.
        """
        raise NotImplementedError

    def raise_own_error(self) -> None:
        """After an error in compiled code, raise Python's, if it can be had without a new run."""


class Played(NamedTuple):
    rounds: int
    is_due: bool  # whether the last of them is to be checked
    totals: Any


class Checker:
    """Plays a compiled loop in stretches, and goes back to check each round that is due.

    Args:
        subjects: The user's code in the loop.
        others: All else that a round changes.
        last_round: The arrays in which the loop leaves the last list and its feedback.
    """

    def __init__(
        self, subjects: Sequence[Subject], others: Iterable[Any], last_round: tuple[Ints, Ints]
    ) -> None:
        self._subjects, self._others, self._last_round = subjects, list(others), last_round
        self._checked = [subject for subject in subjects if not subject.is_trusted]
        self.branches = tuple(subject.branches for subject in self._checked) or None
        self._can_branch = any(subject.branches.flags.size > 1 for subject in self._checked)
        self._has_gone_back = False
        self._seconds_a_round, self._seconds_a_checkpoint = 1.0, 0.0

    def play(self, loop: Callable[[int], Played], rounds: int) -> Played:
        """Play at most this many rounds. `loop` stops early after a round that is due."""
        if not self._checked:
            return self._run(loop, rounds)
        rounds = min(rounds, self._stretch())
        if rounds > 1 and not self._can_branch:
            return self._run(loop, rounds)
        before = self._checkpoint()
        played = self._run(loop, rounds, again=self._has_gone_back)
        self._has_gone_back = played.is_due and played.rounds > 1
        if self._has_gone_back:
            before.restore()
            for subject in self._subjects:
                subject.rewind()
            return self._run(loop, played.rounds - 1, again=True)
        if played.is_due:
            replays = [subject.replay(*self._last_round) for subject in self._checked]
            after = self._checkpoint()
            before.restore()
            for subject, replay in zip(self._checked, replays, strict=True):
                compare(subject.name, subject.next_round, replay)
            after.restore()
        return played

    def rounds_in(self, seconds: float) -> int:
        """Return how many rounds take this long, or more if a checkpoint isn't worth so few."""
        return max(int(max(seconds, 8 * self._seconds_a_checkpoint) / self._seconds_a_round), 1)

    def _stretch(self) -> int:
        """Return the most rounds to play from one checkpoint. It changes only the speed."""
        done = int(self._checked[0].branches.rounds[0])
        before_power_of_two = (1 << done.bit_length()) - done - 1
        if self._has_gone_back or not before_power_of_two:
            return 1
        if not self._can_branch:
            return before_power_of_two
        # A long stretch wastes time if it is played again, and a short one on its checkpoint.
        return min(max(done // 16, self.rounds_in(0)), before_power_of_two)

    def _checkpoint(self) -> Checkpoint:
        started = time.perf_counter()
        states = [part for subject in self._subjects for part in subject.state()]
        counts = [subject.branches.rounds for subject in self._checked]
        checkpoint = Checkpoint([*states, *counts, *self._others])
        self._seconds_a_checkpoint = time.perf_counter() - started
        return checkpoint

    def _run(self, loop: Callable[[int], Played], rounds: int, *, again: bool = False) -> Played:
        with running(self._subjects), _silenced() if again else contextlib.nullcontext():
            started = time.perf_counter()
            played = loop(rounds)
        # A call has a cost of its own, so a few rounds can show only that the loop is quicker.
        pace = max(time.perf_counter() - started, 1e-6) / played.rounds
        if played.rounds > 16 or pace < self._seconds_a_round or pace > 0.001:
            self._seconds_a_round = pace
        return played


@contextlib.contextmanager
def running(subjects: Sequence[Subject]) -> Iterator[None]:
    """Surround a call of these subjects' compiled code. Turn any error into a `Mismatch`."""
    has_flags = not all(subject.is_trusted for subject in subjects)
    try:
        with table_lock if has_flags else contextlib.nullcontext():
            for subject in subjects:
                subject.branches.flags[:] = 0
            yield
    except Exception as error:
        if not subjects:
            raise
        for subject in subjects:
            subject.raise_own_error()
        raise _mismatch_for(error, subjects) from None


def _mismatch_for(error: Exception, subjects: Sequence[Subject]) -> Mismatch:
    counted = [subject for subject in subjects if not subject.is_trusted]
    when = f"In round {counted[0].next_round}" if counted else "In one round"
    if isinstance(error, UnlikePython):
        reason, start, number, offset = error.args
        subject = next(subject for subject in subjects if subject.functions.start == start)
        code = subject.functions.codes[number]
        place = quoted_line(code.co_filename, code.co_firstlineno + offset)
        return Mismatch(subject.name, f"{when}, {place} {reason}.", may_be_mistake=True)
    text = f"{when} it raises {type(error).__name__} when compiled, but not in Python."
    if isinstance(error, ZeroDivisionError):
        text += f" {_DIVISION}"
    return Mismatch(" or ".join(s.name for s in counted or subjects), text, may_be_mistake=True)


def compare(name: str, t: int, replay: Callable[[], list[Result]]) -> None:
    """Raise a `Mismatch` unless round t has the same results in Python."""
    try:
        with np.errstate(all="ignore"), _silenced():  # Compiled code warns of nothing.
            results = replay()
    except Exception as error:
        text = f"In round {t} it raises {error!r} in Python, but not when compiled."
        raise Mismatch(name, text, may_be_mistake=True) from None
    for result in results:
        if differs(result.compiled, result.python):
            raise Mismatch(name, f"In round {t}, {_described(*result)}.")


def _silenced() -> contextlib.AbstractContextManager[Any]:
    """A round that is played again has already printed whatever it prints."""
    return contextlib.redirect_stdout(io.StringIO())


def copy_of(value: Any) -> Any:
    """Return a copy of an attribute for `differs`. For a generator that is its state."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, list) and holds_only_constants(value):
        return list(value)
    if isinstance(value, list | tuple):
        return [copy_of(part) for part in value]
    return value


def differs(compiled: Any, python: Any) -> bool:
    """Say whether two numbers, arrays, or containers of those differ by more than rounding."""
    if isinstance(compiled, np.ndarray) and isinstance(python, np.ndarray):
        if compiled.dtype != python.dtype:
            return True
    else:
        with contextlib.suppress(ValueError):  # Arrays inside have no one truth value.
            if compiled == python:
                return False
    if isinstance(compiled, dict) and isinstance(python, dict):
        return differs(list(compiled.values()), list(python.values()))
    if isinstance(compiled, list | tuple) and isinstance(python, list | tuple):
        return len(compiled) != len(python) or any(map(differs, compiled, python))
    ours, theirs = np.asarray(compiled), np.asarray(python)
    if ours.shape != theirs.shape:
        return True
    return ours.tobytes() != theirs.tobytes() and bool(unequal(ours, theirs).any())


def unequal(compiled: Any, python: Any) -> Any:
    """Say for each entry of two arrays of one shape whether it differs by more than rounding."""
    if python.dtype.kind != "f" or compiled.dtype.kind not in "biuf":
        return np.asarray(compiled != python)
    sizes = np.abs(python[np.isfinite(python) & (python != 0)])
    usual = np.median(sizes) if sizes.size else 0.0
    return ~np.isclose(compiled, python, _ROUNDING, _ROUNDING * usual, equal_nan=True)


def _described(what: str, compiled: Any, python: Any) -> str:
    if isinstance(compiled, dict):
        return "it draws other random numbers than in Python"
    if isinstance(compiled, np.ndarray) and isinstance(python, np.ndarray):
        if compiled.dtype != python.dtype:
            return f"{what} {compiled.dtype} when compiled, but {python.dtype} in Python"
        if compiled.shape == python.shape and compiled.size > 8:
            at = tuple(np.argwhere(unequal(compiled, python))[0].tolist())
            what, compiled, python = f"{what}, at {list(at)},", compiled[at], python[at]
    return f"{what} {checks.brief(compiled)} when compiled, but {checks.brief(python)} in Python"
