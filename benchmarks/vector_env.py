"""The native vector env's steps a second, over SyncVectorEnv's. Run it with python."""

import statistics
import time

import gymnasium as gym

import cascade_gym  # noqa: F401

N_ENVS = 256


def steps_a_second(env_id, mode, steps):
    envs = gym.make_vec(env_id, N_ENVS, mode)
    envs.reset(seed=0)
    actions = envs.action_space.sample()
    envs.step(actions)
    started = time.perf_counter()
    for _ in range(steps):
        envs.step(actions)
    return steps * N_ENVS / (time.perf_counter() - started)


if __name__ == "__main__":
    for family in ("Cascade", "LinearCascade", "SVDCascade", "HardCascade"):
        # The native env's steps include a whole episode's reset.
        trials = [
            [
                steps_a_second(f"{family}Bandit-v0", *setup)
                for setup in (("vector_entry_point", 10_001), ("sync", 200))
            ]
            for _ in range(3)
        ]
        native, sync = map(statistics.median, zip(*trials, strict=True))
        print(
            f"{family}Bandit-v0: {native:,.0f} steps a second, {native / sync:.0f}x SyncVectorEnv"
        )
