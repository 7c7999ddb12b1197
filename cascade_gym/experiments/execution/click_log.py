"""What `run(..., record=True)` keeps: the click log, and each round's candidates."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks, messages
from _cascade_core.feedback import CLICK
from _cascade_core.spaces import NEXT_STATE, STATE, STEP, context_size, has_availability
from cascade_agents.fast.base.history import History, empty_history, first_rounds
from cascade_agents.registry import env_metadata
from cascade_gym.experiments.execution.metrics import Episode


def empty_log(env: gym.Env[Any, Any], rounds: int) -> History:
    """Allocate the log for a run on this env, or raise a `ValueError` if it can't be recorded."""
    metadata = env_metadata(env, None)
    if env.observation_space != env.unwrapped.observation_space:
        raise ValueError("record=True needs the env's own observations, which a wrapper hides.")
    # The limit counts `page`, `position`, `item`, `click`, `feedback`, and `state` and `step`.
    n_columns = 7 if "n_states" in metadata else 5
    checks.table_size("The number of cells in the log", rounds * metadata["n_slots"] * n_columns)
    n_items = metadata["n_items"] if has_availability(env) else 0
    n_features = context_size(env) or 0
    if rounds * n_items * max(n_features, 1) > checks.MAX_CELLS:
        messages.warn(
            f"The candidates of {rounds:,} rounds would exceed {checks.MAX_CELLS:,} numbers, so "
            "the episode's features and available are None. To keep them, record fewer rounds."
        )
        n_items = n_features = 0
    return empty_history(rounds, metadata["n_slots"], n_items, n_features)


def with_log(episode: Episode, log: History, *, sessions: bool) -> Episode:
    """Add the log to an episode, as a DataFrame with one row for each slot of each round."""
    import pandas as pd

    played = first_rounds(log, episode.rounds)
    rounds, n_slots = played.rankings.shape
    page, position = np.indices((rounds, n_slots)).reshape(2, -1) + 1  # round and slot, from 1
    columns = {
        "page": page,
        "position": position,
        "item": played.rankings.ravel(),
        "click": (played.feedback.ravel() == CLICK).astype(np.int64),
        "feedback": played.feedback.ravel(),
    }
    if sessions:
        for name, index in (("state", STATE), ("step", STEP), ("next_state", NEXT_STATE)):
            columns[name] = played.sessions[:, index].repeat(n_slots)
    columns["reward"] = played.rewards.repeat(n_slots)
    return dataclasses.replace(
        episode,
        log=pd.DataFrame(columns, copy=False),
        features=played.features if len(played.features) else None,
        available=played.available if len(played.available) else None,
    )
