"""Agents for cascading bandits. Each has `act()` and `update(ranking, observation)`."""

from cascade_agents.base import Agent
from cascade_agents.bayes_ucb import BayesUCB
from cascade_agents.cascade_d_ucb import CascadeDUCB
from cascade_agents.cascade_kl_moss import CascadeKLMOSS
from cascade_agents.cascade_kl_ucb import CascadeKLUCB
from cascade_agents.cascade_lints import CascadeLinTS
from cascade_agents.cascade_linucb import CascadeLinUCB
from cascade_agents.cascade_sw_ucb import CascadeSWUCB
from cascade_agents.cascade_ucb1 import CascadeUCB1
from cascade_agents.cascade_ucb_v import CascadeUCBV
from cascade_agents.cts import CTS
from cascade_agents.epsilon_cts import EpsilonCTS
from cascade_agents.epsilon_greedy import EpsilonGreedy
from cascade_agents.greedy import Greedy
from cascade_agents.lints_cascade import LinTSCascade
from cascade_agents.predictor import as_predictor
from cascade_agents.ranked_lints import RankedLinTS
from cascade_agents.registry import AGENTS, make_agent
from cascade_agents.top_rank import TopRank
from cascade_agents.ts_cascade import TSCascade
from cascade_agents.ts_independent import TSIndependent
from cascade_agents.uniform import Random

__all__ = [
    "AGENTS",
    "CTS",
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
    "RankedLinTS",
    "TSCascade",
    "TSIndependent",
    "TopRank",
    "as_predictor",
    "make_agent",
]
