import runpy
from pathlib import Path

import pytest

from cascade_agents import CTS
from cascade_gym.experiments import plot_beliefs
from command import cli
from scenes import ROOT, make

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
LABS = [path.stem for path in sorted(ROOT.glob("examples/labs/source/*.py"))]


def handed_out(name):
    """Return the code cells of a notebook that `cascade-gym labs` wrote."""
    cli("labs", "labs", "--solutions")
    notebook = nbformat.read(f"labs/{name}.ipynb", as_version=4)
    notebook.cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return notebook


def test_the_packaged_notebooks_are_those_of_the_sources():
    build = runpy.run_path(str(ROOT / "examples/labs/build.py"))
    packaged = {
        path.name: path.read_text(encoding="utf-8") for path in build["NOTEBOOKS"].iterdir()
    }
    assert packaged == build["notebooks"](), "run python examples/labs/build.py"
    assert len(packaged) == 14
    for name, text in packaged.items():
        assert "SOLUTION" not in text
        assert ("**Answer" in text) == ("solved" in name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Proactor event loop")  # from nbclient on Windows
@pytest.mark.parametrize("lab", LABS)
def test_every_check_fails_in_the_unsolved_lab_and_passes_in_the_solved_one(lab):
    if lab in ("5_generic_rl", "7_clickbait"):
        pytest.importorskip("stable_baselines3")
    unsolved, solved = handed_out(lab), handed_out(f"{lab}_solved")
    # One kernel runs the unsolved lab's set-up, exercises and checks, and then the solved lab.
    exercises = [
        cell
        for cell in unsolved.cells[1:]
        if cell.source.startswith(("def ", "class ", "@", "check("))
    ]
    both = nbformat.v4.new_notebook(
        cells=[unsolved.cells[0], *exercises, nbformat.v4.new_code_cell("%reset -f")]
    )
    first_solved = len(both.cells)
    both.cells += solved.cells
    nbclient.NotebookClient(both, timeout=300, allow_errors=True, kernel_name="python3").execute()

    failed = [
        cell.outputs[0].get("ename") for cell in exercises if cell.source.startswith("check(")
    ]
    assert 3 <= len(failed) <= 5
    assert set(failed) == {"NotYet"}
    outputs = [output for cell in both.cells[first_solved:] for output in cell.outputs]
    assert [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"] == []
    assert sum(" is right." in output.get("text", "") for output in outputs) == len(failed)
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 3


def test_the_guessing_game_shows_no_regret_before_the_answer():
    cells = [cell.source for cell in handed_out(LABS[0]).cells]
    answer_index = next(index for index, cell in enumerate(cells) if ".weights" in cell)
    assert not any("render()" in cell or "regret" in cell for cell in cells[:answer_index])


def test_a_students_work_is_never_overwritten():
    cli("labs", "labs")
    assert sorted(path.stem for path in Path("labs").iterdir()) == LABS
    mine = Path(f"labs/{LABS[0]}.ipynb")
    mine.write_text("my work")
    assert f"Kept {mine}" in cli("labs", "labs", "--solutions").stdout
    assert (mine.read_text(), len(list(Path("labs").iterdir()))) == ("my work", 14)


def test_the_game_survives_bad_input_and_compares_the_player_with_cts():
    typed = "\n0 1\n0 9\nbanana\n\n?\n2, 3 x3\n1 2 x99\n"
    shown = cli("play", "--set", "weights=0,0,1,0", "--horizon", 6, input=typed).stdout
    for words in (
        "0: miss   1: miss",
        "out of range",
        "Type item numbers",
        "2: CLICK   3: unseen",
        "CTS's regret",
    ):
        assert words in shown
    assert "Your regret after 6 rounds: 2.00" in shown
    assert "after 1 rounds" in cli("play", input="0 1\n").stdout


def test_the_belief_plot_sets_each_estimate_beside_its_own_weight():
    agent = CTS(3, 1)
    agent.update([2], [1])
    env = make("CascadeBandit-v0", weights=[0.2, 0.1, 0.7], n_slots=1)
    estimates, truth = plot_beliefs(agent, env).axes[0].lines
    assert truth.get_ydata().tolist() == [0.7, 0.2, 0.1]
    assert estimates.get_ydata() == pytest.approx([2 / 3, 1 / 2, 1 / 2])
