"""Compile a user's formula (`@score_agent`) or class (`@compiled`) with numba.

numba turns Python functions into machine code, but that code doesn't always behave like Python:
integers overflow, `2 ** -1` is 0, and globals are frozen. This package makes sure that a user's
code gives the same results compiled as in Python. Where it can't, the code runs in Python, with a
warning. There are three lines of defence:

1. Code that can't be made to match Python is not compiled at all.
2. *Guards*, small tests that we insert into the compiled code, stop it at an operation whose result
   would differ from Python's.
3. The *check* replays some rounds in Python, and compares the results.

A *formula* is a function that scores one item. A *kernel* is a small compiled function over arrays,
which the compiled loop of a run calls in each round (see `_cascade_core/jit.py`).

Read the files in this order:

1. `decorator.py` and `score_agent.py`: the two decorators that users see.
2. `snapshot.py`: copies a user's function, with everything that it reads.
3. `score_kernel.py` and `score_python.py`: run a formula compiled, and in Python.
4. `branches.py`, `checkpoint.py` and `check.py`: pick the rounds to check, rewind, and compare.
5. `explanations.py`: the warnings for code that isn't compiled.
6. `classes/`: the guards, and the compiler for classes.

`top_k.py`, `random.py` and `planning.py` stand alone. They hold functions that a user's code can
call both in Python and when compiled.
"""

__all__: list[str] = []
