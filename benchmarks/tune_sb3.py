"""The search behind the SB3 presets. Run: python benchmarks/tune_sb3.py [AGENT...] [--out DIR]

For each agent it draws 20 settings and halves them down, at L = 16, K = 2, T = 100,000. It uses
seed 1000, and reported figures use seed 0. It takes about an hour of one core, and resumes.
"""

import argparse
import random
from pathlib import Path

from cascade_gym.experiments import AgentError, compare

TUNING_SEED = 1000
STAGES = ((20, 1), (5, 3), (2, 6))  # settings kept, and runs for each

# A bandit has no state to carry, so the networks are linear and rewards aren't passed back in time.
STATELESS = {"gamma": [0], "net_arch": [[]]}
PPO = {
    "n_envs": [64],
    "n_steps": [2, 4, 8],
    "n_epochs": [2, 4, 8],
    "learning_rate": [0.01, 0.02, 0.03, 0.05],
    "ent_coef": [0.01, 0.015, 0.02, 0.03],
    "clip_range": [0.1, 0.2, 0.4],
}
SPACES = {
    "PPO-PL": STATELESS | PPO,
    "PPO": STATELESS | PPO,
    # These two fill a list slot by slot, and every slot gets the whole of its round's reward.
    "MaskablePPO": PPO | {"gamma": [1], "gae_lambda": [1], "net_arch": [[]], "n_envs": [128]},
    "DQN": {
        "gamma": [1],
        "net_arch": [[], [32]],
        "n_envs": [64, 128],
        "train_freq": [1],
        "batch_size": [256, 512],
        "buffer_size": [200_000],
        "learning_rate": [0.0003, 0.001, 0.003],
        "target_update_interval": [500, 2_000],
        "exploration_fraction": [0.05, 0.1, 0.15],
        "exploration_final_eps": [0, 0.005, 0.02],
    },
    "A2C": STATELESS
    | {
        "n_envs": [32, 64, 128],
        "n_steps": [1],
        "learning_rate": [0.01, 0.02, 0.04, 0.08],
        "ent_coef": [0.003, 0.005, 0.008, 0.012],
        "use_rms_prop": [True, False],
    },
    "TRPO": STATELESS
    | {
        "n_envs": [64],
        "n_steps": [4, 8, 16, 32],
        "target_kl": [0.01, 0.03, 0.1, 0.2],
        "cg_damping": [0.03, 0.1, 0.3, 1.0],
        "cg_max_steps": [5],
        "n_critic_updates": [3],
        "learning_rate": [0.02],
    },
}


def candidates(name):
    rng, found = random.Random(name), []
    while len(found) < STAGES[0][0]:
        settings = {key: rng.choice(values) for key, values in SPACES[name].items()}
        if name not in ("A2C", "DQN"):  # Each update sees its whole rollout.
            settings["batch_size"] = settings["n_envs"] * settings["n_steps"]
        label = f"{name}:preset=sb3," + ",".join(
            f"{key}={value}" for key, value in settings.items()
        )
        if label not in found:
            found.append(label)
    return found


def tune(name, out, jobs):
    ranked = candidates(name)
    for kept, runs in STAGES:
        try:
            results = compare(ranked[:kept], runs=runs, seed=TUNING_SEED, out=out / name, jobs=jobs)
        except AgentError as error:  # A setting that diverges has simply lost.
            results = error.results
        ranked = results.agents
        for row in results.summary().itertuples():
            print(f"{row.regret_mean:7.0f} over {runs} runs  {row.agent}")
    print(f"best: {ranked[0]}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agents", nargs="*", default=list(SPACES))
    parser.add_argument("--out", type=Path, default=Path("results/tune_sb3"))
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    for agent in arguments.agents:
        tune(agent, arguments.out, arguments.jobs)
