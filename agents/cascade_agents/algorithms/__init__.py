"""One algorithm a file."""

__all__: list[str] = []
