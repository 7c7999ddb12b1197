"""The `cascade-gym` command: flags in, a screen out."""

from cascade_gym.cli.commands import main

__all__ = ["main"]
