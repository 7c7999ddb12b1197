"""One check for each exercise, named after what the exercise defines. Cases are worked by hand."""

import math
from typing import Any

import numpy as np

from cascade_agents.testing import check_agent
from cascade_gym.labs.verdicts import NotYet, expect, matches

DRAWS = 4_000
# Four standard errors of a share among DRAWS.
SHARE_TOLERANCE = 4 * 0.5 / math.sqrt(DRAWS)


def _taught(agent: Any, lessons: list[tuple[list[int], Any]]) -> Any:
    for ranking, observation in lessons:
        agent.update(np.array(ranking), np.array(observation))
    return agent


def _share_on_top(agent: Any, item: int) -> float:
    return float(np.mean([agent.act()[0] == item for _ in range(DRAWS)]))


# Lab 1


def check_click_chance(answer: Any) -> None:
    weights, hint = np.array([0.5, 0.2, 0.4]), "Find the chance that every shown item is a miss."
    expect("weights 0.5 and 0.4", answer(weights, [0, 2]), 0.7, hint)
    expect("weights 0.2, 0.4 and 0.5", answer(weights, [1, 2, 0]), 0.76, hint)


def check_examined_items(answer: Any) -> None:
    hint = "The clicked item was examined, and so was everything above it."
    for observation, wanted in (([0, 1, 2], [7, 3]), ([0, 0, 0], [7, 3, 5]), ([1, 2, 2], [7])):
        expect(f"[7, 3, 5] and {observation}", answer([7, 3, 5], observation), wanted, hint)


def check_click_rates(answer: Any) -> None:
    log = [([0, 1], [1, 2]), ([0, 1], [0, 1]), ([1, 2], [0, 0]), ([0, 1], [1, 2])]
    hint = "Divide by the times examined, not the times shown, and give 0 for an unexamined item."
    expect(f"4 items and the log {log}", answer(log, 4), [2 / 3, 1 / 2, 0, 0], hint)


def check_naive_limits(answer: Any) -> None:
    got = answer(np.array([0.5, 0.2, 0.4]), [2, 0, 1])
    hint = "A slot is clicked when all above it are misses and its own item attracts."
    expect("weights 0.4, 0.5 and 0.2 from the top", got, [0.4, 0.3, 0.06], hint)


# Lab 2


def check_top_k(answer: Any) -> None:
    got = answer(np.array([0.1, 0.9, 0.3, np.inf]), 3)
    expect("[0.1, 0.9, 0.3, inf] and k = 3", got, [3, 1, 2], "np.argsort puts the lowest first.")


def check_ucb_scores(answer: Any) -> None:
    with np.errstate(all="ignore"):
        got = answer(np.array([3.0, 0.0]), np.array([6.0, 24.0]), math.e**4)
        unseen = answer(np.zeros(2), np.zeros(2), 1)
    expect(
        "3 clicks in 6 and 0 in 24, at log t = 4",
        got,
        [1.5, 0.5],
        "The root covers all of 1.5·log t / N.",
    )
    expect(
        "N = 0 in round 1", unseen, [np.inf] * 2, "0/0 is NaN: set those scores to np.inf yourself."
    )


def check_MyUCB1(answer: Any) -> None:
    check_agent(answer)
    # At t = 101 the scores are 0.5 + 0.27 and 0 + 1.32. With t stuck at 1, the first would lead.
    lessons = [([0], [click]) for click in (0, 1)] * 48 + [([1], [0])] * 4
    got = _taught(answer(2, 1), lessons).act()
    expect("48 clicks in 96 against 0 in 4", got, [1], "Does t grow by one with each update?")


def check_looks_needed(answer: Any) -> None:
    hint = "Set √(1.5·log t / N) equal to the gap, and solve for N."
    expect("a gap of 0.1 at log t = 4", answer(0.1, math.e**4), 600, hint)


# Lab 3


def check_posterior(answer: Any) -> None:
    got = answer(np.array([3, 0]), np.array([10, 0]))
    expect(
        "3 clicks in 10, and 0 in 0",
        got,
        ([4, 1], [8, 1]),
        "b counts the misses, and both start at 1.",
    )


def check_MyCTS(answer: Any) -> None:
    check_agent(answer)
    # P(Beta(2, 1) > Beta(1, 1)) = 2/3.
    got = _share_on_top(_taught(answer(2, 1, seed=0), [([0], [1])]), 0)
    hint = "Draw anew from each item's Beta(a, b) in every act()."
    expect("how often an item with 1 click in 1 beats a new one", got, 2 / 3, hint, SHARE_TOLERANCE)


def check_widths(answer: Any) -> None:
    got = answer(np.array([0.0, 49.5, 0.0]), np.array([0.0, 99.0, 7.0]), math.e**4 - 1)
    hint = "Use t + 1 and N + 1, let m be 0 while N = 0, and take the larger of the two terms."
    expect("N = 0, 99 and 7 with m = 0, 0.5 and 0, at log(t + 1) = 4", got, [4, 0.1, 0.5], hint)


def check_MyTSCascade(answer: Any) -> None:
    check_agent(answer)
    # All means are 0, so with one Z the widest or the narrowest is on top, and never the middle.
    agent = _taught(answer(3, 1, seed=0), [([1], [0])] + [([2], [0])] * 3)
    if _share_on_top(agent, 1) > 0:
        raise NotYet("Each item seems to get its own Z. Draw one number a round, for all of them.")
    hint = "Z is a standard normal, drawn anew in every act()."
    expect(
        "how often the least examined item leads",
        _share_on_top(agent, 0),
        0.5,
        hint,
        SHARE_TOLERANCE,
    )


def check_all_optimistic(answer: Any) -> None:
    rng, hint = (
        np.random.default_rng(0),
        "Count the rounds in which every one of the k draws is above 0.",
    )
    expect("k = 3, shared", answer(3, True, rng, DRAWS), 1 / 2, hint, SHARE_TOLERANCE)
    expect("k = 3, independent", answer(3, False, rng, DRAWS), 1 / 8, hint, SHARE_TOLERANCE)


# Lab 4


def check_item_features(answer: Any) -> None:
    # Four users like only item 0, and one likes only item 2: the singular values are 2 and 1.
    got = answer(np.array([[1.0, 0, 0]] * 4 + [[0, 0, 1.0]]), 2, 4)
    hint = "np.linalg.svd returns Vᵀ. Multiply V's columns by S, then scale all rows by one factor."
    expect(
        "a history of 5 users and 3 items (ignoring signs)",
        got is not None and np.abs(got),
        [[0.5, 0], [0, 0], [0, 0.25]],
        hint,
    )


def check_ridge(answer: Any) -> None:
    got = answer(np.array([[1.0, 0], [1, 1]]), np.array([2.0, 1]), np.array([2.0, 3]))
    if not (isinstance(got, tuple) and len(got) == 2):
        raise NotYet("Return the pair M, mu.")
    case = "x = (1, 0) with 2 clicks in 2, and x = (1, 1) with 1 in 3"
    expect(
        f"M of {case}",
        got[0],
        [[6, 3], [3, 4]],
        "Start from I, and add x xᵀ once for each examination.",
    )
    expect(f"mu of {case}", got[1], [0.6, -0.2], "Solve M mu = b, where b adds x for each click.")


def check_sample_theta(answer: Any) -> None:
    rng, precision = np.random.default_rng(0), np.array([[2.0, 1], [1, 1]])
    # Here λ·v·√K = (1/12)·3√(2·2)·√4 = 1.
    draws = np.array(
        [answer(precision, np.array([1.0, -1]), math.e**2, 4, 1 / 12, rng) for _ in range(DRAWS)]
    )
    if draws.shape != (DRAWS, 2):
        raise NotYet("Return one vector of d numbers.")
    expect(
        "the mean of many draws",
        draws.mean(axis=0),
        [1, -1],
        "Add the noise to mu.",
        4 * math.sqrt(2 / DRAWS),
    )
    hint = "It must be (λ·v)²·K·M⁻¹. The Cholesky factor of M⁻¹ is a root of it."
    expect(
        "their covariance",
        np.cov(draws.T).round(2),
        [[1, -1], [-1, 2]],
        hint,
        8 * math.sqrt(2 / DRAWS),
    )


def check_MyLinTS(answer: Any) -> None:
    check_agent(answer, lam=0.1)
    agent = _taught(
        answer(np.array([[1, 0], [0, 1], [0, 2.0]]), 1, seed=0), [([0], [0]), ([1], [1])] * 30
    )
    hint = "Score every item by x·θ, so that what one item teaches carries over to those like it."
    expect("a new item with twice the features of the best one", agent.act(), [2], hint)


# Lab 5


def check_repeat_chance(answer: Any) -> None:
    hint = "Find the chance that each slot differs from all those above it."
    expect("L = 16, K = 2", answer(16, 2), 1 / 16, hint)
    expect("L = 4, K = 3", answer(4, 3), 5 / 8, hint)


def check_bandit_settings(answer: Any) -> None:
    settings = answer()
    if not isinstance(settings, dict):
        raise NotYet("Return a dict of PPO's arguments.")
    if not matches(settings.get("gamma"), 0):
        raise NotYet("Today's list has no effect on tomorrow's user. Which gamma says so?")
    if settings.get("policy_kwargs", {}).get("net_arch") != []:
        raise NotYet('The observation is of no use, so drop the hidden layers: {"net_arch": []}.')
    if not settings.get("n_steps", 2_048) <= 512 or not settings.get("learning_rate", 0) >= 0.005:
        raise NotYet(
            "Learn sooner and faster: n_steps of at most 512, learning_rate of 0.005 or more."
        )


def check_list_chance(answer: Any) -> None:
    scores, hint = np.log([4.0, 2, 1, 1]), "Each slot's softmax leaves out the items above it."
    expect("strengths 4, 2, 1, 1 and the list [0, 1]", answer(scores, [0, 1]), 1 / 4, hint)
    expect("strengths 4, 2, 1, 1 and the list [2, 0, 1]", answer(scores, [2, 0, 1]), 1 / 21, hint)


def check_unscale(answer: Any) -> None:
    got = answer(np.array([0.5, 0, 0.75, 1 / 3, 0, 0.2]))
    hint = "The first half is 1 − 1/√(N + 1), and the second is clicks / N."
    expect("[0.5, 0, 0.75, 1/3, 0, 0.2]", got, ([3, 0, 15], [1, 0, 3]), hint, 1e-3)
