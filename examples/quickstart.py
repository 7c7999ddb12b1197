"""Play one agent by hand, then compare three. Run: python examples/quickstart.py [ROUNDS]"""

import sys

import gymnasium as gym

import cascade_gym  # noqa: F401  (registers the ids)
from cascade_agents import TSCascade
from cascade_gym.experiments import compare


def main(rounds: int = 10_000) -> None:
    env = gym.make("CascadeBandit-v0", n_items=16, n_slots=2, horizon=rounds, render_mode="ansi")
    agent = TSCascade(n_items=16, n_slots=2, seed=0)
    observation, info = env.reset(seed=0)
    for _ in range(rounds):
        ranking = agent.act()
        observation, _reward, _terminated, _truncated, info = env.step(ranking)
        agent.update(ranking, observation)
    print(env.render())
    print(f"TS-Cascade lost {info['cumulative_regret']:.1f} clicks to the best list.\n")

    print(compare(["CTS", "TS-Cascade", "CascadeUCB1"], horizon=rounds, runs=10))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
