"""The Numba target: a loop for each array step of the methods, and their compilation.

The march is written once, and compiled as it stands, with a loop in place of each array step. Read
`_pairs.py` first, which lists them, and then `_compiled.py`. No other layer imports this one: a module on the
Numba target hands its `ModelLoops` to the methods.
"""
