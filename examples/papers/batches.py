"""Batched feedback: how much do the paper's agents lose if their updates come late?

A deterministic agent shows one list for a whole batch, and a randomized one keeps exploring.

After Chapelle and Li (2011). Run: python examples/papers/batches.py [HORIZON RUNS]
"""

import sys

from cascade_gym.experiments import sweep


def main(horizon=10_000, runs=20):
    agents = ["CTS", "TS-Cascade", "CascadeKL-UCB", "CascadeUCB1"]
    results = sweep(agents, {"update_every": [1, 10, 100, 1_000]}, horizon=horizon, runs=runs)
    print(results.latex("batches.tex"))
    results.plot("batches.png", scale="logx", title=f"Regret after {horizon:,} rounds")
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
