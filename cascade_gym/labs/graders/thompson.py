"""Graders for lab 3, on Thompson sampling.

Each `check_NAME` function grades the exercise NAME. A `mistakes` dict maps each hint to the wrong
solution that earns it. An item has `c` clicks in N (or `n`) examinations, and the click rate m. The
lab has two agents:

- Combinatorial Thompson sampling (CTS) draws each item's score from its posterior, Beta(a, b).
- TS-Cascade draws one standard normal Z in round t, and gives each item the score m + Z σ. The
  width σ is max(√(m (1 − m) r), r), where r = log(t + 1) / (N + 1).

A `Sampler` draws all the items' scores `size` times, as such an agent would.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cascade_agents.testing import check_agent
from cascade_gym.labs.grading import (
    N_SLOTS,
    History,
    Mistakes,
    NotYet,
    Sampler,
    expect,
    expect_distribution,
    format_value,
    matches,
    one_round_ahead,
)

# The numbers of rounds that the student's `all_optimistic` is asked to simulate.
ROUNDS = 4_000
FEW_ROUNDS = 7
# The clicks and the examinations of four items.
COUNTS = (np.array([3.0, 0, 50, 1]), np.array([10.0, 0, 99, 1]))


def check_posterior(answer: Any) -> None:
    mistakes: Mistakes = {
        "b counts the misses, not the examinations.": lambda clicks, n: (1 + clicks, 1 + n),
        "Both start at 1.": lambda clicks, n: (clicks, n - clicks),
        "a comes first.": lambda clicks, n: (1 + n - clicks, 1 + clicks),
    }
    expect(answer, lambda clicks, examined: (1 + clicks, 1 + examined - clicks), [COUNTS], mistakes)


def _beta_sampler(parameters: Callable[[Any, Any], tuple[Any, Any]]) -> Sampler:
    """Return a sampler that draws from Beta(a, b), where `a, b = parameters(clicks, examined)`."""
    return lambda clicks, n, t, rng, size: rng.beta(*parameters(clicks, n), (size, n.size))


def check_MyCTS(answer: Any) -> None:
    reference = _beta_sampler(lambda clicks, n: (1 + clicks, 1 + n - clicks))
    mistakes: dict[str, Sampler] = {
        "`posterior` has added the prior's 1 already.": _beta_sampler(
            lambda c, n: (2 + c, 2 + n - c)
        ),
        "b counts the misses, not the examinations.": _beta_sampler(lambda c, n: (1 + c, 1 + n)),
        "The lowest draws come first: are a and b swapped?": lambda *args: -reference(*args),
        "That is the posterior's mean: draw from it.": lambda c, n, *_: (1 + c) / (2 + n),
    }
    histories = [
        History(clicks=(2, 0, 0), examined=(2, 1, 1)),
        History(clicks=(3, 9, 0, 1), examined=(5, 16, 0, 8)),
    ]
    expect_distribution(
        lambda n_items: answer(n_items, N_SLOTS, seed=0), reference, histories, mistakes
    )
    agent = answer(4, N_SLOTS, seed=0)
    counts = [getattr(agent, name, None) for name in ("clicks", "examined")]
    if not (hasattr(agent, "t") and all(isinstance(count, np.ndarray) for count in counts)):
        raise NotYet("Keep `t` and the arrays `clicks` and `examined`, which the next cell plots.")
    check_agent(answer)


def _mean(clicks: Any, examined: Any) -> Any:
    return clicks / np.maximum(examined, 1)


def _widths(clicks: Any, examined: Any, t: float, combine: Any = np.maximum) -> Any:
    m = _mean(clicks, examined)
    r = np.log(t + 1) / (examined + 1)
    return combine(np.sqrt(m * (1 - m) * r), r)


def check_widths(answer: Any) -> None:
    mistakes: Mistakes = {
        "r has log(t + 1), not log t.": lambda clicks, n, t: _widths(clicks, n, t - 1),
        "m is clicks / N, not clicks / (N + 1).": (
            lambda clicks, n, t: _widths(clicks / (n + 1) * n, n, t)
        ),
        "Take the larger term, not the sum.": partial(_widths, combine=np.add),
        "Take the larger term, not the smaller.": partial(_widths, combine=np.minimum),
        "0/0 is NaN: let m be 0 while N = 0.": (
            lambda clicks, n, t: np.where(n > 0, _widths(clicks, n, t), np.nan)
        ),
    }
    cases = [(*COUNTS, 120), (*COUNTS, 2)]
    expect(
        answer,
        lambda clicks, examined, t: _widths(clicks, examined, t),
        cases,
        mistakes,
        returns=np.ndarray,
    )


def _gaussian_sampler(centre: Any = _mean, power: float = 1, shared: bool = True) -> Sampler:
    """Return TS-Cascade's sampler. The defaults are correct, and other values are mistakes."""

    def sample(clicks: Any, n: Any, t: int, rng: np.random.Generator, size: int) -> Any:
        z = rng.standard_normal((size, 1 if shared else n.size))
        return centre(clicks, n) + z * _widths(clicks, n, t) ** power

    return sample


def check_MyTSCascade(answer: Any) -> None:
    mistakes: Mistakes = {
        "Each item gets its own Z. Draw one number a round.": _gaussian_sampler(shared=False),
        "m is the click rate, not the number of clicks.": _gaussian_sampler(
            centre=lambda clicks, n: clicks
        ),
        "Z multiplies σ, not σ².": _gaussian_sampler(power=2),
        "`widths` gives σ itself, so it needs no root.": _gaussian_sampler(power=0.5),
        "m is clicks / N, not clicks / (N + 1).": _gaussian_sampler(
            centre=lambda clicks, n: clicks / (n + 1)
        ),
        "`widths` adds the 1 to t itself.": one_round_ahead(_gaussian_sampler()),
    }
    # The first history is tiny, because only then is an off-by-one error in t or N detectable.
    histories = [
        History(clicks=(1, 0), examined=(1, 0)),
        History(clicks=(60, 4, 1), examined=(120, 16, 51)),
        History(clicks=(2, 10, 0, 30), examined=(8, 25, 3, 50)),
    ]
    expect_distribution(
        lambda n_items: answer(n_items, N_SLOTS, seed=0), _gaussian_sampler(), histories, mistakes
    )
    check_agent(answer)


def check_all_optimistic(answer: Any) -> None:
    """The answer simulates the share of rounds in which all `k` items have Z > 0.

    The items have one Z between them if `shared`, and otherwise one each.
    """
    mistakes: Mistakes = {
        "That is the share in which any is optimistic.": (
            lambda k, shared, *_: 1 - 0.5 ** (1 if shared else k)
        ),
        "`shared` is the wrong way round.": lambda k, shared, *_: 0.5 ** (k if shared else 1),
        "With one Z each, all k must be above 0 in the same round.": lambda *_: 0.5,
        "If `shared`, there is one Z a round.": lambda k, *_: 0.5**k,
    }
    rng = np.random.default_rng(0)
    cases = [(k, shared, rng, ROUNDS) for k in (3, 2, 5, 1) for shared in (True, False)]
    standard_error = 0.5 / ROUNDS**0.5  # A 0/1 variable's standard deviation is at most 0.5.
    expect(
        answer,
        lambda k, shared, rng, rounds: 0.5 ** (1 if shared else k),
        cases,
        mistakes,
        tolerance=4 * standard_error,
    )
    # Check that the answer simulates the requested number of rounds, instead of using a formula.
    for shared in (True, False):
        shares = [answer(2, shared, np.random.default_rng(seed), FEW_ROUNDS) for seed in range(20)]
        counts = np.multiply(shares, FEW_ROUNDS)
        case = f"For k=2, shared={shared}, rounds={FEW_ROUNDS}"
        if np.ptp(counts) == 0:  # All the counts are equal.
            raise NotYet(
                f"{case} you gave {format_value(shares[0])} with each of 20 generators. Simulate "
                "the rounds with `rng`: the share then varies by chance."
            )
        for share, count in zip(shares, counts, strict=True):
            # The count must be whole, though the student may round the share to two decimals.
            if not matches(count, round(count), tolerance=0.04):
                raise NotYet(
                    f"{case} you gave {format_value(share)}, which isn't a multiple of "
                    f"1/{FEW_ROUNDS}. Simulate exactly `rounds` rounds."
                )
