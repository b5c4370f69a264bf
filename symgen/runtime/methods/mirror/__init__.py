"""Exit densities between two boundaries that mirror each other about the start.

One Volterra equation gives their sum, and Girsanov's theorem their ratio. Read `_folded.py` first, for the
kernel; `_method.py` solves with it.
"""
