"""Each algorithm in one self-contained file, to read and to copy.

`cascade-gym source NAME` prints one of the files. In their formulas, L is the number of items, K is
the length of a list, and t is the round. A miss is an item that was examined but not clicked.
"""

__all__: list[str] = []
