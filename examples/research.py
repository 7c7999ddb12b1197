"""From an idea to a paper's table and figure. It needs the tune extra.

Run: python examples/research.py [HORIZON]
"""

import math
import sys

from cascade_agents import score_agent
from cascade_agents.testing import check_agent
from cascade_gym.experiments import benchmark, sweep, tune

HORIZON = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000


@score_agent
def VarUCB(clicks, examined, t, n_items, n_slots, c=1.0):
    """A bonus that follows the item's variance, and fades once it has had its share of slots."""
    mean = clicks / examined
    rate = c * math.sqrt(t * n_slots / (n_items * examined)) / examined
    return mean + math.sqrt(mean * (1 - mean) * rate) + rate


check_agent(VarUCB)

# Tuning has seeds of its own, and here a problem of its own too.
found = tune(
    VarUCB,
    search={"c": (0.01, 10, "log")},
    trials=20,
    env_kwargs={"n_items": 50, "n_slots": 3, "beta_prior": (1, 9)},
    horizon=HORIZON,
    out="research/tuning",
)
print("The best parameters:", found.params)

agents = {"VarUCB": found.best, "CTS": "CTS", "TS-Cascade": "TS-Cascade"}
by_size = sweep(agents, over={"n_items": [16, 64, 256]}, horizon=HORIZON, out="research/by-size")
by_size.plot("research/by-size.pdf")
print(by_size.latex("research/by-size.tex"))

board = benchmark({"VarUCB": found.best}, horizon=HORIZON, out="research/leaderboard")
print(board.summary()[["agent", "score", "ci_low", "ci_high"]])
