"""Specifications of what an experiment runs: its agents, its env and its seeds.

A spec is made from what the user gave, such as the name "CTS", a class or a command. It can build
the agent or the env in any process, and gives the fingerprint under which its runs are stored.
"""

__all__: list[str] = []
