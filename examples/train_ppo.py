"""Plain Stable-Baselines3 on the cascade bandit. Run: python examples/train_ppo.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import cascade_gym  # noqa: F401  (registers the ids)

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
env = gym.make("CascadeBandit-v0", horizon=None)

# A bandit has no state: gamma=0 and a linear policy do far better than SB3's defaults.
model = PPO(
    "MlpPolicy",
    env,
    gamma=0,
    n_steps=256,
    batch_size=256,
    n_epochs=4,
    learning_rate=0.03,
    ent_coef=0.02,
    policy_kwargs={"net_arch": []},
    seed=0,
)
model.learn(steps)

observation, _ = env.reset(seed=1)
ranking, _ = model.predict(observation, deterministic=True)
problem = env.unwrapped
print(f"PPO shows {ranking}, which gets {problem.expected_reward(ranking):.3f} clicks a round.")
print(f"The best list is {problem.optimal_ranking}, with {problem.optimal_reward:.3f}.")
