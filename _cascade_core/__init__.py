"""Private ground under both `cascade_gym` and `cascade_agents`, so that neither needs the other.

It holds the observation's coding, the input checks, the random streams and the compiler set-up.
Nothing here is public.
"""

__all__: list[str] = []
