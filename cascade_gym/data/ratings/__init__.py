"""Read ratings, and turn them into a matrix of likes and into item features."""

__all__: list[str] = []
