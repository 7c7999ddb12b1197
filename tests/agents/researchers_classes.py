"""Agents as researchers write them, in ordinary NumPy. Each must compile without changes.

Each docstring lists the language and NumPy features that the class is there to test.
"""

import math

import numpy as np

from cascade_agents import Feedback, compiled, top_k

EXPLORATION = 1.5


@compiled
class MyTS:
    def __init__(self, n_items, n_slots, seed, prior=1.0):
        self.n_slots, self.rng = n_slots, np.random.default_rng(seed)
        self.clicks, self.misses = np.full(n_items, prior), np.full(n_items, prior)

    def act(self):
        return top_k(self.rng.beta(self.clicks, self.misses), self.n_slots)

    def update(self, ranking, observation):
        self.clicks[ranking] += observation == 1
        self.misses[ranking] += observation == 0


class Discounted(MyTS):
    """Inheritance, `super()`, a class attribute, and an int that becomes a float."""

    DISCOUNT = 0.99

    def __init__(self, n_items, n_slots, seed):
        super().__init__(n_items, n_slots, seed)
        self.average = 0
        self.notes = {"never": "touched"}

    def update(self, ranking, observation, reward):
        self.clicks = 1 + self.DISCOUNT * (self.clicks - 1)
        super().update(ranking, observation)
        self.average += (reward - self.average) / 2


@compiled
class ArgsortUCB:
    """Masks, `np.errstate`, a property, and ties that `argsort` must break as NumPy does."""

    def __init__(self, n_items, n_slots):
        self.K, self.t = n_slots, 0
        self.n, self.s = np.zeros(n_items, dtype=int), np.zeros(n_items)

    @property
    def mean(self):
        return self.s / np.maximum(self.n, 1)

    def act(self):
        self.t += 1
        with np.errstate(divide="ignore", invalid="ignore"):
            ucb = self.mean + np.sqrt(EXPLORATION * np.log(self.t) / self.n)
        ucb[self.n == 0] = np.inf
        return np.argsort(ucb)[::-1][: self.K]

    def update(self, ranking, observation):
        seen = observation != Feedback.UNSEEN
        self.n[ranking[seen]] += 1
        self.s[ranking[seen]] += observation[seen]


@compiled
class PartitionGreedy:
    """`argpartition`, `choice`, a list as the ranking, and plain lists as the counts."""

    def __init__(self, n_items, n_slots, seed, mode="decay", floor=None):
        self.L, self.K, self.mode, self.floor = n_items, n_slots, mode, floor
        self.rng, self.t = np.random.default_rng(seed), 1
        self.values, self.counts = [0] * n_items, [0] * n_items

    def act(self):
        epsilon = 10 / self.t if self.mode == "decay" else 0.1
        if self.floor is not None:
            epsilon = max(epsilon, self.floor)
        if self.rng.random() < epsilon:
            return list(self.rng.choice(self.L, size=self.K, replace=False))
        values = np.array(self.values)
        best = np.argpartition(-values, self.K - 1)[: self.K]
        return list(best[(-values[best]).argsort(kind="stable")])

    def update(self, ranking, observation):
        self.t += 1
        for item, code in zip(ranking, observation):  # noqa: B905
            if code == 2:
                break
            self.counts[item] += 1
            self.values[item] += (code - self.values[item]) / self.counts[item]


@compiled
class Window:
    """A growing list of tuples, and an attribute that is first set in `act`."""

    def __init__(self, n_items, n_slots, window=50):
        self.k, self.window, self.history = n_slots, window, []
        self.n, self.s = np.zeros((2, n_items))

    def act(self):
        self.scores = np.where(self.n > 0, (self.s + 1) / (self.n + 1), 2.0)
        return top_k(self.scores, self.k)

    def update(self, ranking, observation):
        for slot in range(len(ranking)):
            if observation[slot] < 2:
                self.history.append((ranking[slot], observation[slot]))
                self._count(ranking[slot], observation[slot])
        while len(self.history) > self.window:
            item, click = self.history.pop(0)
            self._count(item, click, sign=-1)

    def _count(self, item, click, sign=1):
        self.n[item] += sign
        self.s[item] += sign * click


@compiled
class Detector:
    """A list for each item, a static method, comprehensions, and NumPy on lists."""

    def __init__(self, n_items, n_slots):
        self.k, self.history, self.alarms = n_slots, [[] for _ in range(n_items)], []
        self.t = 0

    @staticmethod
    def has_changed(history):
        return len(history) >= 10 and abs(np.mean(history[:5]) - np.mean(history[-5:])) > 0.3

    def index(self, item):
        n = len(self.history[item])
        return sum(self.history[item]) / n + math.sqrt(1 / n) if n else math.inf

    def act(self):
        return top_k([self.index(item) for item in range(len(self.history))], self.k)

    def update(self, ranking, observation):
        self.t += 1
        for slot, item in enumerate(ranking):
            if observation[slot] != 2:
                self.history[item].append(float(observation[slot]))
                if self.has_changed(self.history[item]):
                    self.history[item] = []
                    self.alarms.append(self.t)


@compiled
class Slots:
    """Counts for each slot, reductions along an axis, and `np.add.at`."""

    def __init__(self, n_items, n_slots, seed):
        self.shown, self.clicks = np.ones((2, n_items, n_slots))
        self.rng = np.random.default_rng(seed)

    def act(self):
        rates = self.rng.normal(self.clicks / self.shown, 1 / np.sqrt(self.shown))
        rates += 0.1 * rates.mean(axis=1, keepdims=True)
        free, ranking = np.ones(len(rates), dtype=bool), []
        for slot in range(rates.shape[1]):
            best = int(np.argmax(np.where(free, rates[:, slot], -np.inf)))
            free[best] = False
            ranking.append(best)
        return np.array(ranking)

    def update(self, ranking, observation):
        slots = np.arange(len(ranking))
        self.shown[ranking, slots] += 1
        np.add.at(self.clicks, (ranking, slots), (observation == 1).astype(float))


def softmax(x):
    e = np.exp(x - x.max())
    return e / e.sum()


@compiled
class Exp3:
    """A helper function, weighted draws, and an attribute that starts as `None`."""

    def __init__(self, n_items, n_slots, seed, eta=0.05):
        self.logits, self.k, self.eta = np.zeros(n_items), n_slots, eta
        self.rng, self.p = np.random.default_rng(seed), None

    def act(self):
        self.p = 0.9 * softmax(self.logits) + 0.1 / self.logits.size
        return self.rng.choice(len(self.logits), self.k, replace=False, p=self.p)

    def update(self, ranking, observation):
        if self.p is not None and np.any(observation == 1):
            item = ranking[np.flatnonzero(observation == 1)[0]]
            self.logits[item] += np.clip(np.array([self.eta / self.p[item]]), 0, 1)[0]


@compiled
class SolveUCB:
    """`solve`, `inv` and `einsum`, on each round's features."""

    def __init__(self, n_features, n_slots):
        self.A, self.b, self.k = np.eye(n_features), np.zeros(n_features), n_slots

    def act(self, features, available):
        theta = np.linalg.solve(self.A, self.b)
        width = np.sqrt(np.einsum("ij,jk,ik->i", features, np.linalg.inv(self.A), features))
        return top_k(np.where(available == 1, features @ theta + width, -np.inf), self.k)

    def update(self, ranking, observation, features):
        x = features[ranking[observation != 2]]
        self.A += x.T @ x
        self.b += x.T @ observation[observation != 2]


@compiled
class CholeskyTS:
    """`cholesky`, `outer` and `multivariate_normal`, on fixed features."""

    def __init__(self, features, n_slots, seed):
        self.X, self.k, self.rng = features, n_slots, np.random.default_rng(seed)
        self.d = features.shape[1]
        self.cov, self.b = np.eye(self.d), np.zeros(self.d)

    def act(self):
        mean = self.cov.dot(self.b)
        theta = mean + np.linalg.cholesky(self.cov) @ self.rng.standard_normal(self.d)
        theta += self.rng.multivariate_normal(np.zeros(self.d), 0.01 * np.eye(self.d))
        return (-self.X @ theta).argsort()[: self.k]

    def update(self, ranking, observation):
        for item, code in zip(ranking, observation, strict=True):
            if code != 2:
                u = self.cov @ self.X[item]
                self.cov = self.cov - np.outer(u, u) / (1 + self.X[item] @ u)
                self.b += code * self.X[item]


@compiled
class Eliminator:
    """`permutation`, `integers`, `gamma`, a shrinking array, and a tuple."""

    def __init__(self, n_items, n_slots, seed):
        self.active, self.k, self.rng = np.arange(n_items), n_slots, np.random.default_rng(seed)
        self.wins, self.bounds = np.zeros(n_items), (0, 5)

    def act(self):
        order = self.rng.permutation(self.active)
        return np.roll(order, self.rng.integers(len(order)))[: self.k]

    def update(self, ranking, observation):
        self.wins[ranking] += (observation == 1) * self.rng.gamma(np.full(self.k, 2.0), 0.5)
        low, gap = self.bounds
        keep = self.wins[self.active] > self.wins.max() - gap
        if keep.sum() >= self.k:
            self.active = self.active[keep]
        self.bounds = (low + 0.5, gap)


@compiled
class Sorter:
    """Python's own `sorted`, `in`, `min` and `tolist`."""

    def __init__(self, n_items, n_slots, bonus=lambda n: 1 / (n + 1)):
        self.n, self.s, self.k, self.bonus = np.zeros(n_items), np.zeros(n_items), n_slots, bonus

    def act(self):
        scores = self.s / (self.n + 1) + self.bonus(self.n)
        pairs = sorted([(-scores[item], item) for item in range(len(scores))])
        return [item for _, item in pairs[: self.k]]

    def update(self, ranking, observation):
        codes = observation.tolist()
        last = codes.index(1) if 1 in codes else len(codes) - 1
        for slot in range(min(last + 1, self.k)):
            self.n[ranking[slot]] += 1
            self.s[ranking[slot]] += codes[slot]


@compiled
class RingBuffer:
    """Near ties between means, views of one table, and `act` returning a list or an array."""

    def __init__(self, n_items, n_slots):
        self.k, self.t, self.table = n_slots, 0, np.full((n_items, 21), 0.3)
        self.recent, self.counts = self.table[:, :20], self.table[:, 20]

    def act(self):
        if self.t < 3:
            return [self.t + slot for slot in range(self.k)]
        return top_k([row.mean() for row in self.recent], self.k)

    def update(self, ranking, observation):
        self.t += 1
        for slot in range(self.k):
            if observation[slot] != 2:
                position = int(self.counts[ranking[slot]]) % 20
                self.recent[ranking[slot], position] = observation[slot]
                self.table[ranking[slot], 20] += 1


FIXED = [RingBuffer, MyTS, Discounted, ArgsortUCB, PartitionGreedy, Window, Detector, Slots, Exp3]
CLASSES = [*FIXED, SolveUCB, CholeskyTS, Eliminator, Sorter]
