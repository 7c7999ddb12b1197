"""Tables, figures and pages, from plain frames and arrays."""

__all__: list[str] = []
