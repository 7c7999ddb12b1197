"""Small stand-ins for the files that the manual supposes its reader to have."""

import gzip
import zipfile
from pathlib import Path

import numpy as np

AGENT = """
import numpy as np

class {name}:
    def __init__(self, n_slots, fade=0.0):
        self.n_slots = n_slots

    def act(self):
        return np.arange(self.n_slots)

    def update(self, ranking, observation):
        pass
"""
# It takes the flags of CleanRL's scripts and of the zoo.
SCRIPT = """
import argparse, importlib
import gymnasium as gym

parser = argparse.ArgumentParser()
parser.add_argument("--env-id", "--env")
parser.add_argument("--total-timesteps", "-n", type=int, default=10)
parser.add_argument("--gym-packages", default="os")
parser.add_argument("--uuid", action="store_true")
for flag in ("--seed", "--algo", "--eval-freq"):
    parser.add_argument(flag)
args = parser.parse_args()
importlib.import_module(args.gym_packages)
env = gym.make(args.env_id)
env.reset()
for _ in range(args.total_timesteps):
    if env.step(env.action_space.sample())[2]:
        env.reset()
"""


def write_readers_files():
    rng = np.random.default_rng(0)
    ratings = "userId,movieId,rating\n" + "".join(
        f"{user},{item},{rng.integers(1, 6)}\n" for user in range(60) for item in range(30)
    )
    queries = "".join(
        f"{row % 3} qid:{row // 12} 1:{rng.random()} 2:{rng.random()}\n" for row in range(60)
    )
    files = {
        "mine.py": AGENT.format(name="MyAgent"),
        "submissions/ada/agent.py": AGENT.format(name="Agent"),
        "submissions/ada/lab.ipynb": '{"cells": []}',
        "ppo.py": SCRIPT,
        "rl_zoo3/__init__.py": "",
        "rl_zoo3/train.py": SCRIPT,
        "ml-latest-small/ratings.csv": ratings,
        "movietweetings-100k/ratings.csv": ratings + "60,0,5\n",
        "MQ2008/Fold1/train.txt": queries,
        "MQ2008/Fold1/test.txt": queries,
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    with zipfile.ZipFile("ml-latest-small.zip", "w") as archive:
        archive.write("ml-latest-small/ratings.csv")
    for name in ("train.txt.gz", "test.txt.gz"):
        with gzip.open(name, "wt") as log:
            for session in range(120):
                items = rng.permutation(10)
                print(session, 0, "Q", 7, 0, *items, sep="\t", file=log)
                print(session, 1, "C", items[session % 4], sep="\t", file=log)
