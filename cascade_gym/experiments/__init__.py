"""Run agents on environments, and compare their regret."""

from cascade_gym.experiments.beliefs import plot_beliefs
from cascade_gym.experiments.comparison import compare, load
from cascade_gym.experiments.episode import Episode, run
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.runner import AgentError

__all__ = ["AgentError", "Episode", "Results", "compare", "load", "plot_beliefs", "run"]
