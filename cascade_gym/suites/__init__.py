"""The experiments of Zhong, Cheung and Tan (JMLR 2021), which `cascade-gym paper` runs.

Each suite is a module with three members: `plan` lists its experiments, `report` turns their
results into tables and figures, and `FILES` names the files that it writes.
"""

__all__: list[str] = []
