"""The base classes of the optimized agents, and the state that several of them share."""

__all__: list[str] = []
