"""Run agents on environments, and compare their regret."""

from cascade_gym.experiments.comparison import compare, load
from cascade_gym.experiments.playing.accounts import Episode
from cascade_gym.experiments.playing.episode import run
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.runner import AgentError
from cascade_gym.reports.beliefs import plot_beliefs

__all__ = ["AgentError", "Episode", "Results", "compare", "load", "plot_beliefs", "run"]
