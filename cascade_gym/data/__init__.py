"""Ratings in; likes and item features out."""

from cascade_gym.data.features import svd_features
from cascade_gym.data.likes import Likes, read_likes

__all__ = ["Likes", "read_likes", "svd_features"]
