"""Check a user's compiled code, by replaying some rounds in Python and comparing the results.

Each `@score_agent` function or `@compiled` object is checked through a subclass of `Subject`.
A round is *due* for a check if it is the 1st, 2nd, 4th, 8th… to take any one branch of the code
(see `branches.py`), so rare code is checked as soon as it runs.

A replay needs the state from just before the round, but a round is known to be due only once it has
been played. So `Checker` saves a checkpoint and plays a batch of rounds. If the batch ends early at
a due round, it restores the checkpoint and plays up to the round before. It then saves a new
checkpoint, and plays the due round both compiled and in Python.

Any difference raises `Mismatch`, and the caller then runs the code in Python instead.
"""

import contextlib
import io
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import Ints
from cascade_agents.compiling.branches import UserFunctions, table_lock
from cascade_agents.compiling.checkpoint import Checkpoint, holds_only_immutables
from cascade_agents.compiling.explanations import quoted_line

# The largest relative error that counts as rounding. It allows for sums that nearly cancel.
_TOLERANCE = 1e-7
_ZERO_DIVISION_HINT = (
    "It divides a single number by 0, or takes the mean of an empty array. NumPy gives infinity or "
    "NaN for that, but compiled code raises."
)


class Result(NamedTuple):
    """One value to compare, as compiled code and Python computed it."""

    description: str  # the start of a sentence for the warning, such as "self.counts is"
    compiled: Any
    python: Any


class UnlikePython(Exception):
    """Raised in compiled code, at an operation whose result would differ in Python.

    Its arguments are the reason, `UserFunctions.first_flag` (which tells the agent from the click
    model), the function's number, and the line's offset from the function's first line.
    """


class Mismatch(Exception):
    """The compiled code didn't behave like Python, so the user's code must run in Python.

    Attributes:
        name: The name of the agent or click model.
        may_be_mistake: Whether the cause may be a bug in the user's code. If so, the caller runs
            Python before it warns, because Python's own error would be clearer.
    """

    def __init__(self, name: str, text: str, *, may_be_mistake: bool = False) -> None:
        super().__init__(text)
        self.name, self.may_be_mistake = name, may_be_mistake

    def warn(self, *, whole_run: bool) -> None:
        consequence = "The run was started again in Python" if whole_run else "It goes on in Python"
        messages.warn(
            f"{self.name} runs in Python, which is far slower, because its compiled code differs. "
            f"{self} {consequence}.",
            topic=f"{self.name} differs when compiled",
        )


class Subject:
    """Base class of the adapters through which `Checker` saves and replays a user's code."""

    # Whether this is built-in code, whose rounds are neither counted nor checked.
    is_built_in = False

    def __init__(self, name: str, functions: UserFunctions, first_round: int = 1) -> None:
        self.name = name
        self.functions = functions
        self._first_round = first_round
        self.branches = functions.new_branches()

    @property
    def next_round(self) -> int:
        return self._first_round + int(self.branches.rounds[0])

    def state(self) -> list[Any]:
        """Return the Python objects that a round can change, for a `Checkpoint` to save."""
        return []

    def rewind(self) -> None:
        """Reset whatever only compiled code holds to how it was at the last call of `state`."""

    def replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        """Record the results of the compiled round that has just ended.

        Return a function that plays the same round in Python, and returns both sets of results. The
        caller first restores the state from before the round.
        """
        raise NotImplementedError

    def retry_in_python(self) -> None:
        """Repeat a failed round in Python if possible, so that a bug raises its own error."""


class BatchResult(NamedTuple):
    """The outcome of one call of the compiled loop."""

    rounds: int  # how many rounds it played
    is_due: bool  # whether the last round must be checked
    totals: Any  # the loop's running totals, such as the regret


class Checker:
    """Plays a compiled loop in batches of rounds, and rewinds it to check each round that is due.

    Args:
        subjects: The user's code in the loop.
        others: Every other object that a round changes, which a rewind must restore too.
        last_round: The arrays in which the loop leaves the last list and its feedback.
        any_round_may_be_due: Whether the loop has reasons other than a branch to ask for a check.
    """

    def __init__(
        self,
        subjects: Sequence[Subject],
        others: Iterable[Any],
        last_round: tuple[Ints, Ints],
        *,
        any_round_may_be_due: bool = False,
    ) -> None:
        self._subjects = subjects
        self._others = list(others)
        self._last_round = last_round
        self._checked = [subject for subject in subjects if not subject.is_built_in]
        # The counters for the loop to update, or `None` if no code is checked.
        self.branches = tuple(subject.branches for subject in self._checked) or None
        # Code with no branches has only the flag that counts every round.
        has_branches = any(subject.branches.flags.size > 1 for subject in self._checked)
        self._can_branch = has_branches or any_round_may_be_due
        self._has_rewound = False
        self._seconds_per_round = 1.0
        self._seconds_per_checkpoint = 0.0

    def play(self, loop: Callable[[int], BatchResult], rounds: int) -> BatchResult:
        """Play at most this many rounds. `loop` stops early after a round that is due."""
        if not self._checked:
            return self._run(loop, rounds)
        rounds = min(rounds, self._batch_size())
        # Without branches, only rounds 1, 2, 4, 8… are due, and each gets a batch to itself.
        if rounds > 1 and not self._can_branch:
            return self._run(loop, rounds)
        before = self._checkpoint()
        played = self._run(loop, rounds, again=self._has_rewound)
        self._has_rewound = played.is_due and played.rounds > 1
        if self._has_rewound:
            # Stop just before the due round. The next call plays that round alone, and checks it.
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
        """Return how many rounds fill `seconds`, or the time of 8 checkpoints if that is longer."""
        seconds = max(seconds, 8 * self._seconds_per_checkpoint)
        return max(int(seconds / self._seconds_per_round), 1)

    def _batch_size(self) -> int:
        """Return the most rounds to play from one checkpoint. This affects only the speed."""
        done = int(self._checked[0].branches.rounds[0])
        # The number of rounds left before round 1, 2, 4, 8…, which is always due.
        before_power_of_two = (1 << done.bit_length()) - done - 1
        if self._has_rewound or not before_power_of_two:
            return 1
        if not self._can_branch:
            return before_power_of_two
        # A long batch is costly to play again, and short batches need many checkpoints. So play a
        # sixteenth of the rounds so far, but enough to be worth a checkpoint.
        worth_a_checkpoint = self.rounds_in(seconds=0)
        return min(max(done // 16, worth_a_checkpoint), before_power_of_two)

    def _checkpoint(self) -> Checkpoint:
        started = time.perf_counter()
        states = [part for subject in self._subjects for part in subject.state()]
        counts = [subject.branches.rounds for subject in self._checked]
        checkpoint = Checkpoint([*states, *counts, *self._others])
        self._seconds_per_checkpoint = time.perf_counter() - started
        return checkpoint

    def _run(
        self, loop: Callable[[int], BatchResult], rounds: int, *, again: bool = False
    ) -> BatchResult:
        """Call the loop and time it. `again` means that these rounds have been played before."""
        output = _silenced() if again else contextlib.nullcontext()
        with running(self._subjects), output:
            started = time.perf_counter()
            played = loop(rounds)
        seconds_per_round = max(time.perf_counter() - started, 1e-6) / played.rounds
        # The overhead of a call inflates the time of a few fast rounds, so such a measurement is
        # used only if it lowers the estimate.
        is_reliable = played.rounds > 16 or seconds_per_round > 0.001
        if is_reliable or seconds_per_round < self._seconds_per_round:
            self._seconds_per_round = seconds_per_round
        return played


@contextlib.contextmanager
def running(subjects: Sequence[Subject]) -> Iterator[None]:
    """Wrap a call of compiled code: clear its branch flags, and turn an error into a `Mismatch`."""
    has_flags = not all(subject.is_built_in for subject in subjects)
    try:
        with table_lock if has_flags else contextlib.nullcontext():
            for subject in subjects:
                subject.branches.flags[:] = 0
            yield
    except Exception as error:
        if not subjects:
            raise
        for subject in subjects:
            subject.retry_in_python()
        raise _mismatch_for(error, subjects) from None


def _mismatch_for(error: Exception, subjects: Sequence[Subject]) -> Mismatch:
    checked = [subject for subject in subjects if not subject.is_built_in]
    when = f"In round {checked[0].next_round}" if checked else "In one round"
    if isinstance(error, UnlikePython):
        reason, first_flag, number, offset = error.args
        subject = next(each for each in subjects if each.functions.first_flag == first_flag)
        code = subject.functions.codes[number]
        place = quoted_line(code.co_filename, code.co_firstlineno + offset)
        return Mismatch(subject.name, f"{when}, {place} {reason}.", may_be_mistake=True)
    text = f"{when} it raises {type(error).__name__} when compiled, but not in Python."
    if isinstance(error, ZeroDivisionError):
        text += f" {_ZERO_DIVISION_HINT}"
    names = " or ".join(subject.name for subject in checked or subjects)
    return Mismatch(names, text, may_be_mistake=True)


def compare(name: str, t: int, replay: Callable[[], list[Result]]) -> None:
    """Raise a `Mismatch` unless round t has the same results in Python."""
    try:
        with np.errstate(all="ignore"), _silenced():  # Compiled code gives no NumPy warnings.
            results = replay()
    except Exception as error:
        text = f"In round {t} it raises {error!r} in Python, but not when compiled."
        raise Mismatch(name, text, may_be_mistake=True) from None
    for result in results:
        if differs(result.compiled, result.python):
            raise Mismatch(name, f"In round {t}, {_describe_difference(*result)}.")


def _silenced() -> contextlib.AbstractContextManager[Any]:
    """Discard printed output, so that a replayed round doesn't print twice."""
    return contextlib.redirect_stdout(io.StringIO())


def copy_of(value: Any) -> Any:
    """Copy an attribute for a later call of `differs`. A random generator gives its state."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, list) and holds_only_immutables(value):
        return list(value)
    if isinstance(value, list | tuple):
        return [copy_of(part) for part in value]
    return value


def differs(compiled: Any, python: Any) -> bool:
    """Return whether two numbers, arrays or containers of them differ by more than rounding."""
    if isinstance(compiled, np.ndarray) and isinstance(python, np.ndarray):
        if compiled.dtype != python.dtype:
            return True
    else:
        with contextlib.suppress(ValueError):  # `==` raises for containers of arrays.
            if compiled == python:
                return False
    if isinstance(compiled, dict) and isinstance(python, dict):
        return differs(list(compiled.values()), list(python.values()))
    if isinstance(compiled, list | tuple) and isinstance(python, list | tuple):
        return len(compiled) != len(python) or any(map(differs, compiled, python))
    compiled_array, python_array = np.asarray(compiled), np.asarray(python)
    if compiled_array.shape != python_array.shape:
        return True
    if compiled_array.tobytes() == python_array.tobytes():  # a fast test for the usual case
        return False
    return bool(unequal(compiled_array, python_array).any())


def unequal(compiled: Any, python: Any) -> Any:
    """Return a mask of the entries at which two arrays differ by more than rounding."""
    is_numeric = compiled.dtype.kind in "biuf"  # bool, int, unsigned int or float
    if python.dtype.kind != "f" or not is_numeric:
        return np.asarray(compiled != python)
    # An entry near 0 may have an error that is small only compared with the other entries.
    magnitudes = np.abs(python[np.isfinite(python) & (python != 0)])
    typical_size = np.median(magnitudes) if magnitudes.size else 0.0
    return ~np.isclose(
        compiled, python, rtol=_TOLERANCE, atol=_TOLERANCE * typical_size, equal_nan=True
    )


def _describe_difference(description: str, compiled: Any, python: Any) -> str:
    """Describe a difference for the warning. For a long array, give the first differing entry."""
    if isinstance(compiled, dict):  # a random generator's state, from `copy_of`
        return "it draws other random numbers than in Python"
    if isinstance(compiled, np.ndarray) and isinstance(python, np.ndarray):
        if compiled.dtype != python.dtype:
            return f"{description} {compiled.dtype} when compiled, but {python.dtype} in Python"
        if compiled.shape == python.shape and compiled.size > 8:
            index = tuple(np.argwhere(unequal(compiled, python))[0].tolist())
            description = f"{description}, at {list(index)},"
            compiled, python = compiled[index], python[index]
    compiled_text, python_text = checks.brief(compiled), checks.brief(python)
    return f"{description} {compiled_text} when compiled, but {python_text} in Python"
