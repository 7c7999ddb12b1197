"""The search behind the defaults of CascadeSW-UCB and CascadeD-UCB. Run it with python.

It uses problems with random weights and seed 1000, none of which the docs report on.
"""

import pandas as pd
from scipy.stats import gmean

from cascade_gym.experiments import compare

PROBLEMS = [
    {"n_items": 10, "n_slots": 2, "beta_prior": (1, 4), "period": 4_000},
    {"n_items": 20, "n_slots": 3, "beta_prior": (1, 9), "period": 12_000},
    {"n_items": 40, "n_slots": 4, "beta_prior": (1, 14), "period": 25_000},
]
AGENTS = [
    "CTS",
    "CascadeUCB1",
    *(
        f"CascadeSW-UCB:window={w},epsilon={e}"
        for w in (500, 1_000, 2_000, 4_000, 8_000)
        for e in (0.02, 0.05, 0.1, 0.2, 0.5)
    ),
    *(
        f"CascadeD-UCB:discount={d},epsilon={e}"
        for d in (0.997, 0.998, 0.999, 0.9995, 0.9998)
        for e in (0.002, 0.005, 0.01, 0.02, 0.5)
    ),
]

if __name__ == "__main__":
    summaries = [
        compare(AGENTS, "DriftingCascadeBandit-v0", problem, runs=6, seed=1_000).summary()
        for problem in PROBLEMS
    ]
    table = pd.concat([summary.set_index("agent").regret_mean for summary in summaries], axis=1)
    table["geometric mean"] = gmean(table, axis=1)
    print(table.sort_values("geometric mean").round().to_string())
