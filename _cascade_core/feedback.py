"""The codes that an observation holds, one for each slot."""

from enum import IntEnum


class Feedback(IntEnum):
    """What an observation says about one slot."""

    NO_CLICK = 0
    """The slot was not clicked, and it isn't below the last click."""
    CLICK = 1
    """The slot was clicked."""
    UNSEEN = 2
    """The slot lies below the last click, so it says nothing about its item (written ⋆)."""


# The same codes as plain integers, for compiled code and for code that runs at every step.
NO_CLICK, CLICK, UNSEEN = (int(code) for code in Feedback)
