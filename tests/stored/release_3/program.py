"""A user's program, written against the third release. It prints its results as JSON."""

import json
import subprocess
import sys

import gymnasium as gym
import numpy as np

import cascade_agents as agents
from cascade_agents.testing import check_agent
from cascade_gym import experiments


@agents.score_agent
def MyUCB(clicks, examined, t, item):
    return clicks / examined + np.sqrt(0.1 * np.log(t) / examined) + item * 1e-6


@agents.compiled
class MyTS:
    def __init__(self, n_items, n_slots, seed):
        self.n_slots, self.rng = n_slots, np.random.default_rng(seed)
        self.counts = np.ones((n_items, 2))

    def act(self):
        return agents.top_k(agents.dirichlet(self.rng, self.counts)[:, 0], self.n_slots)

    def update(self, ranking, observation):
        for item, code in zip(ranking, observation, strict=True):
            if code != agents.Feedback.UNSEEN:
                self.counts[item, 1 - code] += 1

    def measures(self):
        return {"examined": self.counts.sum()}


def regrets(results):
    return results.summary().set_index("agent").regret_mean.to_dict()


found = {}
check_agent(MyTS)
found["compare"] = regrets(experiments.compare([MyUCB, MyTS, "PBM-UCB"], horizon=500, runs=2))

env = gym.make("CascadeSession-v0", n_items=8, n_states=3, session_length=4)
planner = agents.make_agent("CascadingPS", env, seed=0)
observation, _ = env.reset(seed=0)
found["session"] = []
for _ in range(4):
    state = observation["state"]
    ranking = planner.act(state, observation["step"])
    observation, reward, _, _, info = env.step(ranking)
    planner.update(ranking, observation["feedback"], state, observation["state"])
    found["session"].append([ranking.tolist(), reward, info["regret"]])

ranking, value = agents.best_list([0.5, 0.2, 0.9], [1.0, 3.0, 0.5, 0.0], 2)
found["best_list"] = [ranking.tolist(), value]

for form in ("Discrete", "Continuous"):
    env = gym.make(f"CascadeBandit{form}-v0", n_items=5)
    env.reset(seed=0)
    actions = [1, 3] if form == "Discrete" else [np.linspace(-1, 1, 5, dtype=np.float32)]
    found[form] = [env.step(action) for action in actions][-1][4]["regret"]

words = "compare CTS CascadingVI --env CascadeSession-v0 -T 200 --runs 2 --jobs 1 --out out"
subprocess.run([sys.executable, "-m", "cascade_gym", *words.split()], check=True, stdout=sys.stderr)
found["command"] = regrets(experiments.load("out"))
print(json.dumps(found))
