"""Compare a student's function or agent with a reference solution, and explain any difference.

A grader also lists common mistakes, as a dict that maps a hint to a wrong solution. The student
gets a hint only if its wrong solution reproduces everything that the student's code did.
"""

import contextlib
import copy
import functools
import inspect
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN

Solution = Callable[..., Any]
Mistakes = Mapping[str, Solution]
# The hint for `clicks[ranking] += observation`.
ADDED_CODES = "An unseen slot has the code 2, so adding the observation counts it as two clicks."
# A file whose path contains one of these isn't the student's.
_LIBRARY_PATHS = (
    *("cascade_gym", "cascade_agents", "_cascade_core", "site-packages", "dist-packages"),
    sysconfig.get_path("stdlib"),
)


class NotYet(AssertionError):
    """An exercise isn't solved yet. The message says what went wrong."""

    def _render_traceback_(self) -> list[str]:
        return [f"Not yet. {self}"]  # IPython shows this in place of a traceback.


def matches(got: Any, wanted: Any, tolerance: Any = 1e-6) -> bool:
    """Return whether two values have the same shape and agree within an absolute tolerance."""
    try:
        same_shape = np.shape(got) == np.shape(wanted)
        return same_shape and np.allclose(got, wanted, rtol=0, atol=tolerance, equal_nan=True)
    except (TypeError, ValueError):
        return False


def format_value(value: Any) -> str:
    """Format a value briefly for a message, with floats rounded to three decimals."""
    if isinstance(value, dict):
        entries = [f"{key!r}: {format_value(entry)}" for key, entry in value.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, tuple):
        return f"({', '.join(map(format_value, value))})"
    is_array_like = np.asarray(value, dtype=object).ndim > 0
    if is_array_like or isinstance(value, float | np.floating):
        # Rounding fails for a ragged list, or one that doesn't hold numbers.
        with np.errstate(all="ignore"), contextlib.suppress(TypeError, ValueError):
            return checks.brief(np.round(value, 3))
    return checks.brief(value)


def describe_error(error: BaseException) -> str:
    """Describe an exception, quoting the last line of the student's code in its traceback."""
    lines = [
        frame.line
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.line and not any(part in frame.filename for part in _LIBRARY_PATHS)
    ]
    try:
        text = f"{type(error).__name__}: {error}".removesuffix(": ")
    except Exception:  # The student's own exception class may have a faulty `__str__`.
        text = type(error).__name__
    return text + (f", at `{lines[-1]}`." if lines else ".")


def expect(
    answer: Solution,
    reference: Solution,
    cases: Sequence[tuple[Any, ...]],
    mistakes: Mistakes,
    *,
    tolerance: Any = 1e-6,
    as_array: Callable[[Any], Any] = lambda result: result,
    returns: type = object,
) -> None:
    """Raise `NotYet` unless the student's function agrees with the reference on every case.

    Args:
        answer: The student's function.
        reference: The correct function. Its parameter names appear in the message, so it must
            have exactly the exercise's parameters. Wrap a function that has others in a lambda.
        cases: The tuples of arguments to try.
        mistakes: Wrong solutions, by the hint to give for each.
        tolerance: The largest absolute difference allowed.
        as_array: Converts a result to the array that is compared.
        returns: The type that the rest of the lab needs the result to have.
    """

    def describe(case: tuple[Any, ...]) -> str:
        arguments = zip(inspect.signature(reference).parameters, case, strict=True)
        return ", ".join(
            f"{name}={format_value(value)}" for name, value in arguments if name != "rng"
        )

    def agree(first: Any, second: Any) -> bool:
        try:
            return matches(as_array(first), as_array(second), tolerance)
        except (TypeError, ValueError):
            return False

    with np.errstate(all="ignore"):
        results = [(case, _call(answer, case, describe(case))) for case in cases]
        for case, got in results:
            wanted = reference(*copy.deepcopy(case))
            if agree(got, wanted):
                continue
            message = (
                f"For {describe(case)} you gave {format_value(got)}, but it should be "
                f"{format_value(wanted)}."
            )
            for hint, mistake in mistakes.items():
                if all(agree(result, mistake(*copy.deepcopy(args))) for args, result in results):
                    raise NotYet(f"{message} {hint}")
            raise NotYet(message)
    for _, got in results:
        expect_type(got, returns)


def expect_type(value: Any, wanted: type) -> None:
    """Raise `NotYet` if a result has the right numbers in a form that the lab can't use."""
    # An np.matrix is an array, but its `*` and its indexing work differently.
    if not isinstance(value, wanted) or (wanted is np.ndarray and isinstance(value, np.matrix)):
        name = "NumPy array" if wanted is np.ndarray else wanted.__name__
        raise NotYet(
            f"Your numbers are right, but they are in a {type(value).__name__}, and the rest of "
            f"the lab needs a {name}."
        )


@contextlib.contextmanager
def as_in_the_lab(use: str) -> Iterator[None]:
    """Wrap code that uses an answer as a later cell does. If it fails, the message adds `use`."""
    try:
        yield
    except NotYet as mistake:
        raise NotYet(f"{mistake} {use}") from mistake.__cause__
    except Exception as error:
        raise NotYet(f"Using your answer raised {describe_error(error)} {use}") from error


def _call(answer: Solution, case: tuple[Any, ...], case_text: str) -> Any:
    """Call the student's function, and check that it returns a value and changes no argument."""
    arguments = copy.deepcopy(case)
    try:
        got = answer(*arguments)
    except (NotImplementedError, NotYet):
        raise
    except Exception as error:
        raise NotYet(f"For {case_text} your code raised {describe_error(error)}") from error
    if got is None:
        raise NotYet(f"For {case_text} you gave None. Is a `return` missing?")
    for before, after in zip(case, arguments, strict=True):
        if _was_changed(before, after):
            raise NotYet(
                f"For {case_text} your code changed {format_value(before)} into "
                f"{format_value(after)}. Its caller still needs it: work on a copy."
            )
    return got


def _was_changed(before: Any, after: Any) -> bool:
    """Return whether an argument differs from its copy. A random generator may advance."""
    if isinstance(before, list | tuple):
        return len(before) != len(after) or any(map(_was_changed, before, after))
    return not (isinstance(before, np.random.Generator) or np.array_equal(before, after))


# A randomized agent is graded by how often it shows each list after a fixed history.

DRAWS = 6_000  # lists drawn from the student's agent
REFERENCE_DRAWS = 60_000  # lists drawn from the reference solution
# How far a list's frequency may be from the reference's. It is generous, as many lists are tested.
MAX_STANDARD_ERRORS = 5
N_SLOTS = 2

# A sampler stands in for an agent. sampler(clicks, examined, t, rng, size) returns `size` draws of
# all the items' scores in round t, with shape (size, n_items). The highest scores form the list.
Sampler = Callable[[Any, Any, int, np.random.Generator, int], Any]
# The probability of each list.
Distribution = dict[tuple[int, ...], float]


class History(NamedTuple):
    """The number of clicks and examinations of each item."""

    clicks: tuple[int, ...]
    examined: tuple[int, ...]

    def rounds(self) -> list[tuple[list[int], list[int]]]:
        """Return (ranking, feedback) pairs that add up to these counts."""
        rounds = []
        # Each click is in the top slot, so the item that fills the second slot goes unseen.
        for item, clicks in enumerate(self.clicks):
            next_item = (item + 1) % len(self.clicks)
            rounds += [([item, next_item], [CLICK, UNSEEN])] * clicks
        # A round without a click examines both slots, so the misses must come in pairs.
        misses = np.subtract(self.examined, self.clicks)
        while misses.any():
            pair = np.argsort(-misses, kind="stable")[:N_SLOTS]  # the two with the most misses left
            assert misses[pair].all(), "These misses can't be paired."
            misses[pair] -= 1
            rounds.append((pair.tolist(), [NO_CLICK] * N_SLOTS))
        return rounds


def expect_distribution(
    build: Callable[[int], Any],
    reference: Sampler,
    histories: Sequence[History],
    mistakes: Mapping[str, Sampler],
) -> None:
    """Raise `NotYet` unless the agent `build(n_items)` shows each list as often as `reference`."""

    @functools.cache
    def observed(history: History) -> Distribution:
        return _agent_distribution(build(len(history.clicks)), history)

    def agent_behaves_like(sampler: Sampler) -> bool:
        return all(
            _worst_mismatch(observed(history), _sampler_distribution(sampler, history)) is None
            for history in histories
        )

    agent = build(len(histories[0].clicks))
    if counts_rounds_in_act(agent) and agent_behaves_like(one_round_ahead(reference)):
        return
    for history in histories:
        got = observed(history)
        wanted = _sampler_distribution(reference, history)
        ranking = _worst_mismatch(got, wanted)
        if ranking is not None:
            message = (
                f"After {format_value(list(history.clicks))} clicks in "
                f"{format_value(list(history.examined))} examinations, you show {list(ranking)} "
                f"in {got.get(ranking, 0):.1%} of rounds, but it should be "
                f"{wanted.get(ranking, 0):.1%}."
            )
            hints = [hint for hint, mistake in mistakes.items() if agent_behaves_like(mistake)]
            # If several mistakes fit, a hint could name the wrong one.
            raise NotYet(f"{message} {hints[0]}" if len(hints) == 1 else message)


def one_round_ahead(sampler: Sampler) -> Sampler:
    """Return a sampler that uses t + 1 in place of t."""
    return lambda clicks, examined, t, rng, size: sampler(clicks, examined, t + 1, rng, size)


def counts_rounds_in_act(agent: Any) -> bool:
    """Return whether the agent advances a counter in `act`, instead of only in `update`.

    An agent that advances its round number t at the start of `act` uses a t that is one too high.
    The graders accept that.
    """
    before = _int_attributes(agent)
    agent.act()
    return _int_attributes(agent) != before


def _int_attributes(agent: Any) -> dict[str, int]:
    """Return the agent's integer attributes, any of which may be its round counter."""
    return {name: value for name, value in vars(agent).items() if isinstance(value, int)}


def checked_list(ranking: Any, n_items: int, n_slots: int) -> list[int]:
    try:
        return checks.ranking(ranking, n_items, n_slots)
    except ValueError as error:
        raise NotYet(f"act() returned a bad list. {error}") from None


def _agent_distribution(agent: Any, history: History) -> Distribution:
    """Replay the history to the agent, then estimate the distribution of its next list."""
    for ranking, observation in history.rounds():
        agent.act()
        agent.update(np.array(ranking), np.array(observation))
    counters = _int_attributes(agent)
    rankings = []
    for _ in range(DRAWS):
        rankings.append(checked_list(agent.act(), len(history.clicks), N_SLOTS))
        # act() may have advanced the round counter, so restore it.
        vars(agent).update(counters)
    return _frequencies(rankings)


def _sampler_distribution(sampler: Sampler, history: History) -> Distribution:
    clicks = np.array(history.clicks, dtype=np.float64)
    examined = np.array(history.examined, dtype=np.float64)
    t = len(history.rounds()) + 1
    scores = sampler(clicks, examined, t, np.random.default_rng(0), REFERENCE_DRAWS)
    scores = np.atleast_2d(scores)  # A sampler that uses no randomness returns a single row.
    return _frequencies(np.argsort(-scores, axis=1)[:, :N_SLOTS])


def _frequencies(rankings: Any) -> Distribution:
    # counts[i, j] is the number of lists [i, j]. To count quickly, each list becomes one integer.
    shape = (np.max(rankings) + 1,) * N_SLOTS
    codes = np.ravel_multi_index(np.transpose(rankings), shape)
    counts = np.bincount(codes, minlength=np.prod(shape)).reshape(shape)
    frequencies = np.ndenumerate(counts / len(rankings))
    return {ranking: float(frequency) for ranking, frequency in frequencies if frequency}


def _worst_mismatch(got: Distribution, wanted: Distribution) -> tuple[int, ...] | None:
    """Return the list whose frequency is most significantly wrong, or None if all are close."""

    def z_score(ranking: tuple[int, ...]) -> float:
        p = wanted.get(ranking, 0)
        # The floor of 5 / DRAWS tolerates a few draws of a list whose probability is nearly zero.
        variance_per_draw = max(p * (1 - p), 5 / DRAWS)
        variance = variance_per_draw * (1 / DRAWS + 1 / REFERENCE_DRAWS)
        return float(abs(got.get(ranking, 0) - p) / variance**0.5)

    worst = max(sorted(got.keys() | wanted.keys()), key=z_score)
    return worst if z_score(worst) > MAX_STANDARD_ERRORS else None
