"""Run the command as a user would."""

import subprocess
import sys
import time

from typer.testing import CliRunner

from cascade_gym.cli.commands import app

COMMAND = [sys.executable, "-m", "cascade_gym"]
AGENT_FILE = """
from dataclasses import dataclass
import numpy as np

@dataclass
class MyAgent:
    n_slots: int
    start: int = 0

    def act(self):
        return np.arange(self.n_slots) + self.start

    def update(self, ranking, observation):
        pass
"""


def cli(*words, input=None):
    """In this process, which is quick. An exception that would be a traceback is raised."""
    return CliRunner().invoke(
        app, [str(word) for word in words], input=input, catch_exceptions=False
    )


def shell(*words, **options):
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, **options)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
