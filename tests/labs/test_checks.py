import re

import pytest

import answers
import answers_on_logs
import answers_on_sessions
from answers import NO_HINT, RIGHT
from cascade_gym.labs import NotYet, check
from scenes import ROOT

ANSWERS = answers.ANSWERS | answers_on_logs.ANSWERS | answers_on_sessions.ANSWERS


def test_every_exercise_has_three_wrong_answers_and_two_right_ones():
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("examples/labs/source/*.py"))
    assert set(re.findall(r"^check\((\w+)\)", sources, re.MULTILINE)) == set(ANSWERS)
    for examples in ANSWERS.values():
        right = sum(verdict == RIGHT for verdict, _ in examples)
        assert right >= 2 and len(examples) - right >= 3


SLOW_EXERCISES = ("MyCTS", "MyLinTS", "MyTSCascade", "bandit_settings")


@pytest.mark.parametrize(
    ("name", "number"),
    [
        pytest.param(name, index, marks=pytest.mark.slow if name in SLOW_EXERCISES else ())
        for name in ANSWERS
        for index in range(len(ANSWERS[name]))
    ],
)
def test_an_answer_gets_its_verdict_and_a_hint_only_for_its_own_mistake(name, number, capsys):
    if name == "bandit_settings":
        pytest.importorskip("stable_baselines3")
    verdict, answer = ANSWERS[name][number]
    answer.__name__ = name
    if verdict == RIGHT:
        check(answer)
        assert capsys.readouterr().out == f"{name} is right.\n"
        return
    # A hint is an extra sentence, so without one no capital letter follows the expected value.
    ending = r"(should be [^A-Z]*|not mu\.)$" if verdict is NO_HINT else verdict
    with pytest.raises(NotYet, match=ending):
        check(answer)


def test_an_unknown_name_is_refused():
    with pytest.raises(NotYet, match="name that the exercise gave"):
        check(len)
