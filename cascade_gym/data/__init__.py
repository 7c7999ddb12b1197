"""Your own data: ratings, learning-to-rank files and click logs."""

from cascade_gym.data.features import svd_features
from cascade_gym.data.letor.queries import Letor, read_letor
from cascade_gym.data.likes import Likes, read_likes

__all__ = ["Letor", "Likes", "read_letor", "read_likes", "svd_features"]
