"""Learning-to-rank files: queries, with each document's features and grade."""

__all__: list[str] = []
