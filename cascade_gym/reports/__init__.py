"""Tables, figures and HTML reports, built from DataFrames and arrays."""

__all__: list[str] = []
