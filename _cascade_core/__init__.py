"""Private code shared by `cascade_gym` and `cascade_agents`, so that neither needs the other.

It holds the feedback codes, the input checks, the random number generators, the planner for
sessions and the numba set-up. Nothing here is public.
"""

from _cascade_core.old_names import serve_old_names

__all__: list[str] = []

# Both packages import this one first, so old pickles load even in a fresh process.
serve_old_names()
