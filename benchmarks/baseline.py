"""What a careful researcher writes in NumPy: one expression for the scores, one loop."""

import math
import time

import numpy as np
from scipy.linalg import blas


def top_k(scores, k):
    best = np.argpartition(-scores, k - 1)[:k]
    return best[np.argsort(-scores[best])]


class Counts:
    def __init__(self, env, rng):
        self.k, self.rng = env.n_slots, rng
        self.n, self.clicks, self.mean = np.zeros((3, env.n_items))

    def learn(self, slot, item, click):
        self.n[item] += 1
        self.clicks[item] += click
        self.mean[item] = self.clicks[item] / self.n[item]


class CTS(Counts):
    def choose(self, t):
        return top_k(self.rng.beta(1 + self.clicks, 1 + self.n - self.clicks), self.k)


class TSCascade(Counts):
    def choose(self, t):
        m, rate = self.mean, math.log(t + 1) / (self.n + 1)
        z = self.rng.standard_normal()
        return top_k(m + z * np.maximum(np.sqrt(m * (1 - m) * rate), rate), self.k)


class CascadeUCB1(Counts):
    def choose(self, t):
        return top_k(self.mean + np.sqrt(1.5 * math.log(t + 1) / self.n), self.k)


class CascadeKLUCB(Counts):
    def choose(self, t):
        m = self.mean.clip(1e-12, 1 - 1e-12)
        budget = (math.log(t + 1) + 3 * math.log(max(math.log(t), 1))) / self.n
        floor = m * np.log(m) + (1 - m) * np.log(1 - m) - budget
        q, step, miss = m, 1 - m, 1 - m
        for _ in range(20):  # To one part in a million.
            step = step / 2
            trial = q + step
            q = np.where(m * np.log(trial) + miss * np.log(1 - trial) >= floor, trial, q)
        return top_k(q, self.k)


class Ridge:
    """Keeps M⁻¹ by Sherman and Morrison's formula, so that no round inverts a matrix."""

    def __init__(self, env, rng):
        self.k, self.rng, self.x = env.n_slots, rng, np.asfortranarray(env.features)
        self.d = self.x.shape[1]
        self.inverse, self.b = np.eye(self.d), np.zeros(self.d)

    def learn(self, slot, item, click):
        x = self.x[item]
        u = self.inverse @ x
        if self.d > 30:  # In place, by BLAS.
            blas.dger(-1 / (1 + u @ x), u, u, a=self.inverse.T, overwrite_a=True)
        else:
            self.inverse -= u[:, None] * (u / (1 + u @ x))
        if click:
            self.b += x

    def sample(self, spread):
        noise = np.linalg.cholesky(self.inverse) @ self.rng.standard_normal(self.d)
        return self.x @ (self.inverse @ self.b + spread * noise)


class LinTSCascade(Ridge):
    def choose(self, t):
        return top_k(self.sample(0.01 * 3 * math.sqrt(self.d * math.log(t) * self.k)), self.k)


class CascadeLinTS(Ridge):
    def choose(self, t):
        return top_k(self.sample(1), self.k)


class CascadeLinUCB(Ridge):
    def choose(self, t):
        scaled = self.inverse @ self.x.T
        return top_k(self.b @ scaled + np.sqrt(np.einsum("ji,ij->i", scaled, self.x)), self.k)


class RankedLinTS:
    def __init__(self, env, rng):
        self.models = [Ridge(env, rng) for _ in range(env.n_slots)]

    def choose(self, t):
        ranking = []
        for model in self.models:
            scores = model.sample(1)
            for taken in ranking:
                scores[taken] = -np.inf
            ranking.append(scores.argmax())
        return np.array(ranking)

    def learn(self, slot, item, click):
        self.models[slot].learn(slot, item, click)


class PDGD:
    def __init__(self, env, rng):
        self.k, self.rng, self.x = env.n_slots, rng, env.features
        self.w = np.zeros(self.x.shape[1])

    def choose(self, t):
        self.f = self.x @ self.w
        self.ranking = top_k(self.f + self.rng.gumbel(size=self.f.size), self.k)
        return self.ranking

    def learn(self, slot, item, click):
        if not click:
            return
        shown, e = self.ranking[: slot + 2], np.exp(self.f - self.f.max())
        others = np.delete(np.arange(shown.size), slot)
        lists = np.tile(e[shown], (shown.size, 1))  # Row j has the click swapped with slot j.
        lists[others, others], lists[others, slot] = e[item], e[shown[others]]
        chances = 1 / (e.sum() - lists.cumsum(axis=1) + lists).prod(axis=1)
        s = e[item] / (e[item] + e[shown])
        steps = chances / (chances + chances[slot]) * s * (1 - s)
        self.w += 0.1 * steps @ (self.x[item] - self.x[shown])


def play(class_name, env, rounds):
    """Return the seconds and the regret of one whole run."""
    rng = np.random.default_rng(0)
    agent, weights, regret = globals()[class_name](env, rng), env.weights.tolist(), 0.0
    best, started = env.optimal_reward, time.perf_counter()
    with np.errstate(divide="ignore"):  # N = 0 gives the infinite bonus that it should.
        for t in range(1, rounds + 1):
            ranking = agent.choose(t).tolist()
            regret += best - 1 + math.prod(1 - weights[item] for item in ranking)
            for slot, item in enumerate(ranking):
                click = rng.random() < weights[item]
                agent.learn(slot, item, click)
                if click:
                    break
    return time.perf_counter() - started, regret
