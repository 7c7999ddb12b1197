"""Attempts to beat CascadeKL-MOSS and Epsilon-CTS. Run it with python to rank them.

The ranking uses problems with random weights and seed 1000. Either class then goes on the
leaderboard as `cascade-gym benchmark benchmarks/challengers.py::IMED`.
"""

import math

import pandas as pd
from scipy.stats import gmean

from _cascade_core.jit import kernel
from cascade_agents import CascadeKLMOSS
from cascade_agents.algorithms import cascade_kl_moss
from cascade_agents.machinery.top_k import Scores, top_k
from cascade_agents.shared.base import Rule
from cascade_agents.shared.counts import count_clicks
from cascade_agents.shared.lazy_index import count_and_lift_ceilings
from cascade_gym.experiments import compare


@kernel
def choose_imed(state, t, stream, ranking):
    counts = state.counts
    top_k(Scores(counts.mean, state.scores.of_slot), ranking)
    bar = min(max(counts.mean[ranking[-1]], 1e-9), 1 - 1e-9)
    for item in range(counts.mean.size):
        mean, evidence = counts.mean[item], 0.0
        if mean < bar:
            evidence = (1 - mean) * math.log((1 - mean) / (1 - bar))
            evidence += mean * math.log(mean / bar) if mean > 0 else 0.0
        examined = counts.examined[item]
        state.scores.of_item[item] = -examined * evidence - math.log(examined)
    top_k(state.scores, ranking)


class IMED(ScoringAgent):
    """Show the K lowest N·KL(m, K-th best m) + log N (after Honda and Takemura, 2015)."""

    _rule = Rule(choose_imed, count_clicks)


@kernel
def choose_uncertain_first(state, t, stream, ranking):
    cascade_kl_moss.choose(state, t, stream, ranking)
    examined = state.counts.examined
    for end in range(1, ranking.size):
        for slot in range(end, 0, -1):
            if examined[ranking[slot]] < examined[ranking[slot - 1]]:
                ranking[slot], ranking[slot - 1] = ranking[slot - 1], ranking[slot]


class UncertainFirst(CascadeKLMOSS):
    """CascadeKL-MOSS's items, with the least examined on top, where they are surely seen."""

    _rule = Rule(choose_uncertain_first, count_and_lift_ceilings)


PROBLEMS = [
    {"n_items": 12, "n_slots": 3, "beta_prior": (1, 6)},
    {"n_items": 50, "n_slots": 2, "beta_prior": (2, 30)},
    {"n_items": 100, "n_slots": 5, "beta_prior": (1, 20)},
    {"n_items": 300, "n_slots": 3, "beta_prior": (0.5, 15)},
    {"n_items": 24, "n_slots": 3, "beta_prior": (2, 3)},
]

if __name__ == "__main__":
    agents = ["CTS", "Epsilon-CTS", f"{__file__}::IMED", f"{__file__}::UncertainFirst"]
    agents += [f"CascadeKL-MOSS:scale={scale}" for scale in (0.4, 0.55, 0.7, 0.85, 1)]
    summaries = [compare(agents, None, problem, seed=1_000).summary() for problem in PROBLEMS]
    table = pd.concat([summary.set_index("agent").regret_mean for summary in summaries], axis=1)
    table["over CTS"] = gmean(table / table.loc["CTS"], axis=1)
    print(table.sort_values("over CTS").round(2).to_string())
