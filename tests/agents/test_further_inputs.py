"""A score function's `item` argument, per-item priors, and an agent's `measures()` method."""

import inspect

import numpy as np
import pytest

from cascade_agents import CTS, score_agent
from cascade_gym.experiments import compare, load, run
from scenes import assert_rate, make


@pytest.mark.slow
def test_a_formula_gets_the_items_number_in_the_env():
    @score_agent(unexamined_first=False)
    def FixedScores(item, scores=np.zeros(1)):  # noqa: B008
        return scores[item]

    scores = np.random.default_rng(0).permutation(40)
    episode = run(
        FixedScores(40, 3, scores=scores),
        make("CascadeBandit-v0", n_items=40, n_slots=3),
        record=True,
        horizon=5,
    )
    assert episode.compiled
    assert episode.log["item"].tolist() == np.argsort(-scores)[:3].tolist() * 5


def test_with_a_default_item_is_still_a_parameter():
    assert "item" in inspect.signature(score_agent(lambda clicks, item=2: clicks)).parameters


def test_each_item_may_have_its_own_prior():
    agent = CTS(3, 1, seed=0, prior=([1, 1, 2], [1e5, 1, 1]))
    assert agent.estimates == pytest.approx([0, 1 / 2, 2 / 3], abs=1e-4)
    # A draw from Beta(2, 1) beats a uniform draw with probability equal to its mean, 2/3.
    assert_rate(sum(agent.act()[0] == 2 for _ in range(3_000)), 3_000, 2 / 3)
    assert CTS(2, 1, prior=(1, [1, 3])).estimates.tolist() == [1 / 2, 1 / 4]


@pytest.mark.parametrize(
    ("prior", "message"), [(([1, 1], 1), "each of 3 items"), (([1, 0, 1], 1), r"prior\[0\]\[1\]=0")]
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        CTS(3, 1, prior=prior)


class Counts:
    rounds = 0

    def act(self):
        return [0, 1]

    def update(self, ranking, observation):
        self.rounds += 1

    def measures(self):
        return {"rounds": self.rounds}


def test_measures_are_stored_and_averaged(blank_figures):
    compare([Counts, "Random"], horizon=7, runs=2, jobs=1, out="out")
    means = load("out").summary().set_index("agent")["rounds_mean"]
    assert (means["Counts"], np.isnan(means["Random"])) == (7, True)


@pytest.mark.parametrize("given", [{"regret": 1}, {"x": "text"}, {"x": np.nan}, [1]])
def test_a_bad_measure_is_left_out_with_a_warning(given):
    agent = Counts()
    agent.measures = lambda: given
    with pytest.warns(UserWarning, match=r"Counts.measures\(\) gave .* left out"):
        assert run(agent, make("CascadeBandit-v0", horizon=3)).measures == {}
