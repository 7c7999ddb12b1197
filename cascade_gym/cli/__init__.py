"""The `cascade-gym` command line."""

from cascade_gym.cli.commands import main

__all__ = ["main"]
