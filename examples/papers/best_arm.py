"""Best-arm identification: stop as soon as the best list is known, and count the errors.

After Zhong, Cheung and Tan (2020). Run: python examples/papers/best_arm.py [HORIZON RUNS]
"""

import sys
from functools import partial

import numpy as np

from cascade_agents import Feedback, compiled, top_k
from cascade_gym.experiments import sweep


@compiled
class CascadeBAI:
    """Accept or reject each item once its confidence interval is clear of its rival's."""

    def __init__(self, n_items, n_slots, delta=0.1):
        self.n_slots, self.rho = n_slots, np.sqrt(delta / (12 * n_items))
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)
        self.verdict = np.zeros(n_items)  # 1 for an accepted item, −1 for a rejected one
        self.done = False

    def act(self):
        # The least examined undecided items come first. Decided ones only fill up the list.
        return top_k(np.where(self.verdict == 0, -self.examined, -np.inf), self.n_slots)

    def update(self, ranking, observation):
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
        n = np.maximum(self.examined, 1)
        mean = self.clicks / n
        radius = 4 * np.sqrt(np.log(np.log2(2 * n) / self.rho) / n)
        undecided = self.verdict == 0
        places = self.n_slots - np.sum(self.verdict == 1)
        best = top_k(np.where(undecided, mean, -np.inf), places + 1)
        last_in, first_out = best[-2], best[-1]
        self.verdict[undecided & (mean - radius > mean[first_out] + radius[first_out])] = 1
        self.verdict[undecided & (mean + radius < mean[last_in] - radius[last_in])] = -1
        accepted, not_rejected = np.sum(self.verdict == 1), np.sum(self.verdict != -1)
        self.done = accepted == self.n_slots or not_rejected == self.n_slots

    def recommend(self):
        return top_k(self.verdict, self.n_slots)


def error(agent, env):
    return set(agent.recommend()) != set(env.unwrapped.optimal_ranking)


def main(horizon=10**6, runs=20):
    agents = {f"δ = {delta}": partial(CascadeBAI, delta=delta) for delta in (0.1, 0.001)}
    results = sweep(
        agents,
        over={"n_slots": [2, 3, 4, 5, 6]},
        env_kwargs={"levels": (0.5, 0.1)},
        horizon=horizon,
        runs=runs,
        measures={"error": error},
        stop_when="done",
    )
    print(results.summary()[["n_slots", "agent", "rounds_mean", "error_mean"]])
    results.latex("best_arm.tex", metric="rounds")
    results.plot("best_arm.png", metric="rounds", title="The stopping time of CascadeBAI")
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
