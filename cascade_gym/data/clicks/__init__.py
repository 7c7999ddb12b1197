"""Read click logs, and fit click models to them.

A *page* is one list of results that a user saw, and a *slot* is one position in that list.
"""

__all__: list[str] = []
