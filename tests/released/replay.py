"""What is done with each stored thing. Its own release did the same, and its answers were kept.

A change here would no longer match those answers: add a function instead. Use public names only.
"""

import enum
import importlib
import inspect
import json
import math
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer

from cascade_agents import CTS, make_agent
from cascade_gym import experiments
from cascade_gym.cli.commands import app
from stored import my_code, problems

STORED = Path(my_code.__file__).parent
MEASURES = ("regret_mean", "reward_mean", "best_share", "ndcg_mean", "test_ndcg")


def plain(value):
    """Return arrays and tables as JSON would give them back."""
    if hasattr(value, "columns"):
        return {str(name): plain(value[name].tolist()) for name in value.columns}
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and math.isnan(value) else value


def assert_matches(now, released, where="it"):
    """A dict or a table may have gained keys since."""
    if isinstance(released, dict):
        for key, entry in released.items():
            assert key in now, f"{where} has lost {key}"
            assert_matches(now[key], entry, f"{where}[{key!r}]")
    elif isinstance(released, list):
        assert len(now) == len(released), f"{where} has {len(now)} entries, not {len(released)}"
        for index, entry in enumerate(released):
            assert_matches(now[index], entry, f"{where}[{index}]")
    elif isinstance(released, float) and now is not None:
        assert math.isclose(now, released, rel_tol=1e-9, abs_tol=1e-7), (
            f"{where}: {now}, {released}"
        )
    else:
        assert now == released, f"{where} is {now!r}, and was {released!r}"


def figures(problem, horizon, labels):
    """Return each agent's measures over two runs."""
    from stored import my_formulas

    own = vars(my_code) | {"Jittery": my_formulas.Jittery}
    agents = {label: own[label] if label in own and label != "CTS" else label for label in labels}
    summary = experiments.compare(
        agents, *problems.PROBLEMS[problem](), horizon, 2, jobs=1
    ).summary()
    rows = summary.set_index("agent").filter(MEASURES).to_dict("index")
    return plain({label: rows[label] for label in labels})


# Pickles. Each function takes `opened`, which returns a new copy at each call.


def play(agent, env, rounds, seed):
    observation, _ = env.reset(seed=seed)
    lists = []
    for _ in range(rounds):
        contextual = isinstance(observation, dict)
        ranking = agent.act(*(observation[key] for key in ("features", "available") if contextual))
        observation, _, _, _, info = env.step(ranking)
        agent.update(ranking, observation["feedback"] if contextual else observation)
        lists.append(ranking)
    return {"lists": lists, "regret": info["cumulative_regret"]}


def steps(env, count, seed):
    """Take random actions, with a reset wherever an episode ends."""
    rng, space, outcomes = np.random.default_rng(seed), env.action_space, []
    for _ in range(count):
        if isinstance(space, gym.spaces.Box):
            action = rng.uniform(-1, 1, space.shape).astype(space.dtype)
        else:
            action = rng.integers(space.nvec if hasattr(space, "nvec") else space.n)
        outcomes.append(outcome := env.step(action))
        if isinstance(env, gym.Env) and (outcome[2] or outcome[3]):
            outcomes.append(env.reset())
    return outcomes


def attributes(thing, names):
    return {name: getattr(thing, name) for name in names.split() if hasattr(thing, name)}


def episode(thing):
    names = "regret reward compiled steps curve reward_curve best_rounds log ndcg_mean test_ndcg"
    return attributes(thing, names)


def memory(agent):
    return plain(attributes(agent, "name n_items n_slots round counts estimates note"))


def agent_goes_on(opened, problem):
    stepped, ran = opened(), opened()
    return {
        "memory": memory(stepped),
        "by hand": play(stepped, problems.make(problem), 40, seed=2),
        "by run": episode(experiments.run(ran, problems.make(problem, horizon=200), seed=3)),
        "memory after": [memory(stepped), memory(ran)],
    }


def env_steps_on(opened):
    env = opened()
    return {"steps": steps(env, 30, seed=2), "frame": env.render() if env.render_mode else None}


def env_goes_on(opened):
    env = opened()
    facts = "n_items n_slots horizon weights features optimal_ranking optimal_reward last_ranking"
    before = plain(attributes(env.unwrapped, f"{facts} item_ids item_titles query"))
    if isinstance(env.observation_space, gym.spaces.Dict):
        agent = make_agent("CascadeLinUCB", env, seed=0)
    else:
        agent = CTS(env.unwrapped.n_items, env.unwrapped.n_slots, seed=0)
    ran = experiments.run(agent, env, seed=None)  # With no seed, its own generator goes on.
    return {"facts": before, "by run": episode(ran), **env_steps_on(opened)}


def predict(predictor, env, observation, rounds):
    lists = []
    for _ in range(rounds):
        lists.append(predictor.predict(observation)[0])
        observation = env.step(lists[-1])[0]
    return lists, observation


def predictor_goes_on(opened):
    predictor, env, observation = opened()
    return {"lists": predict(predictor, env, observation, 30)[0], "memory": memory(predictor.agent)}


def tables(thing):
    names = [
        name for name in ("summary", "curves", "differences", "by_query") if hasattr(thing, name)
    ]
    return {name: getattr(thing, name)() for name in names}


def result_opens(opened):
    thing = opened()
    assert repr(thing)
    if hasattr(thing, "curve"):
        return episode(thing)
    return tables(thing) | attributes(thing, "agents problem keys best params regret failed trials")


def data_opens(opened, env_id, argument, more):
    thing = opened()
    env = gym.make(env_id, **{argument: thing}, **more)
    env.reset(seed=0)
    return {"digest": thing.digest(), "description": thing.description, "steps": steps(env, 10, 2)}


# Folders. Each function makes its folder, or resumes it.

SMALL = {"horizon": 30, "runs": 2, "jobs": 1}
BUILT_IN = ["CTS", "CascadeUCB1:c=0.5", "CTS:order=uncertain", "TS-Independent", "RankedKL-UCB"]


def notebook():
    """Return the user's code as a notebook has it, with no file."""
    cells = {"__name__": "__main__"}
    for name in ("my_code.py", "my_formulas.py"):
        exec(compile((STORED / name).read_text(), "<cell>", "exec"), cells)
    return cells


def from_file(name):
    file = "my_formulas.py" if name == "Jittery" else "my_code.py"
    shutil.copy(STORED / file, file)
    return f"{file}::{name}"


def _compare(out, agents, env=None, arguments=None):
    return experiments.compare(agents, env, arguments, out=out, **SMALL)


def _compare_on(problem, agents):
    return lambda out: _compare(out, agents, *problems.PROBLEMS[problem]())


OWN = ("Plain", "Learner", "Reversed", "Jittery")
FOLDERS = {
    "compare": lambda out: _compare(out, [*BUILT_IN, *map(from_file, OWN)]),
    "env_from_file": lambda out: _compare(out, ["CTS"], from_file("my_env"), {"n_items": 6}),
    "click_model_from_file": lambda out: _compare(
        out, ["CTS"], None, {"click_model": from_file("ClicksEverything")}
    ),
    "notebook_agents": lambda out: _compare(out, ["CTS", *map(notebook().get, OWN)]),
    "notebook_env": lambda out: _compare(out, ["CTS"], notebook()["my_env"]),
    "notebook_click_model": lambda out: _compare(
        out, ["CTS"], None, {"click_model": notebook()["ClicksEverything"]()}
    ),
    "ratings": _compare_on("ratings", ["CTS", "CascadeLinUCB"]),
    "letor": _compare_on("letor", ["PDGD", "Random"]),
    "clicks": _compare_on("dbn log", ["CTS"]),
    "sweep": lambda out: experiments.sweep(
        ["CTS", "CascadeUCB1"], {"n_items": [6, 8], "agent.c": [0.1, 1.5]}, out=out, **SMALL
    ),
    # Both choices are stored, so Optuna's version can't change which runs are needed.
    "tune": lambda out: experiments.tune("CascadeUCB1", {"c": [0.1, 1.5]}, 8, out=out, **SMALL),
    "benchmark": lambda out: experiments.benchmark(
        ["CTS", from_file("Plain")], ["small", "pbm"], out=out, **SMALL
    ),
}


def folder_opens(folder):
    """Return the tables of each of its experiments, and of a sweep as a whole."""
    store = Path(folder, "cascade-gym-store")
    names = sorted(path.parent.name for path in store.glob("*/experiment.json"))
    found = {name: tables(experiments.load(folder, name)) for name in names}
    if json.loads((store / "store.json").read_text())["kind"] == "sweep":
        found["the sweep"] = tables(experiments.load(folder))
    return plain(found)


# What the third release added.


def planner_goes_on(opened, problem):
    agent = opened()
    ran = experiments.run(agent, problems.make(problem), seed=3, horizon=200)
    return {"by run": episode(ran), "memory after": memory(agent)}


def session_goes_on(opened):
    env = opened()
    facts = plain(attributes(env.unwrapped, "n_items n_slots n_states session_length rewards"))
    ran = experiments.run(make_agent("CascadingPS", env, seed=0), env, seed=None, horizon=100)
    return {"facts": facts, "by run": episode(ran), **env_steps_on(opened)}


def classes_in_notebook(name):
    cells = {"__name__": "__main__"}
    exec(compile((STORED / "my_classes.py").read_text(), "<cell>", "exec"), cells)
    return cells[name]


def classes_from_file(name):
    shutil.copy(STORED / "my_classes.py", "my_classes.py")
    return f"my_classes.py::{name}"


def _script(out):
    shutil.copy(STORED / "my_script.py", "my_script.py")
    return _compare(out, ["python my_script.py {discrete} {seed}"])


# From Python 3.12, a dataclass keeps its default factories in a closure under such a name.
_CLOSURE = """
def closing_over(__size__):
    def env(horizon):
        return my_env(0, horizon, __size__)

    class Agent(Plain):
        def act(self):
            return super().act() % __size__

    return Agent, env
"""


def _closure(out):
    exec(_CLOSURE, cells := notebook())
    agent, env = cells["closing_over"](6)
    return _compare(out, [agent], env)


LATER_FOLDERS = {
    "notebook_closure": _closure,
    "classes": lambda out: _compare(out, ["PBM-UCB", classes_from_file("NamesOurs")]),
    "likes_from_file": lambda out: _compare(out, ["CTS"], classes_from_file("likes_env")),
    "notebook_classes": lambda out: _compare(out, [classes_in_notebook("NamesOurs")]),
    "notebook_likes": lambda out: _compare(out, ["CTS"], classes_in_notebook("likes_env")),
    "notebook_compiled_model": lambda out: _compare(
        out, ["CTS"], None, {"click_model": classes_in_notebook("Impatient")()}
    ),
    "sessions": _compare_on("clickbait", ["CTS", "CascadingPS", "CascadingVI:scale=0.1"]),
    "script": _script,
    # It goes on past the random trials, in two dimensions, so the sampler's settings count.
    "tune_ranges": lambda out: experiments.tune(
        "CascadeLinUCB",
        {"c": (0.01, 10, "log"), "sigma": (0.1, 10, "log")},
        20,
        *problems.PROBLEMS["linear contexts"](),
        out=out,
        **SMALL | {"horizon": 300, "runs": 1},
    ),
}


def saved_model_plays(path):
    agent, (env_id, arguments) = f"{path}:deterministic=true", problems.PROBLEMS["clickbait"]()
    results = experiments.compare([agent], env_id, arguments | {"instance_seed": 0}, **SMALL)
    return results.summary().regret_mean.item()


def interface():
    """Return the arguments of each public function, class and method, and each command's flags."""
    found = {"env ids": sorted(name for name, spec in gym.registry.items() if _is_ours(spec))}
    for module in json.loads((STORED / "public_names.json").read_text()):
        package = importlib.import_module(module)
        for name in package.__all__ if module != "cascade_agents.sb3" else ():  # It needs torch.
            value = getattr(package, name)
            if inspect.isclass(value) and not issubclass(value, enum.Enum | Exception):
                for method, function in inspect.getmembers(value, inspect.isfunction):
                    if method == "__init__" or not method.startswith("_"):
                        found[f"{module}.{name}.{method}"] = _arguments(function)
            elif inspect.isfunction(value):
                found[f"{module}.{name}"] = _arguments(value)
    for name, command in typer.main.get_command(app).commands.items():
        flags = {flag for option in command.params for flag in option.opts if flag[0] == "-"}
        found[f"cascade-gym {name}"] = sorted(flags)
    return found


def _is_ours(spec):
    return str(spec.entry_point).startswith("cascade_gym.")


def _arguments(function):
    """Name each argument, and also give the position of those that may be passed by position."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY] + [
        f"{position}: {p.name}"
        for position, p in enumerate(parameters)
        if p.kind is p.POSITIONAL_OR_KEYWORD
    ]
