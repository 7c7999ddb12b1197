"""A user's RL script of the third release. Any edit changes its fingerprint."""

import sys

import gymnasium as gym

env = gym.make(sys.argv[1])
env.action_space.seed(int(sys.argv[2]))
env.reset()
while True:
    if any(env.step(env.action_space.sample())[2:4]):
        env.reset()
