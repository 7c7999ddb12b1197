"""The compiler for `@compiled` classes. A `@score_agent` function goes through its passes too.

numba can't compile an ordinary Python class. So for each run we copy the object's attributes into a
numba struct, and compile each method as a function that takes this struct as `self`. On the way we
edit numba's *IR* (intermediate representation), the list of simple statements into which numba
translates a function's bytecode. The edits make ordinary Python compile, and insert *guards*: tests
that stop the compiled code where its result would differ from Python's.

Read the package docstring of `cascade_agents.compiling` first, and then these files in order.

From an object to machine code:

1. `adapters.py`: lets the compiled loop call an object, and `../check.py` replay it in Python.
2. `methods.py`: finds the methods to compile.
3. `attributes.py`: gives each attribute a numba type, and defines the struct.
4. `members.py` and `compiler.py`: look up the object's members and compile its methods. They also
   copy attributes into and out of the struct.

The edits to each method or `@score_agent` function:

5. `pipeline.py`: adds our passes to numba's compiler, and shows their order.
6. `editing.py`: explains the IR, and holds the base classes of the passes.
7. `refusals.py`: rejects code that no guard could keep equal to Python.
8. `operations.py` and `guards.py`: what each guard tests, and how it is inserted.
9. `rewriting.py`: rewrites the uses of `self`, and the calls that numba doesn't support.
10. `numpy_calls.py` and `generator.py`: replacements for NumPy's functions and random draws.

This package relies on numba's private API, except for `adapters.py` and `methods.py`. The other
files are imported only when something is compiled, so that a change in numba can't break
`import cascade_agents`.
"""

__all__: list[str] = []
