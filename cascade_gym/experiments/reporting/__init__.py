"""Results as tables, plots and pages."""

__all__: list[str] = []
