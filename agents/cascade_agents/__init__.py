"""Agents for cascading bandits. Each has `act()` and `update(ranking, observation)`."""

from cascade_agents.algorithms.bayes_ucb import BayesUCB
from cascade_agents.algorithms.cascade_d_ucb import CascadeDUCB
from cascade_agents.algorithms.cascade_kl_moss import CascadeKLMOSS
from cascade_agents.algorithms.cascade_kl_ucb import CascadeKLUCB
from cascade_agents.algorithms.cascade_lints import CascadeLinTS
from cascade_agents.algorithms.cascade_linucb import CascadeLinUCB
from cascade_agents.algorithms.cascade_sw_ucb import CascadeSWUCB
from cascade_agents.algorithms.cascade_ucb1 import CascadeUCB1
from cascade_agents.algorithms.cascade_ucb_v import CascadeUCBV
from cascade_agents.algorithms.cts import CTS
from cascade_agents.algorithms.epsilon_cts import EpsilonCTS
from cascade_agents.algorithms.epsilon_greedy import EpsilonGreedy
from cascade_agents.algorithms.greedy import Greedy
from cascade_agents.algorithms.lints_cascade import LinTSCascade
from cascade_agents.algorithms.pdgd import PDGD
from cascade_agents.algorithms.ranked_kl_ucb import RankedKLUCB
from cascade_agents.algorithms.ranked_lints import RankedLinTS
from cascade_agents.algorithms.top_rank import TopRank
from cascade_agents.algorithms.ts_cascade import TSCascade
from cascade_agents.algorithms.ts_independent import TSIndependent
from cascade_agents.algorithms.uniform import Random
from cascade_agents.formulas.agent import score_agent
from cascade_agents.predictor import as_predictor
from cascade_agents.registry import AGENTS, make_agent
from cascade_agents.shared.base import Agent

__all__ = [
    "AGENTS",
    "CTS",
    "PDGD",
    "Agent",
    "BayesUCB",
    "CascadeDUCB",
    "CascadeKLMOSS",
    "CascadeKLUCB",
    "CascadeLinTS",
    "CascadeLinUCB",
    "CascadeSWUCB",
    "CascadeUCB1",
    "CascadeUCBV",
    "EpsilonCTS",
    "EpsilonGreedy",
    "Greedy",
    "LinTSCascade",
    "Random",
    "RankedKLUCB",
    "RankedLinTS",
    "TSCascade",
    "TSIndependent",
    "TopRank",
    "as_predictor",
    "make_agent",
    "score_agent",
]
