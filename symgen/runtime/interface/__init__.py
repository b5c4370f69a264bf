"""What the public functions of a generated module call. They check arguments, and ask the engine.

Read `_calls.py` first, for `solve`, `gradient` and `joint`. The other files have `logpdf` and the algebra.
"""
