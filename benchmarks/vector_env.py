"""The steps a CPU second of `cascade_gym.make_vec` and of `SyncVectorEnv`, on every id.

Run it with python. Arguments such as `resample=True` or `horizon=100` are passed to every env.
"""

import ast
import statistics
import sys
import time

import gymnasium as gym
import numpy as np
import pandas as pd

import cascade_gym
from cascade_gym.data import fit_clicks, read_clicks, read_letor, read_likes

N_ENVS = 256
TRIALS = 3


def made_up_data():
    """Return the arguments of the three envs that need data."""
    rng = np.random.default_rng(0)
    # About the size of MovieLens 100K.
    ratings = 5 * (rng.random((1_000, 256)) < 0.1)
    pages = [
        (page, 0, item, slot, rng.random() < item / 70)
        for page in range(2_000)
        for slot, item in enumerate(rng.permutation(20)[:10])
    ]
    # The shape of LETOR's MQ2007: 40 documents a query, with 46 features.
    documents = pd.DataFrame(rng.random((8_000, 46))).add_prefix("feature")
    documents = documents.assign(qid=np.arange(8_000) // 40, grade=rng.integers(3, size=8_000))
    return {
        "RatingsCascadeBandit-v0": {"ratings": read_likes(ratings)},
        "ClickLogBandit-v0": {"clicks": fit_clicks(read_clicks(pages), "dbn")},
        "LetorBandit-v0": {"data": read_letor(documents)},
    }


def steps_a_second(envs, steps):
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(10)]
    envs.reset(seed=0)
    envs.step(actions[0])
    started = time.process_time()
    for step in range(steps):
        envs.step(actions[step % 10])
    return steps * N_ENVS / (time.process_time() - started)


if __name__ == "__main__":
    given = {name: ast.literal_eval(value) for name, value in (a.split("=") for a in sys.argv[1:])}
    data = made_up_data()
    for env_id in cascade_gym.ENV_IDS:
        arguments = data.get(env_id, {}) | given
        native = cascade_gym.make_vec(env_id, N_ENVS, **arguments)
        sync = gym.make_vec(env_id, N_ENVS, "sync", **arguments)
        # With fixed items, the native env's steps include the reset after a whole episode.
        has_contexts = "features" in getattr(native.single_observation_space, "spaces", {})
        steps = 500 if has_contexts or given else 10_001
        trials = [(steps_a_second(native, steps), steps_a_second(sync, 55)) for _ in range(TRIALS)]
        fast, slow = map(statistics.median, zip(*trials, strict=True))
        print(f"{env_id:28}{fast:12,.0f} steps a second, {fast / slow:4.0f}x {slow:,.0f}")
