"""Graders for lab 4, on item features and linear Thompson sampling.

Each `check_NAME` function grades the exercise NAME. A `mistakes` dict maps each hint to the wrong
solution that earns it.

The symbols follow the lab: d features, k (or K) slots, round t, item features x, and examination
counts n. Ridge regression gives the precision matrix M and the mean mu = M⁻¹b, where b sums x over
the clicks. The agent draws θ = mu + λ v √K C ξ, where λ (`lam`) scales the exploration,
v = 3 √(d log t), C Cᵀ = M⁻¹, and ξ is standard normal.
"""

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
    as_in_the_lab,
    checked_list,
    expect,
    expect_distribution,
    expect_type,
    format_value,
    matches,
    one_round_ahead,
)

DRAWS = 8_000
FEATURES = np.array([[0.7, 0], [0, 0.6], [0.5, 0.5], [-0.1, 0.7]])
LAMBDA = 0.1


def _features(history: Any, d: int, k: float, use_s: bool = True, per_row: bool = False) -> Any:
    """Return one row of d features per item, scaled so that the longest row has length 1/√k.

    `history` is a users × items matrix of clicks. The rows are those of V S, from its singular
    value decomposition U S Vᵀ. The defaults of `use_s` and `per_row` are correct.
    """
    _, singular_values, vt = np.linalg.svd(history, full_matrices=False)
    rows = vt[:d].T * singular_values[:d] if use_s else vt[:d].T
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    divisor = lengths if per_row else lengths.max()
    return rows / (divisor * k**0.5)


def check_item_features(answer: Any) -> None:
    history = np.array([[1.0, 1, 0], [1, 0, 0], [1, 1, 1], [0, 0, 1], [1, 0, 0]])
    mistakes: Mistakes = {
        "Multiply V's columns by S.": partial(_features, use_s=False),
        "Scale all rows by one factor, not each by its own.": partial(_features, per_row=True),
        "The longest row has length 1/√k, not 1.": lambda history, d, k: _features(history, d, 1),
        "U has a row for each user, and V one for each item.": (
            lambda history, d, k: _features(history.T, d, k)
        ),
    }
    cases = [(history, 2, 4), (history.T.copy(), 3, 3), (history, 1, 4)]

    def without_signs(x: Any) -> Any:
        """Return |X| beside X Xᵀ. Neither depends on the singular vectors' arbitrary signs."""
        return np.c_[np.abs(x), np.asarray(x) @ np.transpose(x)]

    expect(
        answer,
        lambda history, d, k: _features(history, d, k),
        cases,
        mistakes,
        as_array=without_signs,
        returns=np.ndarray,
    )
    with as_in_the_lab("The next cell passes `d` and `k` by name."):
        answer(history, d=2, k=4)


def _ridge(features: Any, clicks: Any, examined: Any, prior: float = 1) -> tuple[Any, Any]:
    """Return the precision matrix M and the mean mu of the ridge regression."""
    precision = prior * np.eye(features.shape[1]) + (features.T * examined) @ features
    return precision, np.linalg.solve(precision, features.T @ clicks)


def check_ridge(answer: Any) -> None:
    def side_by_side(pair: Any) -> Any:
        precision, mean = pair
        # None matches no correct answer, so a mean of the wrong shape is rejected.
        return np.c_[precision, mean] if np.ndim(mean) == 1 else None

    cases = [
        (np.array([[1.0, 0], [1, 1]]), np.array([2.0, 1]), np.array([2.0, 3])),
        (FEATURES, np.array([2.0, 0, 5, 0]), np.array([9.0, 4, 6, 0])),
        (np.array([[0.5], [0.2]]), np.array([2.0, 1]), np.array([2.0, 3])),
    ]
    mistakes: Mistakes = {
        "M starts from I.": partial(_ridge, prior=0),
        "Add x xᵀ once for each examination.": lambda x, clicks, n: _ridge(x, clicks, 1),
        "b adds x for each click, not for each examination.": lambda x, clicks, n: _ridge(x, n, n),
        "mu is M⁻¹b, not b.": lambda x, clicks, n: (_ridge(x, clicks, n)[0], x.T @ clicks),
    }
    expect(
        answer,
        lambda features, clicks, examined: _ridge(features, clicks, examined),
        cases,
        mistakes,
        as_array=side_by_side,
    )
    with as_in_the_lab("Your agent calls it before any examination, and does algebra with both."):
        for part in answer(FEATURES.copy(), np.zeros(len(FEATURES)), np.zeros(len(FEATURES))):
            expect_type(part, np.ndarray)


def _noise_scale(d: int, t: float, k: int, lam: float) -> float:
    """Return λ v √K."""
    return float(lam * 3 * np.sqrt(d * np.log(t) * k))


class _Draws:
    """The mean and covariance of many draws from the student's `sample_theta`, for one case."""

    def __init__(self, answer: Any, precision: Any, mean: Any, t: int, k: int, lam: float) -> None:
        self.case = f"M={format_value(precision)}, mu={format_value(mean)}, t={t}, k={k}, lam={lam}"
        rng = np.random.default_rng(0)
        samples = [answer(precision.copy(), mean.copy(), t, k, lam, rng) for _ in range(DRAWS)]
        if np.shape(samples[0]) != mean.shape:
            raise NotYet(
                f"For {self.case} you gave {format_value(samples[0])}, but it should be "
                f"{mean.size} numbers."
            )
        self.mean = np.mean(samples, axis=0)
        self.covariance = np.cov(np.transpose(samples))

        variance = _noise_scale(mean.size, t, k, lam) ** 2
        inverse = np.linalg.inv(precision)
        root = np.linalg.cholesky(inverse)
        inverted_root = np.linalg.inv(np.linalg.cholesky(precision))
        self.right_mean = mean
        self.right_covariance = variance * inverse
        # The covariance that each mistake would give, by its hint.
        self.mistakes = {
            "Use a root of M⁻¹, not of M.": variance * precision,
            "Multiply ξ by a root of M⁻¹, not by M⁻¹ itself.": variance * inverse @ inverse,
            "You use Cᵀ, where C Cᵀ = M⁻¹ calls for C.": variance * root.T @ root,
            "inv(cholesky(M)) is Cᵀ, not C: transpose it.": (
                variance * inverted_root @ inverted_root.T
            ),
            "The factor √K is missing.": variance * inverse / k,
            "The factor is √K, not K.": variance * inverse * k,
            "v has log t, not log(t + 1).": variance * inverse * np.log(t + 1) / np.log(t),
        }

    def has_covariance(self, covariance: Any) -> bool:
        """Return whether the sample covariance is within four standard errors of `covariance`."""
        variances = np.diag(covariance)
        # For normal draws, entry (i, j) of a sample covariance has variance (Σii Σjj + Σij²) / n.
        standard_errors = np.sqrt((np.outer(variances, variances) + covariance**2) / DRAWS)
        return matches(self.covariance, covariance, 4 * standard_errors + 1e-9)


def check_sample_theta(answer: Any) -> None:
    # The second case has a small t, because only then is an off-by-one error in t detectable.
    cases = [
        _Draws(answer, np.array([[5.0, 2], [2, 1]]), np.array([1.0, -1]), t=20, k=5, lam=0.08),
        _Draws(
            answer, np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 1]]), np.arange(3.0), t=2, k=2, lam=0.1
        ),
    ]
    for draws in cases:
        if not draws.has_covariance(draws.right_covariance):
            message = (
                f"For {draws.case} your draws have the covariance "
                f"{format_value(draws.covariance)}, but it should be "
                f"{format_value(draws.right_covariance)}."
            )
            hints = [
                hint
                for hint in draws.mistakes
                if all(case.has_covariance(case.mistakes[hint]) for case in cases)
            ]
            raise NotYet(" ".join([message, *hints]))
        standard_errors = np.sqrt(np.diag(draws.covariance) / DRAWS)
        if not matches(draws.mean, draws.right_mean, tolerance=4 * standard_errors):
            raise NotYet(
                f"For {draws.case} your draws have the mean {format_value(draws.mean)}, not mu."
            )
    with as_in_the_lab("Your agent starts at t = 1, where θ is mu, and the race tries d = 1."):
        case = (np.array([[2.0]]), np.array([0.5]), 1, 4, 0.04, np.random.default_rng(0))
        expect(answer, lambda M, mu, t, k, lam, rng: mu, [case], {})


def _linear_sampler(noise: float = 1, sign: int = 1) -> Sampler:
    """Return a function that draws the items' scores x·θ `size` times. The defaults are correct."""

    def sample(clicks: Any, n: Any, t: int, rng: np.random.Generator, size: int) -> Any:
        precision, mean = _ridge(FEATURES, clicks, n)
        scale = noise * _noise_scale(mean.size, t, N_SLOTS, LAMBDA)
        covariance = scale**2 * np.linalg.inv(precision)
        return sign * rng.multivariate_normal(mean, covariance, size) @ FEATURES.T

    return sample


def check_MyLinTS(answer: Any) -> None:
    mistakes = {
        "Score by a draw of θ, not by mu.": _linear_sampler(noise=0),
        "np.argsort puts the lowest first.": _linear_sampler(sign=-1),
        "v has log t, not log(t + 1).": one_round_ahead(_linear_sampler()),
    }
    histories = [
        History(clicks=(1, 0, 0, 0), examined=(1, 0, 0, 0)),
        History(clicks=(1, 8, 0, 0), examined=(11, 18, 0, 0)),
        History(clicks=(20, 0, 0, 2), examined=(30, 6, 0, 6)),
    ]
    expect_distribution(
        lambda n_items: answer(FEATURES.copy(), N_SLOTS, seed=0, lam=LAMBDA),
        _linear_sampler(),
        histories,
        mistakes,
    )
    with as_in_the_lab("The next cell leaves `lam` at its default, and tries d = 1."):
        checked_list(answer(FEATURES[:, :1].copy(), N_SLOTS, seed=0).act(), len(FEATURES), N_SLOTS)
    check_agent(answer, lam=LAMBDA)
