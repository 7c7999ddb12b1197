"""Private ground under both `cascade_gym` and `cascade_agents`, so that neither needs the other.

It holds the observation's coding, the input checks, the random streams and the compiler set-up.
Nothing here is public.
"""

from _cascade_core.old_names import serve_old_names

__all__: list[str] = []

# Both packages import this one first, so `pickle.load` finds an old name in a fresh process.
serve_old_names()
