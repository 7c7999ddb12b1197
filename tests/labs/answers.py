"""Example answers that a student might write for the exercises of labs 1 to 5.

`ANSWERS` maps each exercise to (verdict, answer) pairs. The verdict is `RIGHT`, a regular
expression for the hint that a wrong answer must get, or `NO_HINT`.

The answers take the arguments of the exercises in examples/labs/source/, under short names: `w` for
attraction probabilities, `s` for a ranking or scores, `o` for an observation, `c` for clicks, `n`
for examinations, `t` for the round, `k` for the number of slots and `x` for item features. `me`
is the agent. The feedback codes are 0 for a miss, 1 for a click and 2 for unseen.
"""

import itertools
import math

import numpy as np
from scipy import linalg, special, stats

RIGHT, NO_HINT = "right", None


def rates(seen=lambda code: code != 2, key=lambda slot, item: item, floor=1, adds_codes=False):
    """Return a `click_rates`. `floor` is the least divisor, and the rest are as in `agent`."""

    def click_rates(log, n_items):
        clicks, examined = np.zeros(n_items), np.zeros(n_items)
        for ranking, observation in log:
            for slot, (item, code) in enumerate(zip(ranking, observation, strict=True)):
                examined[key(slot, item)] += seen(code)
                clicks[key(slot, item)] += code if adds_codes else code == 1
        return clicks / np.maximum(examined, floor)

    return click_rates


def rates_by_mask(log, n_items):
    items = np.concatenate([ranking[codes != 2] for ranking, codes in log])
    hits = np.concatenate([codes[codes != 2] for _, codes in log])
    return [hits[items == item].mean() if item in items else 0 for item in range(n_items)]


def ucb(clicks, n, t, level=1.5):
    scores = [
        c / count + math.sqrt(level * math.log(t) / count) if count else math.inf
        for c, count in zip(clicks, n, strict=True)
    ]
    return np.array(scores)


def ucb_in_place(clicks, n, t):
    unseen = n == 0
    n[unseen] = 1
    return np.where(unseen, np.inf, ucb(clicks, n, t))


def agent(
    scores,
    tick="update",
    key=lambda slot, item: item,
    seen=lambda code: code != 2,
    adds_codes=False,
):
    """Return an agent class that ranks by `scores(agent)`.

    `tick` says when t grows, `key` picks the index to count under, and `seen` says which feedback
    codes count as examinations. With `adds_codes`, each code is added to the clicks.
    """

    class Student:
        def __init__(self, n_items, n_slots, seed=None):
            self.k, self.rng, self.t = n_slots, np.random.default_rng(seed), 1
            self.c, self.n = np.zeros(n_items), np.zeros(n_items)
            self.clicks, self.examined = self.c, self.n

        def act(self):
            self.t += tick == "start of act"
            ranking = list(np.argsort(scores(self))[::-1][: self.k])
            self.t += tick == "end of act"
            return ranking

        def update(self, ranking, observation):
            for slot, (item, code) in enumerate(zip(ranking, observation, strict=True)):
                self.n[key(slot, item)] += seen(code)
                self.c[key(slot, item)] += code if adds_codes else code == 1
                self.t += tick == "slot" or (tick == "examined" and code != 2)
            self.t += tick == "update"

    return Student


def without(attribute, agent_class):
    """Return a subclass that lacks an attribute, as if the student had renamed it."""

    class Student(agent_class):
        def __init__(self, n_items, n_slots, seed=None):
            super().__init__(n_items, n_slots, seed)
            delattr(self, attribute)

    return Student


def ucb_agent(level=1.5, **bookkeeping):
    return agent(lambda me: ucb(me.c, me.n, me.t, level), **bookkeeping)


def mean(me):
    return me.c / np.maximum(me.n, 1)


def widths(c, n, t, pick=np.maximum):
    m, r = np.divide(c, n, out=np.zeros(n.size), where=n > 0), np.log1p(t) / (n + 1)
    return pick((m * (1 - m) * r) ** 0.5, r)


def sigma(me):
    return widths(me.c, me.n, me.t)


def gamma_ratio(me):
    """Draw from the Beta posterior, as X / (X + Y) for two gamma variables."""
    x = me.rng.gamma(1 + me.c)
    return x / (x + me.rng.gamma(1 + me.n - me.c))


def draws(k, shared, rng, rounds):
    """Return whether each of k items has a positive normal draw, in each round."""
    return np.broadcast_to(rng.normal(size=(rounds, 1 if shared else k)) > 0, (rounds, k))


def scaled(rows, k):
    return rows / np.sqrt((rows**2).sum(axis=1).max() * k)


def svd(history, d):
    u, s, vt = np.linalg.svd(history, full_matrices=False)
    return u[:, :d], s[:d], vt[:d].T


def by_eigenvectors(history, d, k):
    squares, vectors = np.linalg.eigh(history.T @ history)
    return scaled((vectors * np.sqrt(np.abs(squares)))[:, ::-1][:, :d], k)


def ridge(x, c, n, prior=1):
    precision = prior * np.eye(x.shape[1]) + sum(
        k * np.outer(row, row) for row, k in zip(x, n, strict=True)
    )
    return precision, np.linalg.inv(precision) @ (c @ x)


def ridge_of_size(size):
    """Return a `ridge` whose identity matrix has `size(features)` rows."""
    return lambda x, c, n: [M := np.eye(size(x)) + x.T @ np.diag(n) @ x, linalg.solve(M, c @ x)]


def theta(root, k_power=0.5):
    """Return a `sample_theta` that multiplies its noise by `root(M)`. M is the precision matrix."""

    def sample_theta(M, mu, t, k, lam, rng):
        v = 3 * math.sqrt(len(mu) * math.log(t))
        return mu + lam * v * k**k_power * root(M) @ rng.normal(size=len(mu))

    return sample_theta


def cholesky_of_inverse(M):
    return np.linalg.cholesky(np.linalg.inv(M))


draw_theta = theta(cholesky_of_inverse)


def linear(choose, **bookkeeping):
    """Return a linear agent class that scores the items with θ = `choose(agent, M, mu)`."""

    class Student(agent(lambda me: me.x @ choose(me, *ridge(me.x, me.c, me.n)), **bookkeeping)):
        def __init__(self, features, n_slots, seed=None, lam=0.04):
            super().__init__(len(features), n_slots, seed)
            self.x, self.lam = features, lam

    return Student


class NeedsLambda(linear(lambda me, M, mu: draw_theta(M, mu, me.t, me.k, me.lam, me.rng))):
    def __init__(self, features, n_slots, seed, lam):
        super().__init__(features, n_slots, seed, lam)


def settings(**changes):
    good = {"gamma": 0, "n_steps": 128, "n_epochs": 4, "learning_rate": 0.02}
    return lambda: good | {"policy_kwargs": {"net_arch": []}} | changes


def chance_by_logs(s, ranking):
    left = [np.delete(s, ranking[:slot]) for slot in range(len(ranking))]
    return np.exp(s[ranking].sum() - sum(map(special.logsumexp, left)))


def chance_in_place(s, ranking):
    chance = 1
    for item in ranking:
        chance, s[item] = chance * special.softmax(s)[item], -np.inf
    return chance


def halves(observation):
    return observation.reshape(2, -1)


def examinations(observation):
    return 1 / (1 - halves(observation)[0]) ** 2 - 1


ANSWERS = {
    "click_chance": [
        (RIGHT, lambda w, s: 1 - math.prod(1 - w[i] for i in s)),
        (RIGHT, lambda w, s: -np.expm1(np.log1p(-w[s]).sum())),
        ("twice", lambda w, s: w[s].sum()),
        ("no click", lambda w, s: (1 - w[s]).prod()),
        ("Only the items", lambda w, s: 1 - (1 - w).prod()),
        (NO_HINT, lambda w, s: w[s].max()),
    ],
    "examined_items": [
        (RIGHT, lambda s, o: s[o != 2]),
        (RIGHT, lambda s, o: list(s[: len(s) - list(o).count(2)])),
        ("clicked item", lambda s, o: s[o == 0]),
        ("slots", lambda s, o: [k for k, code in enumerate(o) if code != 2]),
        (NO_HINT, lambda s, o: sorted(s[o != 2])),
        ("`return` missing", lambda s, o: None),
        ("raised ValueError.*index", lambda s, o: s[: list(o).index(1) + 1]),
    ],
    "click_rates": [
        (RIGHT, rates_by_mask),
        (RIGHT, lambda log, n: np.nan_to_num(rates(floor=0)(log, n))),
        ("not shown", rates(seen=lambda code: True)),
        ("by slot", rates(key=lambda slot, item: slot)),
        ("NaN", rates(floor=0)),
        ("two clicks.$", rates(adds_codes=True)),
        ("two clicks. It isn't an", rates(adds_codes=True, seen=lambda code: True)),
        ("work on a copy", lambda log, n: rates()([log.pop() for _ in list(log)], n)),
        (NO_HINT, rates(seen=lambda code: code == 0)),
    ],
    "naive_limits": [
        (RIGHT, lambda w, s: [w[i] * np.prod(1 - w[s[:k]]) for k, i in enumerate(s)]),
        (RIGHT, lambda w, s: -np.diff(np.cumprod(1 - w[s]), prepend=1)),
        ("reached only", lambda w, s: w[s]),
        (NO_HINT, lambda w, s: [p * np.prod(1 - w[s][: list(w[s]).index(p)]) for p in w[s]]),
        ("not the slot itself", lambda w, s: w[s] * np.cumprod(1 - w[s])),
        (NO_HINT, lambda w, s: w[s] * (1 - w[s]) ** np.arange(len(s))),
    ],
    "top_k": [
        (RIGHT, lambda s, k: np.argsort(s)[::-1][:k]),
        (RIGHT, lambda s, k: sorted(range(len(s)), key=lambda i: -s[i])[:k]),
        ("k different", lambda s, k: [list(s).index(score) for score in sorted(s)[::-1][:k]]),
        ("integers", lambda s, k: np.argsort(-s)[:k].astype(float)),
        ("argsort puts", lambda s, k: np.argsort(s)[:k]),
        ("any order", lambda s, k: np.argpartition(-s, k)[:k]),
        (NO_HINT, lambda s, k: np.argpartition(s, -k)[-k:][::-1]),
    ],
    "ucb_scores": [
        (RIGHT, ucb),
        (
            RIGHT,
            lambda c, n, t: np.nan_to_num(
                c / n + (1.5 * np.log(t) / n) ** 0.5, nan=np.inf, posinf=np.inf
            ),
        ),
        ("NaN", lambda c, n, t: c / n + np.sqrt(1.5 * np.log(t) / n)),
        ("natural", lambda c, n, t: ucb(c, n, t, 1.5 / math.log(10))),
        (NO_HINT, lambda c, n, t: ucb(c, n, t, 2)),
        ("work on a copy", ucb_in_place),
        ("in a list.*NumPy array", lambda c, n, t: list(ucb(c, n, t))),
    ],
    "MyUCB1": [
        (RIGHT, ucb_agent(tick="end of act")),
        (RIGHT, ucb_agent(tick="start of act")),
        ("by slot number", ucb_agent(key=lambda slot, item: slot)),
        ("once a slot", ucb_agent(tick="slot")),
        ("each examined slot", ucb_agent(tick="examined")),
        ("never grows", ucb_agent(tick="never")),
        ("as a miss", ucb_agent(seen=lambda code: True)),
        ("two clicks.$", ucb_agent(adds_codes=True)),
        ("two clicks. It isn't an", ucb_agent(adds_codes=True, seen=lambda code: True)),
        ("`self.examined`", without("examined", ucb_agent())),
        ("one ahead", agent(lambda me: ucb(me.c, me.n, me.t + 1))),
        (NO_HINT, ucb_agent(level=1)),
    ],
    "looks_needed": [
        (RIGHT, lambda gap, t: np.ceil(3 * math.log(t) / (2 * gap * gap))),
        ("TypeError.*array of gaps", lambda gap, t: 1.5 * math.log(t) / math.pow(gap, 2)),
        (RIGHT, lambda gap, t: (np.sqrt(1.5 * np.log(t)) / gap) ** 2),
        ("squares", lambda gap, t: 1.5 * np.log(t) / gap),
        ("1.5 is missing", lambda gap, t: np.log(t) / gap**2),
        (NO_HINT, lambda gap, t: 1.5 * t / gap**2),
    ],
    "posterior": [
        (RIGHT, lambda c, n: [c + 1, n - c + 1]),
        (RIGHT, lambda c, n: np.stack([c, n - c]) + 1),
        ("misses", lambda c, n: (1 + c, 1 + n)),
        ("start at 1", lambda c, n: (c, n - c)),
        (NO_HINT, lambda c, n: (1 + c, n - c)),
    ],
    "MyCTS": [
        (RIGHT, agent(gamma_ratio)),
        (
            RIGHT,
            agent(
                lambda me: special.betaincinv(1 + me.c, 1 + me.n - me.c, me.rng.random(me.n.size))
            ),
        ),
        ("next cell plots", without("clicks", agent(gamma_ratio))),
        ("prior's 1", agent(lambda me: me.rng.beta(2 + me.c, 2 + me.n - me.c))),
        ("swapped", agent(lambda me: me.rng.beta(1 + me.n - me.c, 1 + me.c))),
        ("misses", agent(lambda me: me.rng.beta(1 + me.c, 1 + me.n))),
        (NO_HINT, agent(lambda me: me.rng.beta(0.5 + me.c, 0.5 + me.n - me.c))),
    ],
    "widths": [
        (RIGHT, widths),
        (RIGHT, lambda c, n, t: widths(c, n, t, lambda a, b: np.where(a > b, a, b))),
        ("NumPy array", lambda c, n, t: widths(c, n, t).tolist()),
        ("not log t", lambda c, n, t: widths(c, n, t - 1)),
        ("not clicks / ", lambda c, n, t: widths(c * n / (n + 1), n, t)),
        ("not the sum", lambda c, n, t: widths(c, n, t, np.add)),
        (NO_HINT, lambda c, n, t: widths(c, n + 1, t)),
    ],
    "MyTSCascade": [
        (RIGHT, agent(lambda me: mean(me) - me.rng.normal() * sigma(me), tick="end of act")),
        (
            RIGHT,
            agent(lambda me: mean(me) + special.ndtri(me.rng.random()) * sigma(me), "start of act"),
        ),
        ("own Z", agent(lambda me: me.rng.normal(mean(me), sigma(me)))),
        ("click rate", agent(lambda me: me.c + me.rng.normal() * sigma(me))),
        ("not clicks / ", agent(lambda me: me.c / (me.n + 1) + me.rng.normal() * sigma(me))),
        ("not σ²", agent(lambda me: mean(me) + me.rng.normal() * sigma(me) ** 2)),
        ("no root", agent(lambda me: mean(me) + me.rng.normal() * sigma(me) ** 0.5)),
        (NO_HINT, agent(lambda me: mean(me) + me.rng.random() * sigma(me))),
    ],
    "all_optimistic": [
        (RIGHT, lambda *case: sum(map(all, draws(*case))) / case[-1]),
        (RIGHT, lambda *case: (draws(*case).sum(axis=1) == case[0]).mean()),
        ("k=1.*AxisError", lambda *case: draws(*case).squeeze().all(axis=1).mean()),
        ("any is", lambda *case: draws(*case).any(axis=1).mean()),
        ("Simulate the rounds", lambda k, shared, *_: 0.5 ** (1 if shared else k)),
        ("exactly `rounds`", lambda *case: draws(*case[:3], 5_000).all(axis=1).mean()),
        ("same round", lambda *case: draws(*case).mean()),
        (NO_HINT, lambda *case: draws(*case).all(axis=1).sum()),
    ],
    "item_features": [
        (RIGHT, by_eigenvectors),
        (RIGHT, lambda a, d, k: scaled(a.T @ svd(a, d)[0], k)),
        ("NumPy array", lambda a, d, k: by_eigenvectors(a, d, k).tolist()),
        ("in a matrix", lambda a, d, k: by_eigenvectors(a, d, k).view(np.matrix)),
        ("by name", lambda a, dim, k: by_eigenvectors(a, dim, k)),
        ("d=1", lambda a, d, k: by_eigenvectors(a, d, k).squeeze()),
        ("by S", lambda a, d, k: scaled(svd(a, d)[2], k)),
        ("each user", lambda a, d, k: scaled(svd(a, d)[0] * svd(a, d)[1], k)),
        (NO_HINT, lambda a, d, k: by_eigenvectors(a, d, k * k)),
        (NO_HINT, lambda a, d, k: np.abs(by_eigenvectors(a, d, k))),
    ],
    "ridge": [
        (RIGHT, ridge),
        (RIGHT, ridge_of_size(lambda x: x.shape[1])),
        (r"features=\[\[0.5\], \[0.2\]\]", ridge_of_size(lambda x: 2)),
        ("NumPy array", lambda x, c, n: [part.tolist() for part in ridge(x, c, n)]),
        ("from I", lambda x, c, n: ridge(x, c, n, prior=0)),
        ("each examination", lambda x, c, n: ridge(x, c, np.ones(len(x)))),
        (NO_HINT, lambda x, c, n: ridge(x, c, n)[::-1]),
        (NO_HINT, lambda x, c, n: ridge(x, c, c)),
    ],
    "sample_theta": [
        (RIGHT, theta(lambda M: np.linalg.inv(np.linalg.cholesky(M)).T)),
        (RIGHT, theta(lambda M: (e := np.linalg.eigh(M)).eigenvectors / np.sqrt(e.eigenvalues))),
        ("d = 1", lambda *case: draw_theta(*case).squeeze()),
        ("not of M", theta(np.linalg.cholesky)),
        ("M⁻¹ itself", theta(np.linalg.inv)),
        ("Cᵀ", theta(lambda M: cholesky_of_inverse(M).T)),
        ("transpose it", theta(lambda M: np.linalg.inv(np.linalg.cholesky(M)))),
        ("log t, not", lambda M, mu, t, *rest: draw_theta(M, mu, t + 1, *rest)),
        ("√K is missing", theta(cholesky_of_inverse, k_power=0)),
        (NO_HINT, lambda M, mu, *rest: draw_theta(M, 0 * mu, *rest)),
    ],
    "MyLinTS": [
        (
            RIGHT,
            linear(
                lambda me, M, mu: draw_theta(M, mu, me.t, me.k, me.lam, me.rng), tick="end of act"
            ),
        ),
        (RIGHT, linear(lambda me, M, mu: 2 * mu - draw_theta(M, mu, me.t, me.k, me.lam, me.rng))),
        ("`lam` at its default", NeedsLambda),
        ("not by mu", linear(lambda me, M, mu: mu)),
        ("lowest first", linear(lambda me, M, mu: -draw_theta(M, mu, me.t, me.k, me.lam, me.rng))),
        (NO_HINT, linear(lambda me, M, mu: draw_theta(M, mu, me.t, me.k, 0.04, me.rng))),
        (NO_HINT, linear(lambda me, M, mu: draw_theta(M, mu, me.t, 1, me.lam, me.rng))),
    ],
    "bandit_settings": [
        (RIGHT, settings(n_steps=512, learning_rate=0.005, n_epochs=10)),
        (RIGHT, settings(n_steps=64, n_epochs=1, policy_kwargs={"net_arch": {"pi": [], "vf": []}})),
        ("Leave out `seed`", settings(seed=1)),
        ("gamma is 0.9", settings(gamma=0.9)),
        ("locks on", settings(learning_rate=10)),
        ("still have", settings(ent_coef=10, n_epochs=1)),
        ("raised TypeError", settings(epochs=4)),
    ],
    "repeat_chance": [
        (RIGHT, lambda L, K: 1 - math.perm(L, K) / L**K),
        (
            RIGHT,
            lambda L, K: np.mean([len(set(s)) < K for s in itertools.product(range(L), repeat=K)]),
        ),
        ("no repeat", lambda L, K: math.perm(L, K) / L**K),
        ("over pairs", lambda L, K: math.comb(K, 2) / L),
        (NO_HINT, lambda L, K: stats.binom.sf(0, K - 1, 1 / L)),
    ],
    "list_chance": [
        (RIGHT, chance_by_logs),
        (RIGHT, lambda s, ranking: chance_in_place(s.copy(), ranking)),
        ("leaves out", lambda s, ranking: special.softmax(s)[ranking].prod()),
        ("work on a copy", chance_in_place),
        (NO_HINT, lambda s, ranking: np.log(chance_by_logs(s, ranking))),
    ],
    "unscale": [
        (RIGHT, lambda o: np.rint([examinations(o), examinations(o) * halves(o)[1]])),
        (RIGHT, lambda o: (list(examinations(o)), list(examinations(o) * o[len(o) // 2 :]))),
        ("N \\+ 1", lambda o: (examinations(o) + 1, (examinations(o) + 1) * halves(o)[1])),
        ("return the clicks", lambda o: (examinations(o), halves(o)[1])),
        (NO_HINT, lambda o: (examinations(o), examinations(o) * halves(o)[0])),
    ],
}
