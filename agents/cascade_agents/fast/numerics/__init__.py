"""Numerical routines for the optimized agents. Their speed-ups are exact, not approximations."""

__all__: list[str] = []
