"""The numerics behind every generated solver. Private, and free of SymPy.

Standalone modules get these files pasted into one namespace. So top-level names are unique across the
package, and its files import each other only as `from symgen.runtime.folder._file import name`.
"""
