"""Execution of runs: the loops that play one run, and the processes that play many."""

__all__: list[str] = []
