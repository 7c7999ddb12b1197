"""Store what the installed release makes, for later releases to open.

Run: PYTHONPATH=tests python tests/released/store_release.py tests/stored/release_N COMMIT
"""

import contextlib
import functools
import json
import pickle
import subprocess
import sys
import tempfile
import zipfile
from importlib.metadata import version
from pathlib import Path

import cloudpickle
import gymnasium as gym
import replay

from cascade_agents import AGENTS, as_predictor, make_agent
from cascade_agents.registry import needs_features, takes_contexts
from cascade_gym import experiments, wrappers
from stored import my_classes, my_code, my_formulas, problems

LIBRARIES = ("numpy", "scipy", "pandas", "gymnasium", "cloudpickle")
PLANNERS = ("CascadingPS", "CascadingVI")


def trained(agent, problem):
    experiments.run(agent, problems.make(problem), seed=1, horizon=400)
    return agent


def in_mid_run(env):
    env.reset(seed=0)
    replay.steps(env, 12, seed=1)
    return env


def agents():
    """Yield each case's name, the object, and the function of `replay` with its arguments."""
    for name, agent_class in AGENTS.items():
        usual = "svd" if needs_features(agent_class) else "cascade"
        if name in PLANNERS:
            usual = "clickbait"
        for problem in [usual, "letor"] if takes_contexts(agent_class) else [usual]:
            agent = trained(make_agent(name, problems.make(problem), seed=0), problem)
            goes_on = "planner_goes_on" if name in PLANNERS else "agent_goes_on"
            yield f"agent/{name} on {problem}", agent, goes_on, [problem]
    own = {
        "order=auto": functools.partial(AGENTS["CTS"], order="auto"),
        "subclass": my_code.Hopeful,
        "score_agent": my_formulas.Jittery,
        "score_agent from a notebook": replay.notebook()["Jittery"],
        "compiled class": my_classes.Sampler,
        "compiled class from a notebook": replay.classes_in_notebook("Sampler"),
    }
    for name, build in own.items():
        agent = trained(build(**problems.SIZES, seed=0), "cascade")
        yield f"agent/{name}", agent, "agent_goes_on", ["cascade"]
    env = problems.make("cascade")
    predictor = as_predictor(make_agent("CTS", env, seed=0))
    _, observation = replay.predict(predictor, env, env.reset(seed=0)[0], 20)
    yield "predictor/CTS", (predictor, env, observation), "predictor_goes_on", []


def envs():
    for problem in problems.PROBLEMS:
        env = in_mid_run(problems.make(problem, horizon=200))
        goes_on = "session_goes_on" if problem == "clickbait" else "env_goes_on"
        yield f"env/{problem}", env, goes_on, []
    env = problems.make("cascade", horizon=200, click_model=my_classes.Impatient())
    yield "env/compiled click model", in_mid_run(env), "env_goes_on", []
    others = {"vector/cascade": gym.make_vec("CascadeBandit-v0", 3, horizon=20)}
    for problem in ("cascade", "clickbait"):
        for name in wrappers.__all__:
            others[f"wrapper/{name} on {problem}"] = getattr(wrappers, name)(problems.make(problem))
        env_id, arguments = problems.PROBLEMS[problem]()
        for form in ("Discrete", "Continuous"):
            env = gym.make(env_id.replace("-v0", f"{form}-v0"), **arguments)
            others[f"form/{form} {problem}"] = env
    for name, env in others.items():
        yield name, in_mid_run(env), "env_steps_on", []


def results():
    env = problems.make("clickbait")
    episode = experiments.run(make_agent("CTS", env, seed=0), env, horizon=50, record=True)
    yield "result/Episode", episode, "result_opens", []
    for name in ("compare", "letor", "clicks", "sessions", "sweep", "tune", "benchmark"):
        result = (replay.FOLDERS | replay.LATER_FOLDERS)[name](None)
        yield f"result/{name}", result, "result_opens", []
    yield "data/Letor", problems.queries(), "data_opens", ["LetorBandit-v0", "data", {"n_slots": 3}]
    arguments = ["ClickLogBandit-v0", "clicks", {"min_shown": 3}]
    yield "data/ClickLog", problems.clicks(), "data_opens", arguments


def store_pickles(archive, index):
    cases = {}
    for name, thing, function, arguments in [*agents(), *envs(), *results()]:
        cases[name] = {"replay": function, "arguments": arguments}
        if name.endswith("from a notebook"):
            cases[name]["bytecode"] = True
        pickled = (cloudpickle if "bytecode" in cases[name] else pickle).dumps(thing)
        answer = getattr(replay, function)(functools.partial(pickle.loads, pickled), *arguments)
        archive.writestr(f"{name}.pkl", pickled)
        archive.writestr(f"{name}.json", json.dumps(replay.plain(answer)))
    archive.writestr("index.json", json.dumps(index | {"cases": cases}))


def store_folders(archive, index):
    for name, make in (replay.FOLDERS | replay.LATER_FOLDERS).items():
        result = make(name)
        answers = {
            "opens": replay.folder_opens(name),
            "returns": replay.plain(replay.result_opens(lambda result=result: result)),
        }
        archive.writestr(f"{name}.json", json.dumps(answers))
        for path in sorted(Path(name).rglob("*")):
            if path.is_file() and path.suffix not in (".png", ".pdf", ".html"):
                archive.write(path)
    archive.writestr("index.json", json.dumps(index))


def store_model(path):
    from stable_baselines3 import PPO

    from cascade_agents.sb3 import PlackettLucePolicy

    env = wrappers.ClickCounts(problems.make("clickbait"))
    PPO(PlackettLucePolicy, env, n_steps=64, seed=0, device="cpu").learn(256).save(path)


def store(folder, commit):
    libraries = {library: version(library) for library in LIBRARIES}
    index = {"commit": commit, "python": sys.version_info[:2], "libraries": libraries}
    for name, fill in (("pickles", store_pickles), ("folders", store_folders)):
        with zipfile.ZipFile(folder / f"{name}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            fill(archive, index)
    store_model(folder / "model.zip")
    answers = {
        "program": json.loads(subprocess.check_output([sys.executable, folder / "program.py"])),
        "model": replay.saved_model_plays(folder / "model.zip"),
        "interface": replay.interface(),
    }
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        store(target, sys.argv[2])
