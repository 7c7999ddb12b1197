"""Agents for cascading bandits. Each has `act()` and `update(ranking, observation)`."""

from _cascade_core.feedback import Feedback
from cascade_agents.compiling.decorator import compiled
from cascade_agents.compiling.planning import best_list, plan
from cascade_agents.compiling.random import dirichlet
from cascade_agents.compiling.score_agent import score_agent
from cascade_agents.compiling.top_k import top_k
from cascade_agents.fast.base.agent import Agent
from cascade_agents.fast.bayes_ucb import BayesUCB
from cascade_agents.fast.cascade_d_ucb import CascadeDUCB
from cascade_agents.fast.cascade_kl_moss import CascadeKLMOSS
from cascade_agents.fast.cascade_kl_ucb import CascadeKLUCB
from cascade_agents.fast.cascade_lints import CascadeLinTS
from cascade_agents.fast.cascade_linucb import CascadeLinUCB
from cascade_agents.fast.cascade_sw_ucb import CascadeSWUCB
from cascade_agents.fast.cascade_ucb1 import CascadeUCB1
from cascade_agents.fast.cascade_ucb_v import CascadeUCBV
from cascade_agents.fast.cts import CTS
from cascade_agents.fast.epsilon_cts import EpsilonCTS
from cascade_agents.fast.epsilon_greedy import EpsilonGreedy
from cascade_agents.fast.greedy import Greedy
from cascade_agents.fast.lints_cascade import LinTSCascade
from cascade_agents.fast.pdgd import PDGD
from cascade_agents.fast.random_agent import Random
from cascade_agents.fast.ranked_kl_ucb import RankedKLUCB
from cascade_agents.fast.ranked_lints import RankedLinTS
from cascade_agents.fast.top_rank import TopRank
from cascade_agents.fast.ts_cascade import TSCascade
from cascade_agents.fast.ts_independent import TSIndependent

# This loads files of `plain/`, which import names such as `compiled` and `top_k` from this package.
# So it must come after the imports of those names.
from cascade_agents.from_plain import PBMUCB, CascadingPS, CascadingVI, GLRCascadeKLUCB
from cascade_agents.predictor import as_predictor
from cascade_agents.registry import AGENTS, make_agent

__all__ = [
    "AGENTS",
    "CTS",
    "PBMUCB",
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
    "CascadingPS",
    "CascadingVI",
    "EpsilonCTS",
    "EpsilonGreedy",
    "Feedback",
    "GLRCascadeKLUCB",
    "Greedy",
    "LinTSCascade",
    "Random",
    "RankedKLUCB",
    "RankedLinTS",
    "TSCascade",
    "TSIndependent",
    "TopRank",
    "as_predictor",
    "best_list",
    "compiled",
    "dirichlet",
    "make_agent",
    "plan",
    "score_agent",
    "top_k",
]
