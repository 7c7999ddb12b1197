"""Speed and memory, each as a ratio from this one run. Run: python benchmarks/speed.py [PART...]

The parts are agents, beyond, batches, step, loop, start, growth and workers. Use an otherwise idle
machine.
"""

import os

for library in ("OMP", "OPENBLAS", "MKL"):  # One core. This must come before NumPy's import.
    os.environ[f"{library}_NUM_THREADS"] = "1"

import argparse
import itertools
import math
import statistics
import subprocess
import sys
import tempfile
import time

import gymnasium as gym
import numpy as np

import cascade_gym  # noqa: F401
from cascade_agents import AGENTS, make_agent
from cascade_agents.caller import Caller
from cascade_agents.registry import needs_features, plain_class
from cascade_gym.experiments import run
from cascade_gym.experiments.specs.agent_config import LINEAR_AGENTS, STANDARD_AGENTS
from classes import built

COMMAND = [sys.executable, "-m", "cascade_gym"]


def problem(name, n_items, rounds):
    env_id = "SVDCascadeBandit-v0" if needs_features(AGENTS[name]) else "CascadeBandit-v0"
    return gym.make(env_id, n_items=n_items, n_slots=4, horizon=rounds)


def compiled_run(name, n_items, rounds):
    """Return the median of three runs by time. `seconds` leaves compiling out."""
    env = problem(name, n_items, rounds)
    episodes = [run(make_agent(name, env, 0), env) for _ in range(3)]
    return sorted(episodes, key=lambda episode: episode.seconds)[1]


def play_in_numpy(agent, rounds):
    """Return the seconds and the regret of a class of `plain/`, in a bare loop with no env.

    Each of `rounds` has the weights, the best reward, and the features and `available` by name.
    """
    rng, regret, caller = np.random.default_rng(0), 0.0, Caller(agent, contextual=True)
    codes = [np.where(np.arange(agent.n_slots) > slot, 2, 0) for slot in range(agent.n_slots + 1)]
    for slot in range(agent.n_slots):
        codes[slot][slot] = 1
    started = time.perf_counter()
    for weights, best, candidates in rounds:
        ranking = caller.act(candidates)
        shown = [weights[item] for item in ranking.tolist()]
        regret += best - 1 + math.prod(1 - weight for weight in shown)
        slot = next((slot for slot, weight in enumerate(shown) if rng.random() < weight), -1)
        caller.update(ranking, codes[slot], None, candidates)
    return time.perf_counter() - started, regret


def baseline_run(name, n_items, rounds):
    env = problem(name, n_items, rounds).unwrapped
    candidates = {"features": env.features, "available": np.ones(n_items, np.int8)}
    every = itertools.repeat((env.weights.tolist(), env.optimal_reward, candidates), rounds)
    return play_in_numpy(built(plain_class(name), env), every)


def agents(rounds):
    print("agent               L   µs/round   baseline   ratio    regret  baseline's")
    ratios = []
    for name in STANDARD_AGENTS + LINEAR_AGENTS:
        for n_items in (256, 2048) if name in LINEAR_AGENTS else (16, 256, 2048):
            own, (seconds, regret) = (
                compiled_run(name, n_items, rounds),
                baseline_run(name, n_items, rounds),
            )
            ratios.append(seconds / own.seconds)
            times = f"{own.seconds / rounds * 1e6:10.2f} {seconds / rounds * 1e6:10.1f}"
            print(
                f"{name:15} {n_items:5} {times} {ratios[-1]:6.0f}x {own.regret:9.0f} {regret:9.0f}"
            )
    print(f"geometric mean {statistics.geometric_mean(ratios):.0f}x, lowest {min(ratios):.0f}x")


def beyond(rounds):
    for name in AGENTS:
        own, unit = (compiled_run(agent, 256, rounds).seconds for agent in (name, "TS-Cascade"))
        print(f"{name:16} {own / unit:5.1f}x TS-Cascade's time at L = 256")


def batches(rounds):
    def cpu_seconds(env, update_every):
        agent, started = make_agent("CTS", env, 0), time.process_time()
        run(agent, env, update_every=update_every)
        return time.process_time() - started

    for n_items in (16, 256, 2_048):
        env = problem("CTS", n_items, rounds)
        usual, batched = (min(cpu_seconds(env, size) for _ in range(5)) for size in (1, 100))
        print(f"CTS at L = {n_items}: update_every=100 takes {batched / usual:.2f}x the time")


def seconds_a_step(env, action, steps=20_000):
    env.reset(seed=0)
    env.step(action)
    started = time.perf_counter()
    for _ in range(steps):
        if env.step(action)[2]:
            reset_at = time.perf_counter()
            env.reset()
            started += time.perf_counter() - reset_at
    return (time.perf_counter() - started) / steps


def step(rounds):
    envs = [gym.make("CartPole-v1"), *(problem("CTS", n_items, None) for n_items in (16, 100_000))]
    trials = [[seconds_a_step(env, env.action_space.sample()) for env in envs] for _ in range(9)]
    cart, small, large = map(statistics.median, zip(*trials, strict=True))
    print(f"env.step: {small * 1e6:.1f} µs, {small / cart:.2f}x CartPole's time")
    print(f"env.step at L = 100,000: {large / small:.2f}x the time at L = 16")


def loop(rounds):
    for name in ("CTS", "TS-Cascade"):
        for n_items in (16, 256, 2048):
            env = problem(name, n_items, rounds)
            run(make_agent(name, env, 0), env, horizon=1)  # Compile first.
            agent, started = make_agent(name, env, 0), time.perf_counter()
            env.reset(seed=0)
            for _ in range(rounds):
                ranking = agent.act()
                agent.update(ranking, env.step(ranking)[0])
            own = time.perf_counter() - started
            ratio = baseline_run(name, n_items, rounds)[0] / own
            print(
                f"hand-written loop, {name}, L = {n_items}: {own / rounds * 1e6:.1f} µs, "
                f"{ratio:.1f}x the baseline's speed"
            )


def timed(command, **variables):
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | variables,
            check=True,
            capture_output=True,
            text=True,
        )
        return time.perf_counter() - started, done.stdout


def start(rounds):
    commands = [[sys.executable, "-c", f"import {name}"] for name in ("gymnasium", "cascade_gym")]
    trials = [
        [timed(command)[0] for command in (*commands, [*COMMAND, "--help"])] for _ in range(21)
    ]
    unit, package, usage = map(statistics.median, zip(*trials, strict=True))
    print(
        f"import cascade_gym: {package / unit:.2f}x import gymnasium; --help: {usage / unit:.2f}x"
    )
    with tempfile.TemporaryDirectory() as cache:
        for which in ("first", "second"):
            seconds, log = timed(
                [*COMMAND, "compare"], NUMBA_CACHE_DIR=cache, NUMBA_DEBUG_CACHE="1"
            )
            print(
                f"the {which} compare: {seconds:.1f} s, {log.count('data saved')} kernels compiled"
            )


def growth(rounds):
    script = (
        "import resource, sys; from cascade_gym.experiments import compare;"
        "compare(horizon=int(sys.argv[1]), runs=1, jobs=1);"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    _, short, long = (
        int(timed([sys.executable, "-c", script, str(T)])[1])
        for T in (1, 10 * rounds, 100 * rounds)
    )
    print(f"ten times the horizon: {long / short:.3f}x the peak memory")
    for name in STANDARD_AGENTS + LINEAR_AGENTS:
        small, medium, large = (compiled_run(name, L, rounds).seconds for L in (205, 2_050, 20_500))
        print(
            f"ten times the items, {name}: {medium / small:.1f}x the time from L = 205, "
            f"{large / medium:.1f}x from L = 2,050"
        )


def workers(rounds):
    timed([*COMMAND, "paper", "standard", "--quick"])  # Compile first.
    one, two = (timed([*COMMAND, "paper", "standard", "--jobs", jobs])[0] for jobs in "12")
    print(
        f"the standard suite: {one:.0f} s with one worker, {two:.0f} s with two, {one / two:.2f}x"
    )


if __name__ == "__main__":
    functions = agents, beyond, batches, step, loop, start, growth, workers
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=100_000)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.rounds)
