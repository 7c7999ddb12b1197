"""Read learning-to-rank (LETOR) data: queries, with each document's features and grade."""

__all__: list[str] = []
