"""What is kept of an episode."""

import time
from collections.abc import MutableSequence
from dataclasses import dataclass, field

import numpy as np

from _cascade_core.arrays import Floats, Ints

# Holds the current round in its one cell, where it can be read after a crash.
RoundMarker = MutableSequence[int]


@dataclass(frozen=True, eq=False)
class Episode:
    """What `run` returns.

    Attributes:
        regret: The cumulative regret at the end.
        reward: The total reward, which on a cascade env is the number of clicks.
        seconds: The time spent playing, without compiling.
        compiled: Whether the compiled loop ran.
        steps: At most 200 round numbers, from 1 to the last.
        curve: The cumulative regret after each of those rounds.
    """

    regret: float
    reward: float
    seconds: float
    compiled: bool
    steps: Ints = field(repr=False)
    curve: Floats = field(repr=False)


def logged_steps(horizon: int) -> Ints:
    """Return rounds that make a smooth curve on a linear or a logarithmic axis."""
    spread = np.r_[np.geomspace(1, horizon, 100), np.linspace(0, horizon, 101)[1:]]
    return np.unique(np.rint(spread).clip(1, horizon).astype(np.int64))


class RegretLog:
    """Keeps the regret at the logged steps, and the time since it was made."""

    def __init__(self, steps: Ints) -> None:
        self.rounds = 0
        self.finished = False
        self._steps: list[int] = steps.tolist()
        self._curve: list[float] = []
        self._reward = 0.0
        self._started = time.perf_counter()

    def enter(self, reward: float, cumulative_regret: float, ended: bool) -> None:
        self.rounds += 1
        self._reward += reward
        if ended:
            self._steps[len(self._curve) :] = [self.rounds]
        if self.rounds == self._steps[len(self._curve)]:
            self._curve.append(float(cumulative_regret))
            self.finished = len(self._curve) == len(self._steps)

    def episode(self) -> Episode:
        seconds = time.perf_counter() - self._started
        steps, curve = np.array(self._steps, dtype=np.int64), np.array(self._curve)
        return Episode(self._curve[-1], self._reward, seconds, False, steps, curve)
