"""The output, warnings and exit statuses of the `compare` and `list` commands."""

from pathlib import Path

import pandas as pd
import pytest

from cascade_gym.experiments import compare
from command import AGENT_FILE, cli, shell

FLAGS = ["--horizon", 300, "--runs", 2, "--jobs", 1]


@pytest.mark.slow
def test_the_command_prints_a_sorted_table_and_names_a_new_folder():
    result = shell("compare", "Random", "cts", "-L", 8, "-K", 3, "--horizon", 5_000, "--runs", 2)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.index("CTS") < result.stdout.index("Random")
    folder = Path(result.stdout.splitlines()[-1].split()[-1])
    assert folder.parent == Path("results")
    problem = {"n_items": 8, "n_slots": 3}
    expected = compare(["CTS"], env_kwargs=problem, horizon=5_000, runs=2, jobs=1).summary()
    assert pd.read_csv(folder / "summary.csv").regret_mean[0] == pytest.approx(
        expected.regret_mean[0]
    )
    assert pd.read_csv(folder / "curves.csv").step.max() == 5_000
    assert (folder / "regret.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-L 5 -K 8", "n_slots=8 is more than n_items=5"),
        ("--set weights=0.1,1.5", "weights[1] is 1.5"),
        ("--set weights=[0.1,nan]", "weights[1] is nan"),
        ("--set level=0.1", 'no parameter "level". Did you mean "levels"'),
        ("--set levels", "key=value"),
        ("-L 5 --set n_items=6", "set twice"),
        ("CTS ts-casade", 'Did you mean "TS-Cascade"'),
        ("CTS cts", "given 2 times"),
        ("CTS:lam=1", 'CTS has no parameter "lam"'),
        ("CTS LinTS-Cascade", "needs item features"),
        ("--env CascadeBandits", 'Did you mean "CascadeBandit-v0"'),
        ("--env CartPole-v1", "not a cascade-gym env"),
        ("--env RatingsCascadeBandit-v0", "No ratings"),
        ("--ratings absent.csv", '"absent.csv" does not exist'),
        ("absent.py::Agent", '"absent.py" does not exist'),
        ("absent.module::Agent", "No module named"),
        ("mine.py", "Name the class"),
        ("mine.py::MyAgnet", 'Did you mean "MyAgent"'),
        ("mine.py::MyAgent:stop=1", 'no parameter "stop"'),
        ("broken.py::Agent", "line 2"),
        ("pathlib::Path", "no method act"),
        ("--seed -1", "seed=-1"),
        ("--jobs 0", "jobs=0"),
        ("--runs 0", "runs=0"),
        ("--runs 1000000000", "above the limit"),
        ("--horizon 1000000000000000", "above the limit"),
        ("-L 1000000000000", "above the limit"),
        ("--out mine.py", "is a file"),
    ],
)
def test_bad_input_is_one_line_and_status_2_before_any_run(arguments, cause):
    Path("mine.py").write_text(AGENT_FILE)
    Path("broken.py").write_text("x = 1\nx / 0\n")
    result = cli("compare", *arguments.split())
    assert result.exit_code == 2
    assert cause in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert not Path("results").exists()


def test_list_shows_envs_agents_and_parameters():
    output = cli("list").stdout
    assert "lowest" not in output  # Only a base class takes this argument, and no registered env.
    assert "ContextualCascadeBandit-v0" in output
    for word in ("RatingsCascadeBandit-v0", "CascadeKL-UCB", "lam=0.01"):
        assert word in output


@pytest.mark.slow
@pytest.mark.parametrize("file", ["ml-latest-small/ratings.csv", "movietweetings-100k/ratings.dat"])
@pytest.mark.usefixtures("blank_figures")
def test_real_ratings_run_with_the_standard_and_linear_agents(real_data, file):
    result = cli("compare", "--ratings", real_data / file, *FLAGS, "--out", "out")
    assert result.exit_code == 0
    assert len(pd.read_csv("out/summary.csv")) == 8


@pytest.mark.usefixtures("blank_figures")
def test_a_flag_with_two_values_gets_a_warning():
    result = cli("compare", "CTS", "-L", 16, "--n-items=32", "-T5", "-T", 5, "--runs", 1)
    assert result.stderr == (
        "Warning: -L is given as 16 and 32: only 32 counts. `cascade-gym sweep` runs several.\n"
    )
    assert "L = 32" in result.stdout
