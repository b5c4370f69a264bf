"""The numerics behind every generated solver. Private, and free of SymPy.

Each folder imports only from those before it in LAYERS, and its own `__init__.py` says what it computes. To
follow one solve, read `methods/_engine.py` and then `methods/volterra/_march.py`.

Standalone modules get these files pasted into one namespace. So top-level names are unique across the
package, and its files import each other only as `from symgen.runtime.folder._file import name`.
"""

LAYERS = ("numerics", "problem", "laws", "methods", "derived", "batch", "interface", "backends")
