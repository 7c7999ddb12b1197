"""The regret bounds of Zhong, Cheung and Tan (2021) for Thompson sampling in cascading bandits.

The paper gives its upper bounds only up to unknown constant factors, and the `*_shape` functions
leave those factors out. Use them to compare growth rates, not as values of the regret. The lower
bound has explicit constants.
"""

import math

from _cascade_core import checks

__all__ = [
    "best_epsilon",
    "cts_shape",
    "lints_cascade_shape",
    "lower_bound",
    "ts_cascade_shape",
]


def cts_shape(n_items: int, horizon: float, gap: float) -> float:
    """Return the shape of the upper bound for combinatorial Thompson sampling (CTS).

    Args:
        n_items: The number of items, L.
        horizon: The number of rounds, T.
        gap: Δ, the lowest attraction probability in the best list minus the highest outside it.

    Returns:
        L·log T/Δ + L/Δ², which leaves out the constant factors.

    Raises:
        ValueError: If `n_items` or the horizon is below 1, or the gap is not in (0, 1].
    """
    n_items = checks.whole_number("n_items", n_items)
    horizon = checks.number("horizon", horizon, low=1)
    gap = checks.positive("gap", gap, high=1)
    return n_items * math.log(horizon) / gap + n_items / gap**2


def ts_cascade_shape(n_items: int, n_slots: int, horizon: float) -> float:
    """Return the shape of the upper bound on the regret of TS-Cascade.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        horizon: The number of rounds, T.

    Returns:
        √(KLT)·log T + L·log^(5/2) T, which leaves out the constant factors.

    Raises:
        ValueError: If a size or the horizon is below 1, or `n_slots` is more than `n_items`.
    """
    n_items, n_slots = checks.sizes(n_items, n_slots)
    log_t = math.log(checks.number("horizon", horizon, low=1))
    return math.sqrt(n_slots * n_items * horizon) * log_t + n_items * math.pow(log_t, 2.5)


def lints_cascade_shape(n_items: int, n_slots: int, horizon: float, n_features: int) -> float:
    """Return the shape of the upper bound on the regret of LinTS-Cascade.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        horizon: The number of rounds, T.
        n_features: The number of features, d.

    Returns:
        min(√d, √log L)·K·d·√T·log^(3/2) T, which leaves out the constant factors.

    Raises:
        ValueError: If a size or the horizon is below 1, or `n_slots` is more than `n_items`.
    """
    n_items, n_slots = checks.sizes(n_items, n_slots)
    d = checks.whole_number("n_features", n_features)
    log_t = math.log(checks.number("horizon", horizon, low=1))
    return math.sqrt(min(d, math.log(n_items)) * horizon) * n_slots * d * math.pow(log_t, 1.5)


def lower_bound(n_items: int, n_slots: int, horizon: float, epsilon: float | None = None) -> float:
    """Return a lower bound on any agent's regret, averaged over the paper's hard instances.

    In those, K items attract with probability (1 + ε)/K, and the others with (1 − ε)/K.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K. The proof needs (1 + ε)/K < 1/4, so K is at least 5.
        horizon: The number of rounds, T.
        epsilon: The ε of `HardCascadeBandit-v0`. The default is `best_epsilon`.

    Returns:
        (2εT/e⁴)·(1 − K/L − √(T·K²·KL((1 − ε)/K, (1 + ε)/K)/(2L))), or 0 where that is negative.
        KL is the Kullback–Leibler divergence between two Bernoulli distributions.

    Raises:
        ValueError: If a size or the horizon is below 1, or `n_slots` is more than `n_items`. Also
            unless 0 ≤ ε < 1 and (1 + ε)/K < 1/4.
    """
    n_items, n_slots = checks.sizes(n_items, n_slots)
    checks.number("horizon", horizon, low=1)
    if epsilon is None:
        epsilon = best_epsilon(n_items, n_slots, horizon)
    epsilon = checks.number("epsilon", epsilon, 0, 1)
    if epsilon == 1 or (1 + epsilon) / n_slots >= 1 / 4:
        raise ValueError(
            "The lower bound is proved only for epsilon < 1 and (1 + epsilon) / n_slots < 1/4, "
            f"not for epsilon={epsilon:g} with n_slots={n_slots}."
        )
    return max(_bound(n_items, n_slots, horizon, epsilon), 0.0)


def best_epsilon(n_items: int, n_slots: int, horizon: float) -> float:
    """Return the ε that maximises `lower_bound`. With this ε, the bound is Ω(√(LT/K)).

    For K ≤ 4, no ε meets the proof's condition (1 + ε)/K < 1/4. The bound's formula is then
    maximised over all ε below 1, which still gives a hard problem, but one with no proved bound.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        horizon: The number of rounds, T.

    Returns:
        ε, from 0 to 1. It is 0 if K is 1 or L.

    Raises:
        ValueError: If a size or the horizon is below 1, or `n_slots` is more than `n_items`.
    """
    from scipy.optimize import minimize_scalar  # Slow to import, and few envs need it.

    n_items, n_slots = checks.sizes(n_items, n_slots)
    checks.number("horizon", horizon, low=1)
    if n_slots in (1, n_items):
        return 0.0
    # The proof's condition, (1 + ε)/K < 1/4, is the same as ε < K/4 − 1.
    largest = min(1.0, n_slots / 4 - 1) if n_slots > 4 else 1.0
    result = minimize_scalar(
        lambda epsilon: -_bound(n_items, n_slots, horizon, epsilon),
        bounds=(0.0, largest * (1 - 1e-9)),  # The upper limit itself is not allowed.
        method="bounded",
        options={"xatol": 1e-12},
    )
    return float(result.x)


def _bound(n_items: int, n_slots: int, horizon: float, epsilon: float) -> float:
    """Evaluate the formula of `lower_bound`, with no checks. The result may be negative."""
    low = (1 - epsilon) / n_slots  # the attraction probability of the worse items
    gap = 2 * epsilon / n_slots  # how much higher that of the best items is
    # KL(low, low + gap), written with log1p to stay accurate when the gap is tiny.
    kl = -low * math.log1p(gap / low) - (1 - low) * math.log1p(-gap / (1 - low))
    kl = max(kl, 0.0)  # Rounding can make it slightly negative.
    kl_term = math.sqrt(horizon * n_slots**2 * kl / (2 * n_items))
    return 2 * epsilon * horizon / math.exp(4) * (1 - n_slots / n_items - kl_term)
