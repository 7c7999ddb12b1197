"""The paper's experiments, one suite a file. `cascade-gym paper` is their public face."""

__all__: list[str] = []
