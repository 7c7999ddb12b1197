"""The teaching labs: their notebooks, and the checks that their exercises call."""

from cascade_gym.labs.checking import NotYet, check

__all__ = ["NotYet", "check"]
