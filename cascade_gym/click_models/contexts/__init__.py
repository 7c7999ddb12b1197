"""Click models for the contextual envs, which draw new candidate items in every round."""

__all__: list[str] = []
