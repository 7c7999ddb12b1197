"""The same seeds give the figures that were released, for every kind of agent and env."""

import json

import pytest
from replay import STORED, assert_matches, figures

from cascade_agents import AGENTS
from cascade_gym import ENV_IDS
from stored.problems import PROBLEMS

# The second has RankedKL-UCB and order=auto as they were corrected, and the third what was added.
FILES = ["release_2/figures.json", "revision_2/figures.json", "release_3/figures.json"]
PINS = {
    f"{file.partition('/')[0]}: {pin['problem']}, {pin['horizon']} rounds": pin
    for file in FILES
    for pin in json.loads((STORED / file).read_text())
}


@pytest.mark.slow
@pytest.mark.parametrize("pin", PINS.values(), ids=PINS)
def test_the_same_seeds_give_the_same_figures(pin):
    assert_matches(figures(pin["problem"], pin["horizon"], pin["agents"]), pin["agents"])


def test_no_agent_could_pass_with_the_figures_of_another():
    regrets = [
        (pin["problem"], pin["horizon"], round(measures["regret_mean"], 5))
        for pin in PINS.values()
        for measures in pin["agents"].values()
    ]
    assert [regret for regret in regrets if regrets.count(regret) > 1] == []


def test_every_agent_and_env_is_pinned():
    """A new one needs a new file of pins."""
    assert {PROBLEMS[pin["problem"]]()[0] for pin in PINS.values()} == set(ENV_IDS)
    pinned = {label for pin in PINS.values() for label in pin["agents"]}
    assert pinned >= set(AGENTS)
