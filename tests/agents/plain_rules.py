"""Every agent's rule again, in plain NumPy, sharing no code with the package."""

import itertools

import numpy as np
from scipy.special import betainccinv, rel_entr


class Plain:
    """Remembers all feedback. `scores(n)` gives n independent rows of scores, where random."""

    def __init__(self, name, n_items, n_slots, features, rng, **params):
        self.L, self.K, self.X, self.rng, self.params = n_items, n_slots, features, rng, params
        self.name = name
        self.t, self.w = 1, np.zeros(features.shape[1])
        self.history = []
        self.lead, self.duels, self.beats = np.zeros((3, n_items, n_items))
        self.slot_examined = np.zeros((n_slots, n_items))
        self.slot_clicks = np.zeros((n_slots, n_items))

    def update(self, ranking, observation):
        self.history.append((*ranking, *observation))
        if self.name == "TopRank":
            top_rank_update(self, ranking, observation, **self.params)
        if self.name == "PDGD":
            self.w = self.w + pdgd_step(self.X, self.w, list(ranking), list(observation))
        for slot, (item, code) in enumerate(zip(ranking, observation, strict=True)):
            if code != 2:
                self.slot_examined[slot, item] += 1
                self.slot_clicks[slot, item] += code
        self.t += 1

    @property
    def N(self):
        return self.slot_examined.sum(axis=0)

    @property
    def clicks(self):
        return self.slot_clicks.sum(axis=0)

    @property
    def m(self):
        return self.clicks / np.maximum(self.N, 1)

    def lists(self, n, tie_rank):
        """Return n lists from the current state."""
        by_tie = np.argsort(tie_rank)
        scores = np.broadcast_to(RULES[self.name](self, n, **self.params), (self.K, n, self.L))
        lists, taken = np.zeros((n, self.K), int), np.zeros((n, self.L), bool)
        for slot in range(self.K):
            lists[:, slot] = by_tie[
                np.where(taken, -np.inf, scores[slot])[:, by_tie].argmax(axis=1)
            ]
            taken[np.arange(n), lists[:, slot]] = True
        return lists

    def posterior(self, sigma, slot=slice(None)):
        examined = np.atleast_2d(self.slot_examined[slot]).sum(axis=0)
        clicks = np.atleast_2d(self.slot_clicks[slot]).sum(axis=0)
        inverse = np.linalg.inv(np.eye(self.X.shape[1]) + (self.X.T * examined) @ self.X / sigma**2)
        return inverse @ self.X.T @ clicks / sigma**2, inverse

    def linear_draws(self, n, mean, covariance):
        noise = self.rng.standard_normal((n, mean.size)) @ np.linalg.cholesky(covariance).T
        return noise @ self.X.T, self.X @ mean


def unseen_first(N, score):
    return np.where(N == 0, np.inf, score(np.where(N == 0, 1, N)))


def largest_q(m, budget):
    low, high = m.copy(), np.ones_like(m)
    for _ in range(56):
        q = (low + high) / 2
        inside = rel_entr(m, q) + rel_entr(1 - m, 1 - q) <= budget
        low, high = np.where(inside, q, low), np.where(inside, high, q)
    return low


def cts(p, n, prior=(1, 1)):
    return p.rng.beta(prior[0] + p.clicks, prior[1] + p.N - p.clicks, (n, p.L))


def ts_cascade(p, n):
    r = np.log(p.t + 1) / (p.N + 1)
    return p.m + p.rng.standard_normal((n, 1)) * np.maximum(np.sqrt(p.m * (1 - p.m) * r), r)


def ts_independent(p, n):
    return p.rng.normal(p.m, np.sqrt(p.K * np.log(p.t + 1) / (p.N + 1)), (n, p.L))


def ucb1(p, n):
    return unseen_first(p.N, lambda N: p.m + np.sqrt(1.5 * np.log(p.t) / N))


def kl_ucb(p, n):
    budget = np.log(p.t) + (3 * np.log(np.log(p.t)) if p.t > np.e else 0)
    return unseen_first(p.N, lambda N: largest_q(p.m, budget / N))


def greedy(p, n):
    return p.m + 1e-12 * p.rng.random((n, p.L))


def epsilon_greedy(p, n, epsilon=0.1):
    return np.where(p.rng.random((n, 1)) < epsilon, p.rng.random((n, p.L)), greedy(p, n))


def lints_cascade(p, n, lam=0.01):
    noise, mean = p.linear_draws(n, *p.posterior(1))
    return mean + lam * 3 * np.sqrt(p.X.shape[1] * np.log(p.t)) * np.sqrt(p.K) * noise


def cascade_lints(p, n, sigma=1):
    return sum(p.linear_draws(n, *p.posterior(sigma)))


def ranked_lints(p, n, sigma=1):
    return np.array([sum(p.linear_draws(n, *p.posterior(sigma, slot))) for slot in range(p.K)])


def linucb(p, n, sigma=1, c=1):
    mean, inverse = p.posterior(sigma)
    uncapped = p.X @ mean + c * np.sqrt(((p.X @ inverse) * p.X).sum(axis=1))
    return np.minimum(uncapped, 1) + np.maximum(uncapped - 1, 0) / 1000


def kl_moss(p, n, scale=1):
    return unseen_first(
        p.N, lambda N: largest_q(p.m, scale * np.log(1 + p.t * p.K / (p.L * N)) / N)
    )


def ucb_v(p, n):
    log_t = np.log(p.t)
    return unseen_first(
        p.N, lambda N: p.m + np.sqrt(4 * p.m * (1 - p.m) * log_t / N) + 6 * log_t / N
    )


def bayes_ucb(p, n, prior=(1, 1)):
    return unseen_first(
        p.N, lambda N: betainccinv(prior[0] + p.clicks, prior[1] + N - p.clicks, 1 / p.t)
    )


def epsilon_cts(p, n, epsilon=None, prior=(1, 1)):
    explores = p.rng.random((n, p.L)) < (p.K / p.L if epsilon is None else epsilon)
    return np.where(explores, cts(p, n, prior), (prior[0] + p.clicks) / (sum(prior) + p.N))


def forgetful_ucb(p, weight_of_age, level):
    items, codes = np.hsplit(np.array(p.history, int).reshape(-1, 2 * p.K), 2)
    weights = weight_of_age(np.arange(len(items))[::-1, None])
    N, clicks = (
        np.bincount(items.ravel(), (weights * seen).ravel(), p.L)
        for seen in (codes != 2, codes == 1)
    )
    return unseen_first(N, lambda N: clicks / N + np.sqrt(level / N))


def sw_ucb(p, n, window=1_000, epsilon=0.02):
    return forgetful_ucb(p, lambda age: age < window, epsilon * np.log(min(p.t, window)))


def d_ucb(p, n, discount=0.998, epsilon=0.002):
    remembered = (discount ** np.arange(p.t)).sum()
    return forgetful_ucb(p, lambda age: discount**age, 2**2 * epsilon * np.log(remembered))


def top_rank_blocks(p):
    """Peel off, again and again, the items that no remaining item beats."""
    block, left = np.zeros(p.L), np.ones(p.L, bool)
    while left.any():
        left &= p.beats[left].any(axis=0)
        block += left
    return block


def top_rank_update(p, ranking, observation, horizon=10_000):
    if 1 in observation:
        block, click = top_rank_blocks(p), np.zeros(p.L)
        click[np.array(ranking)[np.array(observation) == 1]] = 1
        difference = (click[:, None] - click) * (block[:, None] == block)
        p.lead += difference
        p.duels += np.abs(difference)
        n = np.maximum(p.duels, 1)
        p.beats[p.lead >= np.sqrt(2 * n * np.log(3.43 * np.sqrt(n) * horizon))] = 1


def pdgd_step(X, w, ranking, observation, rate=0.1):
    strength = np.exp(X @ w)

    def chance(R):
        return np.prod([strength[i] / np.delete(strength, R[:k]).sum() for k, i in enumerate(R)])

    clicked = [k for k, code in enumerate(observation) if code == 1]
    looked_at = range(min(clicked[-1] + 2, len(ranking))) if clicked else ()
    step = np.zeros(w.size)
    for a, b in itertools.product(clicked, set(looked_at) - set(clicked)):
        i, j, swapped = ranking[a], ranking[b], list(ranking)
        swapped[a], swapped[b] = j, i
        rho = chance(swapped) / (chance(ranking) + chance(swapped))
        s = 1 / (1 + np.exp((X[j] - X[i]) @ w))
        step += rho * s * (1 - s) * (X[i] - X[j])
    return rate * step


DETERMINISTIC = {
    "CascadeKL-MOSS": kl_moss,
    "CascadeUCB-V": ucb_v,
    "BayesUCB": bayes_ucb,
    "CascadeSW-UCB": sw_ucb,
    "CascadeD-UCB": d_ucb,
    "CascadeUCB1": ucb1,
    "CascadeKL-UCB": kl_ucb,
    "CascadeLinUCB": linucb,
}
RANDOM = {
    "CTS": cts,
    "TS-Cascade": ts_cascade,
    "TS-Independent": ts_independent,
    "LinTS-Cascade": lints_cascade,
    "CascadeLinTS": cascade_lints,
    "RankedLinTS": ranked_lints,
    "PDGD": lambda p, n: p.X @ p.w + p.rng.gumbel(size=(n, p.L)),
    "Greedy": greedy,
    "Epsilon-CTS": epsilon_cts,
    "TopRank": lambda p, n, **_: p.rng.random((n, p.L)) - top_rank_blocks(p),
    "EpsilonGreedy": epsilon_greedy,
    "Random": lambda p, n: p.rng.random((n, p.L)),
}
RULES = DETERMINISTIC | RANDOM
