"""Optimized implementations of the algorithms in `plain/`, one per file.

Each file defines the algorithm as kernels (numba functions over a NamedTuple of arrays), and the
public class that calls them. `base/agent.py` describes the kernels' arguments, and the symbols in
the formulas.
"""

__all__: list[str] = []
