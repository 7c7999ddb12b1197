"""Click models, which simulate how users respond to a ranked list.

This package is private. Each click model is available through an env in `cascade_gym.envs`.

The formulas use L for the number of items, K for the number of slots in a list, w(i) for the weight
(attraction probability) of item i, and r(S) for the expected reward of a list S.
"""

__all__: list[str] = []
