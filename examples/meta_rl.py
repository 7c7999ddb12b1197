"""Learn to explore: train one ranking policy on many problems, and save it.

Run: python examples/meta_rl.py [--steps N] [--out explorer.zip]. Then try it on new problems:

    cascade-gym compare explorer.zip "CTS:prior=(1,4)" TS-Cascade CascadeUCB1 \
        --set beta_prior=1,4 --horizon 1000 --runs 100
"""

import argparse

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import cascade_gym  # noqa: F401  (registers the ids)
from cascade_agents.sb3 import PlackettLucePolicy
from cascade_gym.wrappers import ClickCounts

N_ENVS, N_STEPS = 128, 125


def make_env() -> gym.Env:
    # Every episode is a new problem, so the weights can't be learnt: only how to find them.
    env = gym.make("CascadeBandit-v0", beta_prior=(1, 4), resample=True, horizon=1_000)
    return ClickCounts(env)


def main(steps: int, out: str) -> None:
    torch.set_num_threads(1)
    model = PPO(
        PlackettLucePolicy,
        DummyVecEnv([make_env] * N_ENVS),
        n_steps=N_STEPS,
        batch_size=2_000,
        n_epochs=2,
        learning_rate=lambda remaining: 0.002 * remaining,
        # What an exploratory list teaches pays off over the next hundred rounds or so.
        gamma=0.995,
        gae_lambda=0.8,
        ent_coef=0.02,
        seed=1_000,
    )
    model.learn(steps)
    model.save(out)
    print(f"Saved {out} after {model.num_timesteps:,} steps.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=5_000_000)
    parser.add_argument("--out", default="explorer.zip")
    main(**vars(parser.parse_args()))
