"""Readers for your own data: ratings, learning-to-rank files and click logs."""

from cascade_gym.data.clicks.fitting import FittedClicks, fit_clicks
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.reading import read_clicks
from cascade_gym.data.letor.queries import Letor, read_letor
from cascade_gym.data.ratings.features import svd_features
from cascade_gym.data.ratings.likes import Likes, read_likes

__all__ = [
    "ClickLog",
    "FittedClicks",
    "Letor",
    "Likes",
    "fit_clicks",
    "read_clicks",
    "read_letor",
    "read_likes",
    "svd_features",
]
