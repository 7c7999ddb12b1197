"""What a report is made from: plain frames, arrays and text."""

from typing import Any, NamedTuple

from _cascade_core.arrays import Floats, Ints


class Provenance(NamedTuple):
    command: str
    seeds: set[int]
    versions: dict[str, set[str]]
    compiled: dict[str, list[bool | None]]  # for each label, whether each run was


class Comparison(NamedTuple):
    problem: dict[str, Any]  # env, n_items, n_slots and horizon, among others
    arguments: dict[str, str | None]  # the env's, as they are typed
    summary: Any
    differences: Any
    steps: Ints
    curves: dict[str, Floats]  # for each label, runs × steps
    data: str | None  # what was read
    best_list: list[list[str]]
    by_query: Any
    provenance: Provenance
    state_shares: Any = ()  # agent, state and share, where users have a state


class LeaderboardData(NamedTuple):
    version: int
    departures: list[str]  # from that version's protocol
    reference: str
    floor: float
    scores: Any  # agent, score, ci_low, ci_high, and each problem's mean regret
    problems: dict[str, Comparison]
    provenance: Provenance


class SweepData(NamedTuple):
    keys: list[str]
    problem: dict[str, Any]  # the first point's
    finals: list[tuple[dict[str, Any], dict[str, Floats]]]  # each point, and each label's runs
    summary: Any
    provenance: Provenance
