"""Load a generated file of MovieLens 25M's size, beside a bare pandas.read_csv. Run it with python.

It needs 700 MB of temporary disk, and Linux or macOS for the memory figure.
"""

import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROWS, USERS, ITEMS, CHUNKS = 25_000_000, 162_541, 59_047, 25
MEASURE = """
import resource, sys, time, gymnasium, pandas, cascade_gym
started = time.perf_counter()
{}
unit = 2**30 if sys.platform == "darwin" else 2**20
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)
"""
LOADS = (
    "pandas.read_csv(sys.argv[1])",
    "gymnasium.make('RatingsCascadeBandit-v0', ratings=sys.argv[1])",
)


def generate(path, by_user):
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    users = rng.integers(1, USERS + 1, ROWS)
    for number, part in enumerate(np.split(np.sort(users) if by_user else users, CHUNKS)):
        chunk = {
            "userId": part,
            "movieId": (rng.random(part.size) ** 4 * ITEMS).astype(int) + 1,
            "rating": rng.integers(1, 11, part.size) / 2,
            "timestamp": rng.integers(8 * 10**8, 16 * 10**8, part.size),
        }
        pd.DataFrame(chunk).to_csv(path, mode="a", header=number == 0, index=False)


def measure(load, path):
    printed = subprocess.check_output([sys.executable, "-c", MEASURE.format(load), path])
    return [float(word) for word in printed.split()]


if __name__ == "__main__":
    for by_user in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "ratings.csv"
            with ProcessPoolExecutor(1) as pool:  # A child inherits its parent's peak memory.
                pool.submit(generate, path, by_user).result()
            trials = [[measure(load, path) for load in LOADS] for _ in range(3)]
        bare, own = (statistics.median(trial[at][0] for trial in trials) for at in (0, 1))
        print(
            f"rows {'by user' if by_user else 'shuffled'}: {own:.1f} s to a ready env, "
            f"{own / bare:.2f}x read_csv, peak {max(trial[1][1] for trial in trials):.2f} GiB"
        )
