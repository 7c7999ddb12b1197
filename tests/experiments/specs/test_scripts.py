"""RL scripts as agents. Each run starts a process, so the cases share a few experiments."""

import json
from pathlib import Path

import pytest

from cascade_gym.experiments import AgentError, compare, load, sweep
from cascade_gym.experiments.specs.agent_config import agent_configs
from cascade_gym.experiments.specs.old_fingerprints import describe_as_third_release
from command import cli

pytestmark = pytest.mark.slow

# Item 0 always attracts and the others never do, so a list without it has a regret of 1.
CERTAIN = {"weights": [1, 0, 0, 0], "n_slots": 2}
HORIZON = 60
PREAMBLE = """
import argparse, os, signal, sys
import gymnasium as gym
import numpy as np

parser = argparse.ArgumentParser()
parser.add_argument("--env-id")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--steps", type=int, default=10**9)
parser.add_argument("--item", type=int, default=1)
parser.add_argument("--way")
args = parser.parse_args()

def play(steps=args.steps):
    env = gym.make(args.env_id)
    env.reset()
    for _ in range(steps):
        env.step([args.item, 2])
"""
# Like CleanRL's: a vector env, whole rollouts, and a file that it never closes.
VECTOR = """
from helpers.policy import choose

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert 0 <= args.seed < 2**31
    notes = open(f"notes-{args.seed}.txt", "w")
    notes.write("unflushed")
    idle = gym.make(args.env_id)
    print("info:", idle.reset()[1], "weights:", hasattr(idle.unwrapped, "weights"))
    envs = gym.vector.SyncVectorEnv([lambda: gym.make(args.env_id)] * 3)
    envs.reset(seed=args.seed)
    for rollout in range(args.steps // (3 * 2048)):
        for _ in range(2048):
            assert envs.step(choose(3))[4] == {}
"""
POLICY = "import numpy as np\ndef choose(count):\n    return np.random.randint(4, size=count)\n"
SCRIPTS = {
    "continuous": """
env = gym.make(args.env_id, render_mode="rgb_array")
try:
    while True:
        assert env.reset()[0].dtype == np.float32 and env.step([-1, 1, 0, -1])[2]
finally:
    sys.exit(3)
""",
    "stubborn": """
while True:
    try:
        play()
    except BaseException:
        pass
""",
    "exits": "play(5)\nsys.exit('no GPU')",
    "raises": "play(5)\n1 / 0",
    "dies": "play(5)\nos.write(2, b'last words')\nos._exit(1)",
    "early": "play(5)\nsys.exit(0)",
    "never": "gym.make('CartPole-v1')",
    "children": """
if __name__ == "__main__":
    gym.vector.AsyncVectorEnv([lambda: gym.make(args.env_id)], context=args.way).reset()
""",
}


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def final_regrets(results):
    return {label: runs.final.tolist() for label, runs in results.runs.items()}


def spec_of(agent):
    return agent_configs(agent)[0].spec()


@pytest.fixture(scope="module")
def script_outcomes(tmp_path_factory):
    """Run all of `SCRIPTS`. Return the results, and each failed script's message by its name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("scripts"))
        agents = {name: f"python {name}.py --env-id={{env}}" for name in SCRIPTS}
        agents["continuous"] = "python -u continuous.py --env-id {continuous}"
        agents["children"] += " --way spawn"
        for name, text in SCRIPTS.items():
            write(f"{name}.py", PREAMBLE + text)
        with pytest.raises(AgentError) as caught:
            compare(agents, None, CERTAIN, HORIZON, 1, jobs=2, out="out")
    messages = str(caught.value).split('The agent "')[1:]
    return caught.value.results, dict(message.split('"', 1) for message in messages)


def test_a_script_is_stopped_at_the_horizon_whatever_it_then_does(script_outcomes):
    assert final_regrets(script_outcomes[0]) == {"continuous": [HORIZON], "stubborn": [HORIZON]}


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("exits", ["round 5", "exited with", "no GPU"]),
        ("raises", ["round 5", "raised ZeroDivisionError", 'raises.py", line 20', "1 / 0"]),
        ("dies", ["round 5", "process died", "last words"]),
        ("early", ["ended early, after 5 of 60 lists", "{steps}"]),
        ("never", ["never made the env", "gym.make"]),
        ("children", ["in another process", "SyncVectorEnv"]),
    ],
)
def test_a_failure_says_which_it_is_and_where_the_log_is(script_outcomes, name, words):
    message = script_outcomes[1][name]
    assert [word for word in words if word not in message] == []
    assert Path(message.partition("Its log is ")[2].strip()).is_file()


def test_a_vector_script_gives_equal_results_on_one_worker_and_two_and_is_reused():
    write("my code/train.py", PREAMBLE + VECTOR)
    write("my code/helpers/policy.py", POLICY)
    agent = 'Mine=python "my code/train.py" --env-id {discrete} --seed {seed} --steps {steps}'
    words = ["compare", agent, "--set", "weights=1,0,0,0", "-T", 400, "--runs", 2, "--out", "out"]
    done = cli(*words, "--jobs", 2)
    assert (done.exit_code, "info:" in done.output) == (0, False)
    regrets = final_regrets(load("out"))["Mine"]
    assert final_regrets(compare([agent], None, CERTAIN, 400, 2, jobs=1))["Mine"] == regrets
    # Two slots drawn from four items both miss item 0 with chance 9/16.
    assert regrets[0] != regrets[1]
    assert regrets == pytest.approx([225, 225], abs=4 * (400 * 9 / 16 * 7 / 16) ** 0.5)
    assert [path.read_text() for path in Path().glob("notes-*")] == ["unflushed"] * 2

    assert "Reusing 2 of 2" in cli(*words).output
    logs = [path.read_text() for path in Path("out/logs").glob("Mine-*")]
    assert logs == ["info: {} weights: False\n"] * 2


def test_a_module_is_swept_and_its_replay_finds_an_edited_settings_file():
    write("package/__init__.py", "")
    write("package/train.py", PREAMBLE + "args.item += int(open('shift').read())\nplay()")
    write("shift", "0")
    agent = "python -m package.train --env-id {env} --item {item}"
    setting = {"env_kwargs": CERTAIN, "horizon": HORIZON, "runs": 1, "out": "out"}
    table = sweep([agent], {"agent.item": [0, 1]}, **setting).summary()
    assert dict(zip(table["agent.item"], table.regret_mean, strict=True)) == {0: 0, 1: HORIZON}
    write("shift", "1")
    with pytest.warns(UserWarning, match="has changed since its runs were stored"):
        table = sweep([agent], {"agent.item": [0]}, **setting).summary()
    assert table.regret_mean.tolist() == [HORIZON]


@pytest.mark.parametrize("start", ["python code/train.py", "python -m code_.train"])
def test_the_third_releases_fingerprint_covers_the_command_and_what_is_imported(start):
    folder, package = ("code_", "code_.") if "-m" in start else ("code", "")

    def identity(rest="{env} {x}:x=1"):
        return json.dumps(spec_of(f"{start} {rest}").identity(describe_as_third_release))

    write(f"{folder}/train.py", f"import {package}helper")
    write(f"{folder}/helper.py", "")
    seen = [identity(), identity("{env} {x}:x=2"), identity("{discrete} {x}:x=1")]
    for name in ("helper.py", "train.py"):
        write(f"{folder}/{name}", f"import {package}helper  # edited")
        seen.append(identity())
    write(f"{folder}/notes.txt", "")
    assert (len(set(seen)), identity()) == (5, seen[-1])


def test_placeholders_are_filled_in_and_no_shell_reads_the_command():
    write("a.py", "")
    typed = """python a.py --id={discrete} -p n:{n} k:v=1 '{"a": 1}' {{n}} {seed} > $HOME *"""
    (config,) = agent_configs(f"{typed} {{name}} {{steps}}:n=0.5,name=a b")
    metadata = {"seed": 2**31 + 7, "n_slots": 3, "horizon": 100, "log": None, "scratch": None}
    _, *middle, steps = config.spec().builder(metadata)().arguments
    assert middle == ["-p", "n:0.5", "k:v=1", '{"a": 1}', "{n}", "7", ">", "$HOME", "*", "a b"]
    # Even rounded down to whole rollouts, the steps cover 100 lists of 3 slots and a reset each.
    assert int(steps) // 8_192 * 8_192 >= 100 * (3 + 1)
    assert config.label == "a.py:n=0.5,name=a b"
    tuned = config.varied({"n": 2}).for_python()
    assert spec_of(tuned).parameters == {"n": 2, "name": "a b"}


@pytest.mark.parametrize(
    ("agent", "words"),
    [
        ("python a.py --env-id {env} --lr {lr}", "needs a value for {lr}"),
        ("python a.py --env-id {env} {step}", 'Did you mean "steps"'),
        ("python a.py {env} {lr}:lr=1,rl=2", '"rl"'),
        ("python a.py --env-id CascadeBanditDiscrete-v0", "doesn't name the env"),
        ("python b.py {env}", '"b.py" does not exist'),
        ("python -m no_such_module {env}", 'no module "no_such_module"'),
        ("python -c pass {env}", "must start with"),
        ("python a.py {env} 'open", "No closing quotation"),
    ],
)
def test_a_bad_command_is_refused_before_any_run(agent, words):
    write("a.py", "")
    done = cli("compare", agent)
    assert (done.exit_code, words in done.output) == (2, True), done.output


def test_a_replay_leaves_files_alone_and_a_helper_on_sys_path_is_followed(blank_figures):
    Path("src").mkdir()
    Path("src/schedule.py").write_text("WRONG = 50")
    Path("train.py").write_text(
        PREAMBLE + "sys.path.append('src')\n"
        "from schedule import WRONG\n"
        "open('starts.txt', 'a').write('x')\n"
        "env = gym.make(args.env_id)\n"
        "env.reset()\n"
        "for step in range(args.steps):\n"
        "    env.step([int(step < WRONG), 2])\n"
    )

    def regret():
        agent = "python train.py --env-id {env}"
        return (
            compare([agent], None, CERTAIN, HORIZON, 1, jobs=1, out="out").summary().regret_mean[0]
        )

    assert (regret(), regret(), Path("starts.txt").read_text()) == (50, 50, "x")
    Path("src/schedule.py").write_text("WRONG = 55 # longer, for Python's own cache")
    assert regret() == 55  # The edit is found by the file's hash: a differing replay would warn.
