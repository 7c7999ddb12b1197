"""Search for SB3 presets. Run: python benchmarks/presets.py [AGENT... | contexts]

It starts from the present presets, takes about an hour of one core, and resumes.
"""

import sys

from cascade_gym.experiments import tune

# None of these is a problem that the docs report on.
PROBLEMS = [
    {"n_items": 12, "n_slots": 2, "levels": (0.25, 0.15, 0.08), "horizon": 40_000},
    {"n_items": 30, "n_slots": 5, "levels": (0.15, 0.08, 0.03), "horizon": 12_000},
    {"n_items": 48, "n_slots": 3, "levels": (0.22, 0.12, 0.05), "horizon": 20_000},
    {"n_items": 100, "n_slots": 4, "beta_prior": (0.7, 14), "horizon": 16_000},
]
TRIALS = {
    "PPO-PL": 12,
    "DQN": 20,
    "TRPO": 24,
    "A2C": 24,
    "MaskablePPO": 20,
    "PPO": 20,
    "SAC": 16,
    "TD3": 16,
}

# PPO-PL's changes for contexts, on the tuning seeds of the problem that the docs report on.
CONTEXTS = {
    "learning_rate": (0.002, 0.05, "log"),
    "ent_coef": (0.00001, 0.003, "log"),
    "rollout": [1, 2, 4],
    "n_epochs": (1, 4),
    "anneal": [False, True],
    "policy_kwargs": [{"item_width": width} for width in (8, 16, 32, 64)],
}

if __name__ == "__main__":
    for name in sys.argv[1:] or [*TRIALS, "contexts"]:
        options = {"runs": 1, "out": f"results/presets/{name}"}
        if name == "contexts":
            env = "ContextualCascadeBandit-v0", {"link": "quadratic"}
            print(tune("PPO-PL", CONTEXTS, 24, *env, **options))
        else:
            print(tune(name, trials=TRIALS[name], over=PROBLEMS, **options))
