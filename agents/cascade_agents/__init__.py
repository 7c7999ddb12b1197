"""Agents for cascading bandits. Each has `act()` and `update(ranking, observation)`."""

from cascade_agents.base import Agent
from cascade_agents.cascade_kl_ucb import CascadeKLUCB
from cascade_agents.cascade_lints import CascadeLinTS
from cascade_agents.cascade_linucb import CascadeLinUCB
from cascade_agents.cascade_ucb1 import CascadeUCB1
from cascade_agents.cts import CTS
from cascade_agents.epsilon_greedy import EpsilonGreedy
from cascade_agents.greedy import Greedy
from cascade_agents.lints_cascade import LinTSCascade
from cascade_agents.predictor import as_predictor
from cascade_agents.ranked_lints import RankedLinTS
from cascade_agents.registry import AGENTS, make_agent
from cascade_agents.ts_cascade import TSCascade
from cascade_agents.ts_independent import TSIndependent
from cascade_agents.uniform import Random

__all__ = [
    "AGENTS",
    "CTS",
    "Agent",
    "CascadeKLUCB",
    "CascadeLinTS",
    "CascadeLinUCB",
    "CascadeUCB1",
    "EpsilonGreedy",
    "Greedy",
    "LinTSCascade",
    "Random",
    "RankedLinTS",
    "TSCascade",
    "TSIndependent",
    "as_predictor",
    "make_agent",
]
