"""Compare a student's function or agent with the right rule, and say what is wrong."""

import copy
import functools
import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN

# Compare a student's function with the right rule, and say what is wrong. A *slip* is a usual
# mistake, written as a rule of its own under its hint. The hint is given only if that rule accounts
# for all that the student's code did.


Rule = Callable[..., Any]
Slips = Mapping[str, Rule]


class NotYet(AssertionError):
    """An exercise isn't solved yet. The message says what went wrong."""

    def _render_traceback_(self) -> list[str]:
        return [f"Not yet. {self}"]  # IPython shows this in place of a traceback.


def matches(got: Any, wanted: Any, tolerance: Any = 1e-6) -> bool:
    try:
        same_shape = np.shape(got) == np.shape(wanted)
        return same_shape and np.allclose(got, wanted, 0, tolerance, equal_nan=True)
    except (TypeError, ValueError):
        return False


def shown(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {shown(entry)}' for key, entry in value.items())}}}"
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))})"
    if isinstance(value, float | np.floating) or np.asarray(value, dtype=object).ndim:
        with np.errstate(all="ignore"):
            try:
                return checks.brief(np.round(value, 3))
            except (TypeError, ValueError):
                pass
    return checks.brief(value)


def raised(error: Exception) -> str:
    """Name an error with the last line of the student's that it passed through."""
    lines = [
        frame.line
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.line and not any(part in frame.filename for part in ("cascade_gym", "numpy"))
    ]
    return f"{type(error).__name__}: {error}" + (f", at `{lines[-1]}`." if lines else ".")


def expect(
    answer: Rule,
    rule: Rule,
    cases: Sequence[tuple[Any, ...]],
    slips: Slips,
    *,
    tolerance: Any = 1e-6,
    view: Rule = lambda result: result,
) -> None:
    """Raise `NotYet` unless `answer` does what `rule` does. `view` picks out what must agree."""

    def describe(case: tuple[Any, ...]) -> str:
        names = inspect.signature(rule).parameters
        given = [(name, value) for name, value in zip(names, case, strict=True) if name != "rng"]
        return ", ".join(f"{name}={shown(value)}" for name, value in given)

    def agree(first: Any, second: Any) -> bool:
        try:
            return matches(view(first), view(second), tolerance)
        except (TypeError, ValueError):
            return False

    with np.errstate(all="ignore"):
        results = [_call(answer, case, describe(case)) for case in cases]
        pairs = list(zip(cases, results, strict=True))
        for case, got in pairs:
            if not agree(got, wanted := rule(*copy.deepcopy(case))):
                hints = [
                    hint
                    for hint, slip in slips.items()
                    if all(agree(got, slip(*copy.deepcopy(case))) for case, got in pairs)
                ]
                seen = (
                    f"For {describe(case)} you gave {shown(got)}, but it should be {shown(wanted)}."
                )
                raise NotYet(" ".join([seen, *hints[:1]]))


def _call(answer: Rule, case: tuple[Any, ...], description: str) -> Any:
    given = copy.deepcopy(case)
    try:
        got = answer(*given)
    except (NotImplementedError, NotYet):
        raise
    except Exception as error:
        raise NotYet(f"For {description} your code raised {raised(error)}") from error
    if got is None:
        raise NotYet(f"For {description} you gave None. Is a `return` missing?")
    for before, after in zip(case, given, strict=True):
        if isinstance(before, np.ndarray) and not np.array_equal(before, after):
            raise NotYet(
                f"For {description} your code changed {shown(before)} into {shown(after)}. Its "
                "caller still needs that array: work on a copy."
            )
    return got


# Compare how often a student's agent shows each list with how often the right rule does.


DRAWS, RULE_DRAWS = 6_000, 60_000
# Many shares are compared, so this is wider than the usual four.
STANDARD_ERRORS = 5
N_SLOTS = 2

# Takes the counts, t, a generator and a number of rounds. Gives rounds × items scores.
Sampler = Callable[[Any, Any, int, np.random.Generator, int], Any]
Law = dict[tuple[int, ...], float]


class History(NamedTuple):
    clicks: tuple[int, ...]
    examined: tuple[int, ...]

    def rounds(self) -> list[tuple[list[int], list[int]]]:
        """Return lists and feedback that give these counts. Misses are shown in pairs."""
        rounds, misses = [], np.subtract(self.examined, self.clicks)
        for item, clicks in enumerate(self.clicks):
            rounds += [([item, (item + 1) % misses.size], [CLICK, UNSEEN])] * clicks
        while misses.any():
            pair = np.argsort(-misses, kind="stable")[:N_SLOTS]
            assert misses[pair].all(), "These misses can't be paired."
            misses[pair] -= 1
            rounds.append((pair.tolist(), [NO_CLICK] * N_SLOTS))
        return rounds


def expect_law(
    build: Callable[[int], Any],
    rule: Sampler,
    histories: Sequence[History],
    slips: Mapping[str, Sampler],
) -> None:
    """Raise `NotYet` unless the agent from `build(n_items)` shows lists as `rule` would."""
    agents_law = functools.cache(lambda past: _agents_law(build(len(past.clicks)), past))

    def explains(sampler: Sampler) -> bool:
        return not any(
            _worst_list(agents_law(past), _rules_law(sampler, past)) for past in histories
        )

    if counts_in_act(build(len(histories[0].clicks))) and explains(one_round_ahead(rule)):
        return
    for past in histories:
        got, wanted = agents_law(past), _rules_law(rule, past)
        if (ranking := _worst_list(got, wanted)) is not None:
            hints = [hint for hint, slip in slips.items() if explains(slip)]
            seen = (
                f"After {shown(list(past.clicks))} clicks in {shown(list(past.examined))} "
                f"examinations, you show {list(ranking)} in {got.get(ranking, 0):.1%} of rounds, "
                f"but it should be {wanted.get(ranking, 0):.1%}."
            )
            raise NotYet(" ".join([seen, *(hints if len(hints) == 1 else [])]))


def one_round_ahead(rule: Sampler) -> Sampler:
    return lambda clicks, examined, t, *rest: rule(clicks, examined, t + 1, *rest)


def counts_in_act(agent: Any) -> bool:
    """A clock that moves at the start of act() is one round ahead, which the checks allow."""
    before = _clocks(agent)
    agent.act()
    return _clocks(agent) != before


def _clocks(agent: Any) -> dict[str, int]:
    return {name: value for name, value in vars(agent).items() if isinstance(value, int)}


def _agents_law(agent: Any, past: History) -> Law:
    for ranking, observation in past.rounds():
        agent.act()
        agent.update(np.array(ranking), np.array(observation))
    # Its clock may move in act(), so that is put back after each draw.
    clocks, lists = _clocks(agent), []
    for _ in range(DRAWS):
        returned = agent.act()
        try:
            lists.append(checks.ranking(returned, len(past.clicks), N_SLOTS))
        except ValueError as error:
            raise NotYet(f"act() returned a bad list. {error}") from None
        vars(agent).update(clocks)
    return _shares(lists)


def _rules_law(rule: Sampler, past: History) -> Law:
    clicks, examined = np.array(past, dtype=np.float64)
    scores = rule(clicks, examined, len(past.rounds()) + 1, np.random.default_rng(0), RULE_DRAWS)
    return _shares(np.argsort(-np.atleast_2d(scores), axis=1)[:, :N_SLOTS])


def _shares(lists: Any) -> Law:
    shape = (np.max(lists) + 1,) * N_SLOTS
    counts = np.bincount(np.ravel_multi_index(np.transpose(lists), shape), minlength=np.prod(shape))
    shares = np.ndenumerate(counts.reshape(shape) / len(lists))
    return {ranking: float(share) for ranking, share in shares if share}


def _worst_list(got: Law, wanted: Law) -> tuple[int, ...] | None:
    def errors_apart(ranking: tuple[int, ...]) -> float:
        own, right = got.get(ranking, 0), wanted.get(ranking, 0)
        variance = max(right * (1 - right), 5 / DRAWS) * (1 / DRAWS + 1 / RULE_DRAWS)
        return float(abs(own - right) / variance**0.5)

    worst = max(sorted(got.keys() | wanted.keys()), key=errors_apart)
    return worst if errors_apart(worst) > STANDARD_ERRORS else None
