"""Click logs, and the click models fitted to them."""

__all__: list[str] = []
