"""The environment classes behind the registered ids.

Each class's docstring is also its page in the manual. `ClickEnv` describes what they all share.
"""

from cascade_gym.envs.base import ClickEnv
from cascade_gym.envs.cascade import CascadeBanditEnv, WeightedItemsEnv
from cascade_gym.envs.click_log import ClickLogBanditEnv
from cascade_gym.envs.contextual import ContextEnv, ContextualCascadeBanditEnv, LetorBanditEnv
from cascade_gym.envs.drifting import DriftingCascadeBanditEnv
from cascade_gym.envs.hard import HardCascadeBanditEnv
from cascade_gym.envs.linear import LinearCascadeBanditEnv, SVDCascadeBanditEnv
from cascade_gym.envs.multi_click import (
    DBNClickBanditEnv,
    DependentClickBanditEnv,
    PositionBasedBanditEnv,
)
from cascade_gym.envs.ratings import RatingsCascadeBanditEnv
from cascade_gym.envs.sessions import CascadeSessionEnv

__all__ = [
    "CascadeBanditEnv",
    "CascadeSessionEnv",
    "ClickEnv",
    "ClickLogBanditEnv",
    "ContextEnv",
    "ContextualCascadeBanditEnv",
    "DBNClickBanditEnv",
    "DependentClickBanditEnv",
    "DriftingCascadeBanditEnv",
    "HardCascadeBanditEnv",
    "LetorBanditEnv",
    "LinearCascadeBanditEnv",
    "PositionBasedBanditEnv",
    "RatingsCascadeBanditEnv",
    "SVDCascadeBanditEnv",
    "WeightedItemsEnv",
]
