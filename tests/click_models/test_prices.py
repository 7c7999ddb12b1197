"""Custom click models with features and rewards of their own, on fixed items and on contexts."""

import itertools
import pickle

import numpy as np
import pytest

from cascade_agents import best_list, compiled, make_agent, top_k
from cascade_gym.experiments import AgentError, compare, run
from scenes import make

CONTEXTS = "ContextualCascadeBandit-v0"
DISAGREE = r"rewards disagree with its expected_reward"


def prices_of(features):
    return 4 + 6 * features[:, 1]


class Cascade:
    def clicks(self, ranking, attraction, rng):
        clicks = np.zeros(len(ranking), dtype=np.bool_)
        for slot in range(len(ranking)):
            if rng.random() < attraction[slot]:
                clicks[slot] = True
                break
        return clicks

    def expected_reward(self, ranking, attraction):
        return 1 - np.prod(1 - attraction)

    def best_ranking(self, weights, n_slots):
        return top_k(weights, n_slots)


class Unpaid(Cascade):
    """Has prices in its expected reward, but no `reward`."""

    def expected_reward(self, ranking, attraction, features):
        prices, value = prices_of(features), 0.0
        for slot in range(len(ranking) - 1, -1, -1):
            value = attraction[slot] * prices[ranking[slot]] + (1 - attraction[slot]) * value
        return value

    def best_ranking(self, weights, n_slots, features):
        return best_list(weights, np.append(prices_of(features), 0.0), n_slots)[0]


class Priced(Unpaid):
    def reward(self, ranking, clicks, features):
        return prices_of(features)[ranking][clicks].sum()


@compiled
class CompiledPriced(Priced):
    pass


@compiled
class CompiledUnpaid(Unpaid):
    pass


@compiled
class Cashier:
    """Shows the dearest items, and adds up its rewards."""

    def __init__(self, n_slots):
        self.n_slots, self.earned, self.largest = n_slots, 0.0, 0.0

    def act(self, features):
        return top_k(prices_of(features), self.n_slots)

    def update(self, ranking, observation, reward):
        self.earned += reward
        self.largest = max(self.largest, reward)


def revenue(items, weights, prices):
    reached = np.cumprod([1, *(1 - weights[items[:-1]])])
    return reached @ (weights[items] * prices[items])


@pytest.mark.parametrize("env_id", [CONTEXTS, "LinearCascadeBandit-v0", "SVDCascadeBandit-v0"])
def test_a_click_earns_its_price_and_regret_is_measured_against_the_best_of_all_lists(env_id):
    env = make(env_id, n_items=6, n_slots=3, click_model=Priced, resample=True)
    env.reset(seed=0)
    rng, earned = np.random.default_rng(0), 0
    for _ in range(30):
        weights, prices = env.unwrapped.weights, prices_of(env.unwrapped.features)
        lists = itertools.permutations(range(6), 3)
        best = max(revenue(list(items), weights, prices) for items in lists)
        items = rng.permutation(6)[:3]
        _, reward, _, _, info = env.step(items)
        assert info["regret"] == pytest.approx(best - revenue(items, weights, prices))
        assert reward == (0 if info["click_slot"] < 0 else prices[items[info["click_slot"]]])
        earned += reward
    assert earned > 0


def test_a_custom_cascade_has_the_candidates_and_the_regret_of_the_built_in_one():
    envs = [make(CONTEXTS, link="logistic", click_model=model) for model in (None, Cascade)]
    for env in envs:
        env.reset(seed=3)
    envs[1] = pickle.loads(pickle.dumps(envs[1]))
    for _ in range(20):
        (ours, *_, our_info), (theirs, *_, their_info) = (env.step([5, 0, 5, 2]) for env in envs)
        assert np.array_equal(ours["features"], theirs["features"])
        assert their_info["regret"] == pytest.approx(our_info["regret"])


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [CONTEXTS, "LinearCascadeBandit-v0"])
def test_the_compiled_loop_gives_the_same_run(env_id):
    envs = [make(env_id, click_model=model, horizon=300) for model in (CompiledPriced, Priced)]
    for build in (lambda env: make_agent("CascadeLinUCB", env, 0), lambda env: Cashier(4)):
        agents = [build(env) for env in envs]
        fast, slow = (run(agent, env, record=True) for agent, env in zip(agents, envs, strict=True))
        assert (fast.compiled, slow.compiled) == (True, False)
        assert np.array_equal(fast.log[["item", "feedback"]], slow.log[["item", "feedback"]])
        assert (fast.regret, fast.reward) == pytest.approx((slow.regret, slow.reward))
        assert fast.best_rounds == slow.best_rounds
    for agent in agents:
        assert agent.earned == pytest.approx(slow.reward)
        assert agent.largest > 1


@pytest.mark.slow
def test_the_compiled_loop_names_a_list_that_beats_a_later_rounds_best():
    @compiled
    class GivesUp(Cascade):
        def __init__(self):
            self.rounds = 0

        def best_ranking(self, weights, n_slots):
            self.rounds += 1
            return top_k(weights if self.rounds < 50 else -weights, n_slots)

    class InPython:
        def __init__(self, agent):
            self.act, self.update = agent.act, agent.update

    texts = []
    for wrap, is_compiled in ((lambda agent: agent, True), (InPython, False)):
        env = make(CONTEXTS, click_model=GivesUp, horizon=60)
        with pytest.warns(UserWarning, match="best_ranking is not the best") as caught:
            assert run(wrap(make_agent("CascadeLinUCB", env, 0)), env).compiled == is_compiled
        texts += [str(warning.message) for warning in caught]
    assert texts == [texts[0]] * 2


@pytest.mark.parametrize("model", [Unpaid, pytest.param(CompiledUnpaid, marks=pytest.mark.slow)])
def test_prices_with_no_reward_method_bring_one_warning(model):
    env = make(CONTEXTS, click_model=model, horizon=300, resample=True)
    with pytest.warns(UserWarning, match=DISAGREE + r".* add a method reward\(") as caught:
        for seed in range(2):
            episode = run(make_agent("CascadeLinUCB", env, 0), env, seed)
    assert len(caught) == 1
    assert episode.compiled == (model is CompiledUnpaid)


@pytest.mark.slow
def test_the_warning_comes_back_from_the_workers():
    with pytest.warns(UserWarning, match=DISAGREE) as caught:
        compare(["CascadeLinUCB"], CONTEXTS, {"click_model": Unpaid}, horizon=300, runs=2, jobs=2)
    assert len(caught) == 1


def play(env, items, rounds, seed=0):
    env.reset(seed=seed)
    return sum(env.step(items)[1] for _ in range(rounds))


@pytest.mark.parametrize("factor", [0.25, 4, -1])
def test_a_reward_of_the_wrong_size_brings_a_warning(factor):
    class Scaled(Cascade):
        def reward(self, ranking, clicks):
            return factor * clicks.sum()

    with pytest.warns(UserWarning, match=DISAGREE + ".*Correct expected_reward, reward or clicks"):
        play(make("CascadeBandit-v0", weights=[0.5, 0.5], click_model=Scaled), [0, 1], 600)


def test_a_prize_too_rare_to_have_been_won_brings_no_warning():
    class Lottery(Cascade):
        def reward(self, ranking, clicks):
            return 1e6 * clicks.any()

        def expected_reward(self, ranking, attraction):
            return 1e6 * super().expected_reward(ranking, attraction)

    env = make("CascadeBandit-v0", weights=[1e-6, 1e-6], click_model=Lottery)
    assert play(env, [0, 1], 1_000) == 0  # where about 2,000 is expected


def test_the_same_luck_in_every_episode_brings_no_warning():
    class AnyClick(Cascade):
        def reward(self, ranking, clicks):
            return clicks.any()

    env = make("CascadeBandit-v0", weights=[0.5, 0], click_model=AnyClick)
    assert {play(env, [0, 1], 1) for _ in range(300)} in ({0}, {1})


def test_features_are_none_where_the_items_have_none_and_read_only_elsewhere():
    seen = []

    class Looks(Cascade):
        def reward(self, ranking, clicks, *, features):
            seen.append(features)
            return clicks.sum()

    play(make("CascadeBandit-v0", click_model=Looks), [0, 1], 1)
    env = make(CONTEXTS, click_model=Looks)
    first_observation, _ = env.reset(seed=0)
    env.step([0, 1, 2, 3])
    assert seen[0] is None
    assert np.array_equal(seen[1], first_observation["features"])
    assert not seen[1].flags.writeable


def test_a_helper_that_happens_to_be_named_reward_is_not_called():
    class HasHelper(Cascade):
        def reward(self, ranking, attraction):
            return 7

    with pytest.warns(UserWarning, match=r"HasHelper.reward doesn't take \(ranking, clicks\)"):
        env = make("CascadeBandit-v0", weights=[1, 0], click_model=HasHelper)
    assert play(env, [0, 1], 3) == 3


def test_a_reward_that_is_no_number_is_blamed_on_the_click_model():
    class PerSlot(Cascade):
        def reward(self, ranking, clicks):
            return 2.0 * clicks

    with pytest.raises(AgentError, match=r"fault is in the click model.* reward=.* be a number"):
        compare(["CTS"], env_kwargs={"click_model": PerSlot}, horizon=5, runs=1, jobs=1)


def test_lanes_draw_their_clicks_from_one_generator():
    class Coin(Cascade):
        def clicks(self, ranking, attraction, rng):
            return rng.random(len(ranking)) < 0.5

    alone, first = (make(CONTEXTS, click_model=Coin).unwrapped for _ in range(2))
    alone.reset(seed=0)
    first.reset(seed=0)
    second, _ = first.new_lane()
    for lane in [first, second] * 5:
        assert lane.step([0, 1, 2, 3])[1] == alone.step([0, 1, 2, 3])[1]
