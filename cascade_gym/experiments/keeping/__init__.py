"""Where finished runs are kept."""

__all__: list[str] = []
